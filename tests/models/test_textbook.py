import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.stats

import pdmpjax as pj
from pdmpjax.models import Hawkes, InsuranceRisk, ShotNoise, TCPWindow, TelegraphGene
from tests import textbook_runs as runs
from tests.support import KEY, assert_mean


def test_the_genes_protein_is_beta_distributed():
    assert scipy.stats.kstest(runs.gene().x, scipy.stats.beta(2, 3).cdf).pvalue > 1e-4


def test_shot_noise_is_gamma_distributed():
    gamma = scipy.stats.gamma(3.0 / 1.5, scale=0.5)
    assert scipy.stats.kstest(runs.shot_noise().x, gamma.cdf).pvalue > 1e-4


@pytest.mark.slow
def test_the_tcp_window_has_its_stationary_moments():
    model = TCPWindow(growth=2.0, loss=0.5, backoff=0.25)
    window = pj.ensemble(model, key=KEY, n_paths=4000, t1=20.0).observed("end")["window"]
    # The generator applied to w and to log w.
    assert_mean(window**2, 2.0 / (0.5 * 0.75))
    assert_mean(2.0 / window + 0.5 * window * np.log(0.25), 0.0)


@pytest.mark.slow
def test_a_hawkes_process_has_its_mean_count_and_intensity():
    paths = pj.ensemble(Hawkes(), key=KEY, n_paths=4000, t1=20.0)
    end = paths.observed("end")
    np.testing.assert_array_equal(end["count"], paths.n_events)
    assert_mean(end["count"], 40 / 3 - (1 - np.exp(-30)) / 9)
    assert_mean(end["intensity"], 2 / 3)


@pytest.mark.parametrize(("capital", "expected"), [(1.0, 0.5 * np.exp(-0.5)), (0.0, 0.5)])
def test_an_insurer_is_ruined_with_lundbergs_probability(capital, expected):
    model = pj.with_parameters(runs.INSURER, capital=capital)
    paths = runs.insurance(model)
    ruined = np.asarray(paths.stopped_by == pj.StoppedBy.UNTIL)
    assert model.ruin_probability() == pytest.approx(expected)
    assert_mean(ruined, expected)
    assert_mean(-paths.x[ruined], 1.0)  # the deficit is exponential, like the claims


def test_ruin_is_certain_when_the_premiums_do_not_cover_the_claims():
    assert InsuranceRisk(premium=0.9).ruin_probability() == 1


@pytest.mark.parametrize(
    "model",
    [
        TelegraphGene(production=3.0, decay=0.7),
        TCPWindow(growth=2.0),
        Hawkes(decay=0.7),
        ShotNoise(decay=0.7),
        InsuranceRisk(),
    ],
    ids=lambda model: type(model).__name__,
)
def test_the_exact_flow_solves_the_flow(model):
    flow = lambda t, x: [float(model.flow(t, x[0], 1))]
    solved = scipy.integrate.solve_ivp(flow, (0, 1.5), [0.4], rtol=1e-10, atol=1e-12).y[0, -1]
    assert model.exact_flow(0.0, jnp.array(0.4), 1, 1.5) == pytest.approx(solved, rel=1e-8)


@pytest.mark.parametrize(
    ("model", "name", "value"),
    [
        (TelegraphGene, "on", -1.0),
        (TelegraphGene, "decay", 0.0),
        (TCPWindow, "backoff", 1.0),
        (Hawkes, "excitation", np.nan),
        (ShotNoise, "rate", np.inf),
        (InsuranceRisk, "capital", -1.0),
    ],
)
def test_a_bad_parameter_is_named(model, name, value):
    with pytest.raises(ValueError, match=name):
        model(**{name: value})


def test_a_gene_is_either_on_or_off():
    with pytest.raises(ValueError, match="0 or 1"):
        pj.simulate(TelegraphGene(), key=KEY, t1=1.0, initial=(0.0, 2))
