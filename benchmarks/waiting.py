"""The wait for an answer: `python -m benchmarks.waiting`.

Each row is CPU time on one core, in a fresh process with an empty cache, after the imports. Its
unit is the first call of a plain diffrax solve, measured in the same way.
"""

import multiprocessing
import os
import tempfile
import time

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import pdmpjax as pj

from . import harness
from .baselines import AsPrinted

T1 = 9.0
MODELS = {"Ours": pj.models.MorrisLecar, "A user's": AsPrinted}
NAMES = [f"a{i}" for i in range(50)]
# Paths, and rows of the grid or room for events.
SIZES = [(10, 0), (100, 100), (3000, 0), (1000, 200), (64, 0), (30, 500), (500, 0), (2000, 300)]


class OneArray(pj.PDMP):
    """A ring of variables, each driven by the next while a switch is on."""

    def initial(self, key):
        return jnp.ones(len(NAMES)), 0

    def flow(self, t, x, y):
        return y * jnp.roll(x, -1) - x

    def rates(self, t, x, y):
        return jnp.array([3 + x[0]])

    def jump(self, t, x, y, event, key):
        return x, 1 - y


class ByName(OneArray):
    def initial(self, key):
        return dict.fromkeys(NAMES, 1.0), 0

    def flow(self, t, x, y):
        return {a: y * x[b] - x[a] for a, b in zip(NAMES, NAMES[1:] + NAMES[:1], strict=True)}

    def rates(self, t, x, y):
        return jnp.array([3 + x["a0"]])


def cpu_seconds(run):
    began = time.process_time()
    jax.block_until_ready(run())
    return time.process_time() - began


def plain_diffrax(_):
    model = AsPrinted()

    def slope(t, z, _):
        opening, closing = model.rates(t, *z)
        return model.flow(t, *z), opening - closing

    def solve(v):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(slope),
            diffrax.Dopri5(),
            t0=0.0,
            t1=100.0,
            dt0=None,
            y0=(v, 50.0),
            stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-8),
            saveat=diffrax.SaveAt(ts=np.linspace(0, 100, 101)),
        ).ys

    return cpu_seconds(lambda: jax.jit(jax.vmap(solve))(np.linspace(-50, -40, 64)))


def ensemble(model, n_paths=256, **options):
    return pj.ensemble(model, key=jax.random.key(0), n_paths=n_paths, t1=T1, **options)


def grid(rows):
    return pj.SaveAt(ts=np.linspace(0, T1, rows) if rows else None)


def first_ensemble(model):
    return cpu_seconds(lambda: ensemble(model()))


def eight_ensembles(model):
    return cpu_seconds(lambda: [ensemble(model(), n, saveat=grid(rows)) for n, rows in SIZES])


def eight_rooms(model):
    return cpu_seconds(
        lambda: [ensemble(model(), n, saveat=pj.SaveAt(events=room)) for n, room in SIZES]
    )


def eight_paths(model):
    path = lambda rows: pj.simulate(model(), key=jax.random.key(0), t1=T1, saveat=grid(rows))
    return cpu_seconds(lambda: [path(rows) for _, rows in SIZES])


def eight_sweeps(model):
    import xarray  # noqa: F401

    def sweep(n_points, n_paths, rows):
        over, key = {"current": np.linspace(80, 100, n_points)}, jax.random.key(0)
        return pj.sweep(model(), over, key=key, n_paths=n_paths, t1=T1, saveat=grid(rows))

    return cpu_seconds(
        lambda: [sweep(2 + i, n // (2 + i), rows) for i, (n, rows) in enumerate(SIZES)]
    )


def first_gradient(model):
    def mean(current):
        options = {"key": jax.random.key(0), "n_paths": 1000, "t1": T1}
        return pj.expectation(lambda path: path.x, model(current=current), **options).mean

    return cpu_seconds(lambda: jax.grad(mean)(100.0))


def repeated_calls(model):
    ensemble(model(), 16)
    return cpu_seconds(lambda: [ensemble(model(), 16) for _ in range(100)])


def _measured(measure, model, folder):
    os.environ["PDMPJAX_CACHE_DIR"] = folder
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_compilation_cache_dir", None)
    jax.devices()
    return measure(model)


def in_new_process(measure, model=None, folder=None):
    with (
        tempfile.TemporaryDirectory() as empty,
        multiprocessing.get_context("spawn").Pool(1) as pool,
    ):
        return pool.apply(_measured, (measure, model, folder or empty))


def second_process(model):
    with tempfile.TemporaryDirectory() as folder:
        return [in_new_process(first_ensemble, model, folder) for _ in range(2)][1]


def alone(measure):
    return lambda model: in_new_process(measure, model)


ROWS = {
    "first": ("A first `ensemble`", alone(first_ensemble)),
    "second": ("The same in a second process", second_process),
    "sizes": ("Eight of 10 to 3,000 paths, four with 100 to 500 rows", alone(eight_ensembles)),
    "rooms": ("The same with room for events in place of rows", alone(eight_rooms)),
    "sweeps": ("The same as sweeps of 2 to 9 points", alone(eight_sweeps)),
    "paths": ("The same with `simulate`", alone(eight_paths)),
    "gradient": ("A first `jax.grad` of `expectation`", alone(first_gradient)),
    "repeats": ("A hundred repeated calls of 16 paths", alone(repeated_calls)),
}


def main():
    parts = [*ROWS, "names"]
    only = lambda parser: parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    arguments = harness.set_up(__doc__, add_arguments=only)
    models = dict(list(MODELS.items())[: 1 if arguments.quick else None])
    # A row is measured once, so its unit is a typical time, and not the best.
    unit = np.median([in_new_process(plain_diffrax) for _ in range(1 if arguments.quick else 3)])
    print(f"{harness.machine()}\n\nThe unit, a first plain diffrax solve, is {unit:.2f} s.")
    chosen = (ROWS[name] for name in arguments.only if name in ROWS)
    rows = ([label, *(wait(m) / unit for m in models.values())] for label, wait in chosen)
    harness.print_table(["Morris-Lecar, in units", *models], rows)
    if "names" in arguments.only:
        named, array = (in_new_process(first_ensemble, model) for model in (ByName, OneArray))
        header = ["50 named scalars, s", "One array, s", "Ratio"]
        harness.print_table(header, [[named, array, named / array]])


if __name__ == "__main__":
    main()
