import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.stats
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st

import pdmpjax as pj
from pdmpjax import stats
from tests import textbook_runs as runs
from tests.textbook_runs import GRID, SETTLED, assert_estimates

BETA = scipy.stats.beta(2, 3)


def dataset_of(values, times=None):
    times = np.arange(np.shape(values)[1]) if times is None else times
    return xarray.Dataset({"x": (("path", "time"), values)}, coords={"time": times})


def test_shot_noise_follows_campbells_theorem():
    paths = runs.shot_noise()
    assert_estimates(stats.mean(paths), 1 - np.exp(-1.5 * GRID), precision=0.02)
    assert_estimates(stats.variance(paths), 0.5 * (1 - np.exp(-3 * GRID)), precision=0.05)
    np.testing.assert_allclose(stats.mean(paths).stderr, scipy.stats.sem(np.asarray(paths.xs)))


def test_quantiles_and_their_errors_are_those_of_the_beta_distribution():
    q = np.array([0.1, 0.5, 0.9])
    found = stats.quantiles(runs.gene().to_xarray().sel(time=[20, 30, 40]), q=q)
    assert_estimates(found, BETA.ppf(q)[:, None], precision=0.02)
    asymptotic = np.sqrt(q * (1 - q) / 2000) / BETA.pdf(BETA.ppf(q))
    np.testing.assert_allclose(found.stderr.mean(1), asymptotic, rtol=0.3)


def test_the_gene_has_a_beta_density():
    edges, density = stats.histogram(runs.gene(), bins=np.linspace(0, 0.9, 10), after=SETTLED)
    assert_estimates(density, np.diff(BETA.cdf(edges)) / np.diff(edges), precision=0.02)
    assert_estimates(stats.time_average(runs.gene(), after=SETTLED), 0.4, precision=0.002)


def test_time_outside_the_bins_does_not_inflate_the_density():
    _, density = stats.histogram(runs.gene(), bins=[0, 0.25], after=SETTLED)
    assert_estimates(density, BETA.cdf(0.25) / 0.25, precision=0.02)


def test_the_joint_density_is_a_beta_for_each_state_of_the_gene():
    bins = (np.linspace(0, 1, 6), None)
    protein, active, density = stats.joint_histogram(runs.gene(), bins=bins, after=SETTLED)
    np.testing.assert_array_equal(active, [-0.5, 0.5, 1.5])
    off, on = (np.diff(scipy.stats.beta(*shape).cdf(protein)) for shape in [(2, 4), (3, 3)])
    assert_estimates(density, np.stack([0.6 * off, 0.4 * on], axis=1) / 0.2, precision=0.02)


def test_uneven_samples_are_weighted_by_the_time_that_they_stand_for():
    times = np.linspace(0, 1, 400) ** 3
    ramp = dataset_of(times[None], times)
    assert stats.time_average(ramp).mean == pytest.approx(0.5)
    np.testing.assert_allclose(stats.histogram(ramp, bins=4)[1].mean, 1, rtol=0.03)
    with pytest.raises(ValueError, match="evenly spaced"):
        stats.autocorrelation(ramp)


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.integers(-300, 300), st.integers(1, 400), st.none() | st.integers(1, 30))
def test_bins_hold_equally_many_integers(low, n, bins):
    edges, density = stats.histogram(dataset_of(np.arange(low, low + n)[:, None]), bins=bins)
    assert np.sum(density.mean * np.diff(edges)) == pytest.approx(1)
    assert len(density.mean) <= (bins or 100) and density.mean[-1] > 0
    np.testing.assert_allclose(density.mean[:-1], 1 / n)


def test_a_fraction_of_channels_gets_one_bin_for_each_level():
    fractions = np.tile(np.arange(31, dtype=np.float32) / 30, (3, 1)).T
    edges, density = stats.histogram(dataset_of(fractions))
    np.testing.assert_allclose(edges, (np.arange(32) - 0.5) / 30)
    np.testing.assert_allclose(density.mean, 30 / 31)


def test_shot_noise_has_an_exponential_autocorrelation():
    lags, correlation = stats.autocorrelation(runs.shot_noise(), max_lag=3.0, after=SETTLED)
    assert lags[-1] == pytest.approx(3.0)
    assert_estimates(correlation, np.exp(-1.5 * lags), precision=0.006)


def test_shot_noise_has_a_lorentzian_spectrum():
    frequencies, power = stats.power_spectrum(runs.shot_noise(), after=SETTLED)
    r = np.exp(-1.5 * 0.1)  # sampling folds the Lorentzian into this
    folded = 2 * 0.5 * 0.1 * (1 - r**2) / (1 + r**2 - 2 * r * np.cos(0.2 * np.pi * frequencies))
    assert_estimates(power, folded, precision=0.04 * folded)


