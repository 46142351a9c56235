"""`--count`, and the forecast before a neuron's run."""

import re

import numpy as np
import pytest
from scipy.special import expit

from pdmpjax.cli import main
from tests.neuroml_files import FIXTURES


@pytest.fixture
def command(capsys, monkeypatch):
    monkeypatch.chdir(FIXTURES)

    def call(line):
        try:
            code = main(line.split())
        except SystemExit as stop:
            code = stop.code
        return code, "".join(capsys.readouterr())

    return call


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("two_pools.net.nml --count sk=7 --count all=none", "second mean-field, sk 7"),
        ("hodgkin-huxley --count na=none", "k 180, na mean-field"),
        ("fractional.channel.nml --count all=12", "frac 12"),
        ("zero_ps.net.nml --count kd=3", "kd 3"),
    ],
)
def test_counts_are_set_and_printed(command, line, expected):
    code, text = command(f"models {line}")
    assert code == 0
    assert re.search(f"^Channels: .*{expected}$", text, re.MULTILINE)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("zero_ps.net.nml", "--count kd="),
        ("zero_ps.net.nml --count k=3", "the ids are: leak, kd"),
        ("zero_ps.net.nml --count kd=2.5", "whole number"),
        ("zero_ps.net.nml --count kd", "NAME=N"),
        ("hodgkin-huxley --count ca=3", "no channel `ca`"),
        ("hawkes --count all=3", "--set"),
    ],
)
def test_a_bad_count_is_refused(command, line, message):
    code, text = command(f"run {line} --t1 1")
    assert code == 2
    assert message in text


def test_the_mean_field_needs_no_single_channel_conductance(command):
    code, text = command("run zero_ps.net.nml --t1 1 --mean-field")
    assert code == 0
    assert "final V" in text


def test_a_run_that_cannot_end_is_refused_with_its_forecast(command):
    line = "run overshoot.channel.nml --cell over --set holding=-75 --set voltage=-75 --t1 500"
    code, text = command(f"{line} --count over=1000000")
    inf = 1.2 * expit(0)
    forecast = re.search(r"about ([\d,]+) events a path", text)[1]
    np.testing.assert_allclose(int(forecast.replace(",", "")), 1e6 * 500 * 2 * inf * (1 - inf) / 5)
    assert code == 2
    assert "--count all=none" in text
