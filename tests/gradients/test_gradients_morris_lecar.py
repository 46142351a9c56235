"""The estimators against the exact derivatives of Morris-Lecar with 20 channels."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import pdmpjax as pj
from tests.gradient_models import MORRIS_LECAR, TIMES, assert_near
from tests.support import KEY

pytestmark = pytest.mark.slow

NEURON = pj.models.MorrisLecar(n_channels=20)
RUN = {"key": KEY, "n_paths": 20_000}


def test_the_default_gives_the_whole_table_and_is_tame():
    on_grid = lambda path: {"V": path.xs, "n": path.ys}
    options = RUN | {"t1": 100.0, "saveat": pj.SaveAt(ts=TIMES)}
    found = pj.sensitivity(on_grid, NEURON, wrt=MORRIS_LECAR, **options)
    for name, exact in MORRIS_LECAR.items():
        for part, values in exact.items():
            assert_near(found[name], values, part, bias=0.01)
    for name, most in {"current": 0.05, "phi": 75, "g_k": 0.6}.items():
        assert found[name].stderr["V"][-1] <= most


def test_branching_gives_the_whole_table_from_one_run():
    on_grid = lambda path: {"V": path.xs, "n": path.ys}
    options = RUN | {"t1": 100.0, "saveat": pj.SaveAt(ts=TIMES), "gradient": pj.Branching()}
    found = pj.sensitivity(on_grid, NEURON, wrt=MORRIS_LECAR, **options)
    for name, exact in MORRIS_LECAR.items():
        for part, values in exact.items():
            assert_near(found[name], values, part)
    assert found["current"].variance["V"][-1] < 10**2


@pytest.mark.parametrize("index", range(3))
def test_the_likelihood_ratio_is_right_until_the_flow_makes_it_wild(index):
    options = RUN | {"t1": TIMES[index], "gradient": pj.LikelihoodRatio()}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = pj.sensitivity(lambda p: {"V": p.x, "n": p.y}, NEURON, wrt=MORRIS_LECAR, **options)
    warned = {name for name in found if any(f"`{name}`" in str(w.message) for w in caught)}
    wild = {"current", "g_k"} if TIMES[index] == 100 else set()
    assert warned == wild
    for name in set(found) - wild:
        for part, values in MORRIS_LECAR[name].items():
            assert_near(found[name], values[index], part, bias=1e-3)


def test_a_fit_to_means_and_variances_recovers_two_parameters(float32):
    options = {"t1": 100.0, "saveat": pj.SaveAt(ts=np.linspace(10, 100, 10))}
    voltage = lambda path: path.xs
    data = pj.expectation(voltage, NEURON, key=jax.random.key(1), n_paths=5000, **options)

    def loss(logs, key):
        model = pj.with_parameters(NEURON, g_k=jnp.exp(logs[0]), phi=jnp.exp(logs[1]))
        fit = pj.expectation(voltage, model, key=key, n_paths=512, **options)
        spread = jnp.log(fit.variance / data.variance)
        return jnp.mean((fit.mean - data.mean) ** 2 / data.variance + spread**2 / 2)

    truth, n_steps = jnp.array([8.0, 0.04]), 60
    optimizer = optax.adam(optax.cosine_decay_schedule(0.04, n_steps), b1=0.6, b2=0.9)
    logs = jnp.log(truth * jnp.array([1.3, 0.7]))
    state = optimizer.init(logs)
    for key in jax.random.split(KEY, n_steps):
        update, state = optimizer.update(jax.grad(loss)(logs, key), state)
        logs = optax.apply_updates(logs, update)
    np.testing.assert_allclose(jnp.exp(logs), truth, rtol=0.05)
