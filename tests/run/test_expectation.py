"""`expectation` gives the moments of the ensemble's own paths, and keeps none of them."""

import concurrent.futures
import functools
import multiprocessing

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pdmpjax as pj
from pdmpjax._run.moments import Moments
from tests.gradient_models import RUN, Kicked, T, assert_near, final, kicked_moment, too_few_steps

FEW = RUN | {"n_paths": 1300, "chunk_size": 512}


def assert_moments_of(estimate, samples, rtol=1e-7):
    for name, values in samples.items():
        values = np.asarray(values, float)
        np.testing.assert_allclose(estimate.mean[name], values.mean(), rtol)
        np.testing.assert_allclose(estimate.variance[name], values.var(ddof=1), rtol)
        np.testing.assert_allclose(
            estimate.stderr[name] ** 2 * len(values), values.var(ddof=1), rtol
        )
        assert estimate.n_paths == len(values) > 1


def test_the_moments_are_those_of_the_ensemble():
    estimate = pj.expectation(final, Kicked(), **FEW)
    assert_moments_of(estimate, final(pj.ensemble(Kicked(), **FEW)))
    assert_near(estimate, kicked_moment(1), "x")
    assert estimate.n_failed == 0


def test_under_jit_and_vmap_the_moments_are_the_same_and_failures_are_counted():
    rates, options = (2.9, 3.0, -1.0), FEW | {"max_steps": too_few_steps(3.0), "throw": False}
    run = lambda rate: pj.expectation(final, Kicked(rate), **options)
    together = jax.jit(jax.vmap(run))(jnp.array(rates))
    for index, rate in enumerate(rates[:2]):
        paths = pj.ensemble(Kicked(rate), **options)
        estimate = jax.tree.map(lambda leaf, index=index: leaf[index], together)
        assert_moments_of(estimate, final(paths[paths.ok]))
        assert estimate.n_failed == np.sum(~paths.ok)
    assert 0 < together.n_failed[1] < 1300 == together.n_failed[2]
    assert np.isnan(together.mean["x"][2])


def test_a_failed_path_raises_or_is_left_out_with_a_warning():
    options = FEW | {"max_steps": too_few_steps(3.0)}
    paths = pj.ensemble(Kicked(3.0), throw=False, **options)
    n_failed, first = np.sum(~paths.ok), np.argmin(paths.ok)
    with pytest.raises(pj.SimulationError, match=rf"path {first} \({n_failed} of 1300.*n_failed"):
        pj.expectation(final, Kicked(3.0), **options)
    with pytest.warns(UserWarning, match=f"{n_failed} of 1300 paths failed"):
        estimate = pj.expectation(final, Kicked(3.0), throw=False, **options)
    assert_moments_of(estimate, final(paths[paths.ok]))


def test_a_statistic_sees_a_variable_change_and_a_new_lambda_compiles_nothing(caplog):
    scale = 1.0
    scaled = lambda path: scale * path.t
    assert pj.expectation(scaled, Kicked(), **FEW).mean == T
    scale = 3.0
    assert pj.expectation(scaled, Kicked(), **FEW).mean == 3 * T
    for weights in (jnp.array([1.0, 2.0]), jnp.array([1.0, 3.0])):
        weighted = jax.jit(lambda path, weights=weights: weights * path.t)
        np.testing.assert_array_equal(pj.expectation(weighted, Kicked(), **FEW).mean, weights * T)
    with jax.log_compiles():
        estimate = pj.expectation(lambda path: 3.0 * path.t, Kicked(0.7), **FEW)
    assert (estimate.mean, estimate.stderr) == (3 * T, 0)
    assert [line for line in caplog.messages if "Compiling" in line] == []


def test_the_program_needs_no_more_memory_for_more_paths():
    def arrays(jaxpr):
        for equation in jaxpr.eqns:
            yield from (var.aval.size for var in equation.outvars)
        for inner in jax.extend.core.subjaxprs(jaxpr):
            yield from arrays(inner)

    def largest(n_paths):
        run = lambda rate: pj.expectation(final, Kicked(rate), **FEW | {"n_paths": n_paths})
        return max(arrays(jax.make_jaxpr(run)(0.5).jaxpr))

    assert largest(512 * 10**6) == largest(512) < 10_000


@pytest.mark.parametrize(
    ("statistic", "options", "message"),
    [
        (Kicked(), {}, "comes first"),
        (lambda path: path.xs, {}, "holds no number"),
        (lambda path: "x", {}, "must return numbers"),
        (final, {"n_paths": 0}, "n_paths"),
        (final, {"chunk_size": 1.5}, "chunk_size"),
        (final, {"gradient": pj.Pathwise}, r"write `Pathwise\(\)`"),
        (final, {"gradient": "score"}, "LikelihoodRatio"),
        (final, {"executor": 4}, "executor"),
    ],
)
def test_bad_arguments_are_refused(statistic, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pj.expectation(statistic, Kicked(), **FEW | options)


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.integers(0, 2**32 - 1), st.sampled_from([0.0, 1e4, -1e6]), st.floats(0.05, 1))
def test_merged_moments_equal_those_of_all_values_even_in_float32(seed, offset, share):
    rng = np.random.default_rng(seed)
    values = (offset + 100 * rng.normal(size=(6, 16))).astype(np.float32)
    kept = rng.random(values.shape) < share
    kept[-1, :2] = True
    chunks = map(jax.jit(Moments.of), np.where(kept, values, np.nan), kept)
    total = functools.reduce(Moments.merged, chunks)
    exact = values[kept].astype(float)
    np.testing.assert_allclose(total.average, exact.mean(), rtol=1e-6, atol=1e-4)
    np.testing.assert_allclose(total.variance, exact.var(ddof=1), rtol=3e-3)
    np.testing.assert_allclose(total.n_effective, np.abs(exact).sum() ** 2 / (exact**2).sum(), 1e-4)
    assert total.n == len(exact)


@pytest.mark.slow
def test_under_jit_a_failure_raises():
    run = jax.jit(lambda rate: pj.expectation(final, Kicked(rate), **FEW).mean)
    with pytest.raises(Exception, match="rate was negative"):
        jax.block_until_ready(run(-1.0))


@pytest.mark.slow
def test_another_process_gives_the_same_means_and_derivatives():
    scale = jnp.array([1.0, 2.0])
    statistic = lambda path: scale * path.x
    both = lambda **more: (
        pj.expectation(statistic, Kicked(), **FEW, **more),
        pj.sensitivity(statistic, Kicked(), wrt="rate", **FEW, **more),
    )
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, mp_context=context) as pool:
        remote = both(executor=pool)
    jax.tree.map(functools.partial(np.testing.assert_allclose, rtol=1e-12), remote, both())
