"""Delays and priorities of SBML's events."""

import numpy as np
import pytest

import pdmpjax as pj
from tests import sbml_text as s
from tests.support import KEY, assert_mean


def variables(*names):
    return [s.parameter(name, 0, constant=False) for name in names]


def read(folder, *parts):
    return pj.io.read_sbml(s.saved(folder, s.document(*parts)))


def timing(**parts):
    return "".join(s.tag(name, s.math(formula)) for name, formula in parts.items())


def test_delayed_events_keep_their_values_or_lapse_and_a_full_queue_fails(tmp_path):
    later = timing(delay="wait")
    model = read(
        tmp_path,
        *variables("last", "kept", "fresh", "lapsed"),
        s.parameter("wait", 2.5),
        s.event("tick", "time >= last + 1", {"last": "last + 1"}),
        s.event("keeps", "time >= last + 0.5", {"kept": "time"}, extra=later),
        s.event("rereads", "time >= 1", {"fresh": "time"}, keeps=False, extra=later),
        s.event("lapses", "time < last + 0.5", {"lapsed": "1"}, persistent=False, extra=later),
    )
    end = pj.simulate(model, key=KEY, t1=10.25).observed("end")
    assert end == pytest.approx({"last": 10, "kept": 7.5, "fresh": 3.5, "lapsed": 0})
    crowded = pj.simulate(pj.with_parameters(model, wait=500), key=KEY, t1=200.0, throw=False)
    assert crowded.status == pj.Status.QUEUE_FULL
    assert 100 < crowded.t < 110


@pytest.mark.slow
def test_the_highest_priority_goes_first_and_ties_are_fair(tmp_path):
    def append(digit, **priority):
        new = {"order": f"10 * order + {digit}"}
        return s.event(f"e{digit}", "time >= 1", new, keeps=False, extra=timing(**priority))

    events = [append(1), append(2, priority="0"), append(3, priority="0"), append(4, priority="7")]
    paths = pj.ensemble(read(tmp_path, *variables("order"), *events), key=KEY, n_paths=500, t1=2.0)
    assert set(paths.y["order"].tolist()) == {4231, 4321}
    assert_mean(paths.y["order"] == 4231, 0.5)


@pytest.mark.slow
def test_a_delay_of_zero_is_no_delay():
    path = pj.simulate(pj.io.read_sbml(s.FILES / "zero_delay.xml", flow=True), key=KEY, t1=2.0)
    assert path.x["X"] == pytest.approx(10 * np.exp(-0.1))


@pytest.mark.slow
def test_the_time_of_a_delayed_event_has_a_derivative(tmp_path):
    model = read(
        tmp_path,
        *variables("x", "y", "on"),
        s.parameter("k", 2),
        s.rule("rate", "x", "k"),
        s.rule("rate", "y", "on"),
        s.event("e", "x > 1", {"on": "1"}, extra=timing(delay="k")),
    )
    run = {"key": KEY, "n_paths": 2, "t1": 5.0, "gradient": pj.Pathwise()}
    slope = pj.sensitivity(lambda path: path.x["y"], model, wrt=["k"], **run)
    assert slope["k"].mean == pytest.approx(1 / 4 - 1)  # of 5 - 1 / k - k


@pytest.mark.slow
def test_the_likelihood_ratio_passes_through_an_event(tmp_path):
    model = read(
        tmp_path,
        s.species("X", 0),
        s.parameter("k", 2),
        s.reaction("make", {}, {"X": 1}, "k"),
        s.event("triple", "time >= 1", {"X": "3 * X"}, keeps=False, extra=timing(delay="1")),
    )
    run = {"key": KEY, "n_paths": 4000, "t1": 3.0, "gradient": pj.LikelihoodRatio()}
    slope = pj.sensitivity(lambda path: path.y["X"], model, wrt=["k"], **run)["k"]
    assert abs(slope.mean - (3 * 2 + 1)) < 4.5 * slope.stderr < 2