def test_a_poisson_process_has_cv_and_fano_factor_one():
    paths = runs.shot_noise()
    assert_estimates(stats.firing_rate(paths, kind="all"), 3.0, precision=0.01)
    assert_estimates(stats.interval_cv(paths, kind="all"), 1.0, precision=0.005)
    assert_estimates(stats.fano_factor(paths, kind="all"), 1.0, precision=0.04)
    assert_estimates(stats.fano_factor(paths, kind=0, window=0.7, after=5), 1.0, precision=0.01)


def test_a_two_step_cycle_is_more_regular_than_poisson():
    paths = runs.gene()
    np.testing.assert_allclose(stats.intervals(paths), stats.intervals(paths, kind=0))
    assert_estimates(stats.firing_rate(paths, after=SETTLED), 1.2, precision=0.005)
    assert_estimates(stats.mean_interval(paths), 5 / 6, precision=0.005)
    assert_estimates(stats.interval_cv(paths), np.sqrt(13) / 5, precision=0.005)
    fano = 13 / 25 + 12 / 125 * (1 - np.exp(-5 * 2.0)) / 2.0
    assert_estimates(stats.fano_factor(paths, window=2.0, after=SETTLED), fano, precision=0.01)


def test_a_short_window_does_not_bias_the_intervals():
    options = {"kind": "all", "after": 37.0}
    assert stats.intervals(runs.shot_noise(), **options).mean() < 0.3  # the raw sample is biased
    assert_estimates(stats.mean_interval(runs.shot_noise(), **options), 1 / 3, precision=0.005)
    edges, density = stats.interval_histogram(runs.shot_noise(), bins=[0, 0.2, 1, 2], **options)
    assert_estimates(density, -np.diff(np.exp(-3 * edges)) / np.diff(edges), precision=0.03)


def test_intervals_too_long_for_the_window_are_announced():
    with pytest.warns(RuntimeWarning, match="Run for longer"):
        _, density = stats.interval_histogram(
            runs.shot_noise(), kind="all", after=39.5, bins=[0, 0.2]
        )
    assert_estimates(density, (1 - np.exp(-0.6)) / 0.2, precision=0.1)
    with pytest.warns(RuntimeWarning, match="no intervals"):
        assert np.isnan(stats.interval_cv(runs.shot_noise(), kind=1).mean)


def test_intervals_blurred_by_float32_are_announced():
    run = runs.shot_noise()[:20].to_xarray()
    late = {name: (run[name] + 1e6).astype("f4") for name in ("t_start", "t_end", "event_time")}
    with pytest.warns(RuntimeWarning, match="float64"):
        stats.interval_cv(run.assign(late), kind="all")


@pytest.mark.slow
@pytest.mark.parametrize(
    "statistic",
    [
        lambda run: stats.variance(run.isel(time=[-1])),
        lambda run: stats.time_average(run, after=SETTLED),
        lambda run: stats.histogram(run, bins=[0.2, 0.5], after=SETTLED)[1],
        lambda run: stats.autocorrelation(run, max_lag=0.5, after=SETTLED)[1],
        lambda run: stats.interval_cv(run),
        lambda run: stats.mean_interval(run),
        lambda run: stats.fano_factor(run, window=5.0),
    ],
)
def test_standard_errors_match_the_scatter_between_ensembles(statistic):
    dataset = runs.gene().to_xarray()
    found = [statistic(dataset.isel(path=slice(i, i + 20))) for i in range(0, 2000, 20)]
    scatter = np.std([np.ravel(each.mean)[-1] for each in found], ddof=1)
    claimed = np.sqrt(np.mean([np.ravel(each.stderr)[-1] ** 2 for each in found]))
    assert claimed / scatter == pytest.approx(1, abs=4.5 / np.sqrt(2 * 99))


def ruin_before(t, capital=1.0, load=0.5):
    """The classical integral for exponential claims, with unit premium and claim size."""
    root = np.sqrt(load)

    def integrand(angle):
        gap = 1 + load - 2 * root * np.cos(angle)
        phase = capital * root * np.sin(angle)
        size = load * np.exp(-gap * t + capital * (root * np.cos(angle) - 1))
        return size * (np.cos(phase) - np.cos(phase + 2 * angle)) / gap

    later = scipy.integrate.quad(integrand, 0, np.pi)[0] / np.pi
    return load * np.exp(-(1 - load) * capital) - later


