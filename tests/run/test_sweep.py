import concurrent.futures as futures
import pickle

import jax.numpy as jnp
import numpy as np
import pytest

import pdmpjax as pj
from tests.batch_support import GENE, RUN, TIMES, Compilations, chance_active, gene_paths
from tests.support import assert_mean


def test_a_grid_is_labelled_right_and_compiles_once():
    pj.sweep(GENE, {"on": [1, 4], "off": [1, 2]}, n_paths=16, **RUN)
    with Compilations() as compilations:
        run = pj.sweep(GENE, {"on": [2, 0.5], "off": [1.0, 3.0, 9.0]}, n_paths=400, **RUN)
    assert compilations.count == 0
    assert run["active"].dims == ("on", "off", "path", "time")
    for on in (2, 0.5):
        for off in (1, 3, 9):
            assert_mean(run["active"].sel(on=on, off=off), chance_active(TIMES, on, off))
    np.testing.assert_array_equal(run["protein"].sel(on=2, off=3)[:40], gene_paths().xs)


def test_the_points_share_their_random_numbers():
    run = pj.sweep(GENE, {"production": [1, 3]}, n_paths=20, **RUN)
    np.testing.assert_allclose(run["protein"][1], 3 * run["protein"][0], atol=1e-6)


def test_a_failure_names_its_point():
    with pytest.raises(pj.SimulationError, match=r"With on=1000, off=1000: .*max_steps"):
        pj.sweep(GENE, {"on": [2, 1000], "off": [1000]}, n_paths=3, max_steps=500, **RUN)


@pytest.mark.parametrize(
    "over, message",
    [
        ({"of": [1, 2]}, "Did you mean `off`"),
        ({"on": []}, "list of numbers"),
        ({"on": 3}, "list of numbers"),
        ({"on": [1, 1]}, "distinct"),
        ({"on": [1, -1]}, "`on` must be zero or positive"),
        (["on"], "dict"),
    ],
)
def test_a_bad_sweep_is_refused(over, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pj.sweep(GENE, over, n_paths=4, **RUN)


class Counters(pj.PDMP):
    size: int = 2
    y: float = 1.0

    def initial(self, key):
        return None, jnp.zeros(self.size, int)

    def rates(self, t, x, y):
        return jnp.full(self.size, self.y)

    def jump(self, t, x, y, event, key):
        return x, y.at[event].add(1)


@pytest.mark.parametrize("name, message", [("size", "changes the shape"), ("y", "names both")])
def test_a_sweep_that_cannot_be_labelled_is_refused(name, message):
    with pytest.raises(ValueError, match=message):
        pj.sweep(Counters(), {name: [2, 3]}, n_paths=4, **RUN)


def test_a_remote_task_carries_only_its_own_points():
    sizes = []

    class Measuring(futures.Executor):
        def submit(self, function, *arguments):
            sizes.append(len(pickle.dumps((function, arguments))))
            raise InterruptedError

    for n_points in (2, 1000):
        with pytest.raises(InterruptedError):
            pj.sweep(GENE, {"on": np.arange(n_points)}, n_paths=16, executor=Measuring(), **RUN)
    assert sizes[1] < sizes[0] + 100 < 100_000


def test_each_point_has_its_own_breakpoints():
    class Switched(pj.PDMP):
        at: float = 0.0

        def initial(self, key):
            return 0.0, None

        def flow(self, t, x, y):
            return 1.0 * (t > self.at)

        def rates(self, t, x, y):
            return 1.0

        def jump(self, t, x, y, event, key):
            return x, y

        def breakpoints(self):
            return self.at

    options = {"key": RUN["key"], "n_paths": 3, "t1": 1.0, "method": pj.CumulativeRate(steps=1)}
    swept = pj.sweep(Switched(), {"at": [0.25, 0.625]}, **options)
    np.testing.assert_allclose(swept["x_end"], [[0.75] * 3, [0.375] * 3], rtol=1e-12)
