"""Every comparison, rounding and corner in a file is met exactly, however brief."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pdmpjax as pj
from pdmpjax.io._formula import Name, call, evaluate
from pdmpjax.io._sbml._conditions import Steps
from tests import sbml_text as s
from tests.support import KEY, assert_mean


def variables(*names):
    return [s.parameter(name, 0, constant=False) for name in names]


def test_a_periodic_dose_is_given_every_day_and_nothing_else_is_an_event():
    model = pj.io.read_sbml(s.FILES / "periodic_dose.xml", flow=True)
    path = pj.simulate(model, key=KEY, t1=250.0, saveat=pj.SaveAt(events=10))
    assert (path.observed("end")["n"], path.n_events, model.event_names()) == (10, 10, ("E1",))
    np.testing.assert_allclose(path.events.t, 24 * np.arange(1, 11), rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_a_brief_stretch_of_the_state_is_met_from_any_start(precision, request):
    if precision == "float32":
        request.getfixturevalue("float32")
    model = pj.io.read_sbml(s.FILES / "piecewise_state.xml", flow=True)
    for x, expected in [(0.0, 100), (30.25, 50)]:
        path = pj.simulate(model, key=KEY, t0=5.0, t1=105.0, initial=({"x": x, "y": 0.0}, None))
        assert (path.x["y"], path.n_events) == (pytest.approx(expected, rel=1e-4), 0)


# Over 1,000 units of time, in which `x` is the time as well.
INTEGRALS = {
    "piecewise(1, x - 7 * floor(x / 7) < 0.01, 0)": 143 * 0.01,
    "piecewise(1, ceiling(time / 100) * 100 - time <= 0.01, 0)": 10 * 0.01,
    "piecewise(1, sin(2 * pi * time / 10) > 0.9999, 0)": 1000 * math.acos(0.9999) / math.pi,
    "max(0, 1 - 100 * abs(x - 333.3))": 0.01,
    "piecewise(sqrt(4 - x), x < 4, 0)": 16 / 3,
    "piecewise(1, floor(time) == 77, 0)": 1,
}


@pytest.mark.slow
def test_narrow_and_periodic_features_are_integrated_exactly(tmp_path):
    integrals = {**INTEGRALS, "piecewise(1, rem(time, 24) < 0.01, 0)": 42 * 0.01}
    names = [f"y{i}" for i in range(len(integrals))]
    rules = [s.rule("rate", name, law) for name, law in zip(names, integrals, strict=True)]
    text = s.document(*variables("x", *names), s.rule("rate", "x", "1"), *rules, version=2)
    path = pj.simulate(pj.io.read_sbml(s.saved(tmp_path, text)), key=KEY, t1=1000.0)
    assert [path.x[name] for name in names] == pytest.approx(list(integrals.values()), rel=1e-5)


@pytest.mark.slow
def test_a_brief_periodic_propensity_gives_a_poisson_count(tmp_path):
    law = "piecewise(100, time - 10 * floor(time / 10) > 9.99, 0)"
    text = s.document(s.species("X", 0), s.reaction("make", {}, {"X": 1}, law))
    paths = pj.ensemble(pj.io.read_sbml(s.saved(tmp_path, text)), key=KEY, n_paths=500, t1=55.0)
    assert_mean(paths.y["X"], 5)
    assert np.all(paths.n_events == paths.y["X"])


@pytest.mark.slow
@pytest.mark.parametrize("unit", [2.0**-100, 1.0, 2.0**100])
def test_a_trigger_fires_at_the_same_time_in_any_units(tmp_path, unit):
    text = s.document(
        *variables("x", "fired"),
        s.parameter("unit", 1),
        s.parameter("n", 1, constant=False),
        s.initially("n", "unit"),
        s.rule("rate", "x", "unit"),
        s.event("e", "n >= unit && x > 3 * unit && x < 3.001 * unit", {"fired": "time"}),
        s.event("never", "n > unit", {"n": "0"}),
    )
    model = pj.with_parameters(pj.io.read_sbml(s.saved(tmp_path, text)), unit=unit)
    path = pj.simulate(model, key=KEY, t1=100.0)
    assert (path.y["fired"], path.n_events) == (pytest.approx(3), 1)


@pytest.mark.slow
def test_a_flow_that_chatters_on_a_threshold_fails_loudly(tmp_path):
    text = s.document(*variables("x"), s.rule("rate", "x", "piecewise(-1, x > 1, 1)"))
    with pytest.raises(pj.SimulationError, match="again and again"):
        pj.simulate(pj.io.read_sbml(s.saved(tmp_path, text)), key=KEY, t1=2.0)


formulas = st.recursive(
    st.sampled_from([Name("a"), Name("<time>"), 1.5, -2]),
    lambda inner: (
        st.builds(call, st.sampled_from(["floor", "ceiling", "abs", "not"]), inner)
        | st.builds(call, st.sampled_from(["rem", "quotient"]), inner, st.sampled_from([2, -0.5]))
        | st.builds(call, st.sampled_from(["minus", "lt", "geq", "eq", "neq"]), inner, inner)
        | st.builds(call, st.sampled_from(["min", "max", "leq", "gt"]), inner, inner, inner)
    ),
    max_leaves=5,
)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(formulas, st.sampled_from([-2.0, 0.0, 1.5, 2.25]), st.sampled_from([0.0, 1.5, 4.0]))
def test_holding_the_steps_of_a_formula_keeps_its_value_even_at_ties(formula, a, time):
    formula, steps, values = call("plus", formula), Steps(["a"]), {"a": a, "<time>": time}
    held = steps.in_trigger(formula)
    for switch in steps.switches.values():
        values[switch.name] = switch.current(values)
        assert all(level < 0 for level in switch.levels(values))
    assert evaluate(held, values) == evaluate(formula, values)