def test_survival_accounts_for_paths_that_were_cut_off():
    run = runs.insurance().to_xarray()
    cut_at = np.linspace(0.1, 12, run.sizes["path"])
    run["stopped_by"] = run.stopped_by.where(run.t_end < cut_at, int(pj.StoppedBy.T1))
    run["t_end"] = np.minimum(run.t_end, cut_at)
    times, found = stats.survival(run, [0.0, 0.5, 2.0, 8.0])
    assert_estimates(found, [1 - ruin_before(t) for t in times], precision=0.01)

    sample = scipy.stats.CensoredData.right_censored(run.t_end, run.stopped_by == pj.StoppedBy.T1)
    low = scipy.stats.ecdf(sample).sf.confidence_interval(0.95).low.evaluate(times)
    np.testing.assert_allclose(found.mean - 1.959964 * found.stderr, low, rtol=1e-6)
    assert np.isnan(stats.survival(run, 13.0)[1].mean)


def test_paths_that_ended_early_count_only_while_they_ran():
    paths = runs.insurance()
    with pytest.warns(RuntimeWarning, match="ended before"):
        np.testing.assert_allclose(stats.mean(paths).mean, np.nanmean(paths.xs, axis=0))
    with pytest.warns(RuntimeWarning, match="ended before"):
        np.testing.assert_allclose(stats.variance(paths).mean, np.nanvar(paths.xs, 0, ddof=1))
    with pytest.warns(RuntimeWarning, match="ended before"):
        np.testing.assert_allclose(stats.quantiles(paths, q=0.5).mean, np.nanmedian(paths.xs, 0))
    with pytest.raises(ValueError, match="one `t1`"):
        stats.fano_factor(paths, kind="all")


def test_the_zeros_that_fill_unreached_integers_are_not_values():
    run = dataset_of([[5, 5], [7, 0]]).assign(reached=(("path", "time"), [[1, 1], [1, 0]]))
    with pytest.warns(RuntimeWarning, match="1 of 2 paths ended"):
        np.testing.assert_array_equal(stats.mean(run).mean, [6, 5])


@pytest.mark.parametrize("convert", [lambda paths: paths, pj.Solution.to_xarray])
def test_failed_paths_are_left_out_with_a_warning(convert):
    paths = runs.partly_failed()
    n_ok = int(paths.ok.sum())
    with pytest.warns(RuntimeWarning, match=f"{40 - n_ok} of 40 paths failed") as caught:
        found = stats.mean(convert(paths))
    assert caught[0].filename == __file__
    assert (found.n_paths, found.n_failed) == (n_ok, 40 - n_ok)
    np.testing.assert_allclose(found.mean.T, [np.cos(paths.ts), np.sin(paths.ts)], atol=1e-6)
    with pytest.raises(ValueError, match="No path succeeded"):
        stats.mean(convert(paths[~paths.ok]))


def test_one_path_has_no_standard_error():
    path = runs.gene()[0]
    for statistic in (stats.mean, stats.quantiles, stats.time_average, stats.firing_rate):
        found = statistic(path)
        assert np.all(np.isfinite(found.mean)) and np.all(np.isnan(found.stderr))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda run: stats.mean(run, "speed"), r"observes \['position', 'status_'\]"),
        (lambda run: stats.mean(run, "position[2]"), r"shape \(2,\)"),
        (lambda run: stats.histogram(run, "position"), r"position\[0\]"),
        (lambda run: stats.histogram(run, "status_", after=9.0), "last saved time"),
        (lambda run: stats.histogram(run, "status_", bins=[1, 0]), "increasing"),
        (lambda run: stats.histogram(run._with_ts(None)), "over-represent"),
        (lambda run: stats.autocorrelation(run, "status_", max_lag=9.0), "max_lag"),
        (lambda run: stats.mean(run[:0]), "no paths"),
        (lambda run: stats.mean(run.to_xarray().isel(time=2)), "Keep the time axis"),
        (lambda run: stats.quantiles(run, q=95), "between 0 and 1"),
        (lambda run: stats.firing_rate(run), "no spike times"),
        (lambda run: stats.firing_rate(run, kind="spike"), "`kind`"),
        (lambda run: stats.fano_factor(run, kind=0, window=9.0), "`window`"),
        (lambda run: stats.mean(run.to_xarray().expand_dims(current=[1, 2])), "current=0"),
    ],
)
def test_a_bad_request_says_what_to_do(call, message):
    paths = runs.partly_failed()
    with pytest.raises(ValueError, match=message):
        call(paths[paths.ok])


def test_an_estimate_prints_briefly_even_when_traced():
    estimate = pj.Estimate({"V": 1.23456789}, {"V": 0.01234}, {"V": 1.0}, 100, 2)
    assert repr(estimate) == "Estimate({'V': 1.23457 ± 0.012}, n_paths=100, n_failed=2)"
    shown = []
    jax.eval_shape(lambda traced: shown.append(repr(traced)), estimate)
    assert shown[0].startswith("Estimate(mean=")


@pytest.mark.slow
def test_stats_and_plot_import_their_libraries_only_when_used():
    code = (
        "import sys, pdmpjax as pj; pj.stats.mean, pj.plot.band; "
        "assert not {'matplotlib', 'scipy', 'xarray'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)
