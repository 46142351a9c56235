"""Derivatives of a membrane's statistics, by the names of its parameters."""

import numpy as np
import pytest

import pdmpjax as pj
from tests.neuroml_files import CHANNEL, read
from tests.support import KEY

pytestmark = pytest.mark.slow


def open_at_the_end(path):
    return path.observed("end")["open"]


def exact_open(rate=2.0, holding=-80.0, voltage=-20.0, t=0.2):
    def gate(v):
        alpha, beta = rate * np.exp((v + 40) / 20), 0.5 / (1 + np.exp((v + 30) / 10))
        return alpha / (alpha + beta), alpha + beta

    (start, _), (inf, speed) = gate(holding), gate(voltage)
    return (inf + (start - inf) * np.exp(-speed * t)) ** 2


def assert_slope(estimate, name, at):
    exact = (exact_open(**{name: at + 1e-5}) - exact_open(**{name: at - 1e-5})) / 2e-5
    assert abs(estimate.mean - exact) < 4.5 * estimate.stderr < abs(exact) / 2


def sensitivity(folder, wrt, **options):
    step = read(folder, CHANNEL).under_voltage_step(voltage=-20.0)
    return pj.sensitivity(open_at_the_end, step, wrt=wrt, key=KEY, n_paths=4000, t1=0.2, **options)


def test_a_derivative_includes_the_shift_of_the_steady_start(tmp_path):
    slopes = sensitivity(tmp_path, ["forwardRate.rate", "holding"])
    assert_slope(slopes["forwardRate.rate"], "rate", 2.0)
    assert_slope(slopes["holding"], "holding", -80.0)


def test_the_likelihood_ratio_takes_the_step_and_refuses_what_moves_the_start(tmp_path):
    ratio = pj.LikelihoodRatio()
    assert_slope(sensitivity(tmp_path, "voltage", gradient=ratio)["voltage"], "voltage", -20.0)
    with pytest.raises(ValueError, match="start state"):
        sensitivity(tmp_path, "holding", gradient=ratio)
