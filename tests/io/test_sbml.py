"""What an SBML file means. Refusals are in test_sbml_refusals.py."""

import math
import pickle

import jax
import pytest

import pdmpjax as pj
from pdmpjax.io._files import read_model_file
from tests import sbml_text as s
from tests.support import KEY, assert_mean

DECAY = (s.species("X", 10), s.parameter("k", 0.5), s.reaction("decay", {"X": 1}, {}, "k * X"))
CONCENTRATION = {"hasOnlySubstanceUnits": False}


@pytest.fixture
def read(tmp_path):
    return lambda *parts, **options: pj.io.read_sbml(
        s.saved(tmp_path, s.document(*parts)), **options
    )


def first_rates(model, t=0.0):
    return model.rates(t, *model.initial(KEY)).tolist()


def first_observed(model):
    return {name: float(v) for name, v in model.observe(0.0, *model.initial(KEY)).items()}


def test_laws_read_concentrations_and_the_model_observes_amounts(read):
    model = read(
        s.compartment("cell", 0.1),
        s.species("A", initialConcentration=70, **CONCENTRATION),
        s.species("B", 3, **CONCENTRATION),
        s.species("C", initialConcentration=20),
        s.reaction("bind", {"A": 1, "B": 1}, {"C": 1}, "cell * A * B + C"),
    )
    assert first_observed(model) == {"A": 7, "B": 3, "C": 2}
    assert first_rates(model) == pytest.approx([0.1 * 70 * 30 + 2])
    assert first_observed(pj.with_parameters(model, cell=0.2)) == {"A": 14, "B": 3, "C": 4}


def test_a_local_parameter_hides_a_global_one_and_each_has_a_name(read):
    model = read(*DECAY, s.reaction("make", {}, {"X": 1}, "k", local={"k": 3}))
    assert first_rates(model) == [5, 3]
    assert first_rates(pj.with_parameters(model, k=1, X=4, **{"make.k": 7})) == [4, 7]


def test_functions_rules_and_initial_assignments_work_in_any_order(read):
    model = read(
        s.function("twice_hill", "lambda(k, X, 2 * hill(X, k))"),
        s.function("hill", "lambda(k, X, k^2 / (k^2 + X^2))"),
        s.species("X"),
        s.species("double"),
        *(s.parameter(name, constant=False) for name in ("drive", "half")),
        s.parameter("first"),
        s.parameter("n", 3),
        s.initially("first", "double + time"),
        s.initially("X", "2 * n"),
        s.rule("assignment", "drive", "twice_hill(half, X)"),
        s.rule("assignment", "half", "first / 4"),
        s.rule("assignment", "double", "2 * X"),
        s.reaction("make", {}, {"X": 1}, "drive"),
        s.reaction("copy", {}, {"X": 1}, "3 * make"),
    )
    assert first_observed(model) == pytest.approx({"X": 6, "double": 12, "drive": 1.6, "half": 3})
    assert model.rates(5.0, None, {"X": 3.0}).tolist() == pytest.approx([1, 3])
    rate_at_3 = lambda n: pj.with_parameters(model, n=n).rates(5.0, None, {"X": 3.0})[0]
    assert jax.grad(rate_at_3)(3.0) == pytest.approx(-1 / 3)  # of 18 / (9 + n²)


def test_a_boundary_species_is_read_but_not_changed(read):
    model = read(
        s.species("food", 2.5, boundaryCondition=True),
        s.species("X", 0),
        s.reaction("eat", {"food": 1}, {"X": 2}, "food"),
    )
    after = model.jump(0.0, *model.initial(KEY), 0, KEY)
    assert model.observe(0.0, *after) == {"X": 2, "food": 2.5}


@pytest.mark.parametrize("version", [(2, 1), (2, 4), (2, 5), (3, 2)])
def test_other_levels_read_the_same(tmp_path, version):
    text = s.document(
        s.compartment("cell", 2),
        s.species("X", 10, **CONCENTRATION),
        s.reaction("pair", {"X": 2}, {}, "k * X", local={"k": 3}),
        s.event("refill", "time >= 4", {"X": "50"}),
        substanceUnits="item",
    )
    model = pj.io.read_sbml(s.saved(tmp_path, s.converted(text, *version)))
    assert first_rates(model) == [15]
    assert model.breakpoints().tolist() == [4]
    assert model.jump(0.0, *model.initial(KEY), 0, KEY)[1]["X"] == 8


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("pi + exponentiale", math.pi + math.e),
        ("avogadro", 6.02214179e23),
        ("log(1000) + log(2, 8) + ln(1) + sqrt(16) + root(3, 27)", 13),
        ("piecewise(1, false, 2, 1 < 2 < 3, 3)", 2),
        ("t + time", 7),
        ("<cn type='rational'>1<sep/>4</cn>", 0.25),
        ("<cn type='e-notation'>1.1<sep/>-3</cn>", 0.0011),
        ("<apply><plus/>" + "<cn>1</cn>" * 150 + "</apply>", 150),
    ],
    ids=range(8),
)
def test_mathml_has_its_value(read, formula, expected):
    model = read(s.species("X", 0), s.parameter("t", 5), s.reaction("make", {}, {"X": 1}, formula))
    assert first_rates(model, t=2.0) == pytest.approx([expected], rel=1e-14)


@pytest.mark.parametrize(
    ("law", "rates"),
    [
        ("2 * A - 3 * B", [10, 12]),
        ("-3 * B + 2 * A", [10, 12]),
        ("2 * (A * (A - 1) - B / 4) / (1 + B)", [8, 0.4]),
        ("-(B - A)", [5, 4]),
        ("piecewise(A - B, time < 1, A)", [5, 4]),
        ("A * (A - 1) * exp(-time) / 2", [10]),
        ("(A / 2) * (A / 2 - 1 / 2) * (-2 + A / 2)", [2.5]),
        ("(A^2 - A) / 2", [10]),
    ],
)
def test_a_reversible_law_is_split_on_request(read, law, rates):
    both_ways = s.reaction("swap", {"A": 1}, {"B": 1}, law, reversible=True)
    model = read(s.species("A", 5), s.species("B", 4), both_ways, split_reversible=True)
    assert first_rates(model) == pytest.approx(rates)
    slope = model.mean_field().flow(0.0, {"A": 5.0, "B": 4.0}, None)
    assert slope["B"] == pytest.approx(rates[0] - sum(rates[1:]))


@pytest.mark.parametrize(
    ("name", "split", "rates"),
    [("split_dimer", True, [38, 0]), ("dimer_volume_reversible_flag", False, [38])],
)
def test_a_dimerisation_in_concentrations_is_one_direction(name, split, rates):
    model = pj.io.read_sbml(s.FILES / f"{name}.xml", split_reversible=split)
    assert first_rates(model) == pytest.approx(rates)


def test_a_difference_within_a_term_stays_whole_and_is_called_a_guess():
    with pytest.warns(UserWarning, match="split of R1 into two directions is a guess"):
        model = pj.io.read_sbml(s.FILES / "split_saturating_sites.xml", split_reversible=True)
    # The rates of a binomial count, whose variance is 2.5. Past N, the net rate is still right.
    assert first_rates(pj.with_parameters(model, A=3)) == [7, 3]
    assert first_rates(pj.with_parameters(model, A=12)) == [0, 14]


@pytest.mark.parametrize("law", ["A * (1 - B / 9)", "2 * A - A * A / 9"])
def test_a_law_that_may_not_be_a_net_rate_is_split_with_a_warning(read, law):
    both_ways = s.reaction("swap", {"A": 1}, {"B": 1}, law, reversible=True)
    with pytest.warns(UserWarning, match="guess"):
        read(s.species("A", 5), s.species("B", 4), both_ways, split_reversible=True)


def test_level_2_counts_in_moles_unless_it_says_otherwise():
    with pytest.warns(UserWarning, match="`A` is measured in mole"):
        pj.io.read_sbml(s.FILES / "default_mole.xml")


def test_a_start_that_is_set_on_reading_may_be_a_fraction_as_with_parameters(read):
    assert first_observed(read(*DECAY, parameters={"X": 2.5}))["X"] in (2, 3)


def test_level_1_is_read(tmp_path):
    text = s.document(s.compartment("cell", 1), *DECAY, substanceUnits="item")
    model = pj.io.read_sbml(s.saved(tmp_path, s.converted(text, 1, 2)), flow=True)
    assert model.flow(0.0, *model.initial(KEY)) == {"X": -5}


def test_a_missing_size_is_taken_as_1_with_a_warning():
    with pytest.warns(UserWarning, match="`c` has no size"):
        model = pj.io.read_sbml(s.FILES / "no_size.xml", flow=True)
    assert model.flow(0.0, *model.initial(KEY)) == {"A": -2.5 * 0.25 * 1200}


def test_a_computed_stoichiometry_follows_its_parameter_in_a_flow_and_is_fixed_in_a_jump(tmp_path):
    text = s.document(
        s.species("X", 0, conversionFactor="twice"),
        *(s.parameter(name, value) for name, value in {"burst": 3, "twice": 2, "k": 5}.items()),
        s.initially("n", "burst + 1"),
        s.reaction("make", {}, {"X": 1}, "k"),
    )
    path = s.saved(tmp_path, text.replace('stoichiometry="1"', 'id="n"'))
    flows = pj.with_parameters(pj.io.read_sbml(path, flow=True), burst=4)
    assert flows.flow(0.0, {"X": 0.0}, None) == {"X": 5 * 2 * 5}
    jumps = pj.io.read_sbml(path, parameters={"burst": 4})
    assert jumps.jump(0.0, None, {"X": 0.0}, 0, KEY) == (None, {"X": 10})
    with pytest.raises(ValueError, match="no parameter `burst`"):
        pj.with_parameters(jumps, burst=7)


def test_the_rate_of_a_concentration_includes_its_dilution(tmp_path):
    text = s.document(
        s.compartment("cell", 2, constant=False),
        s.species("A", 12, **CONCENTRATION),
        s.parameter("now", constant=False),
        s.parameter("first"),
        s.initially("first", "rateOf(A)"),
        s.rule("assignment", "now", "rateOf(A)"),
        s.rule("rate", "cell", "1"),
        s.reaction("make", {}, {"A": 2}, "5", fast=None),
        version=2,
    )
    model = pj.io.read_sbml(s.saved(tmp_path, text), flow=True, observe=["first", "now", "[A]"])
    seen = model.observe(1.0, {"A": 8.0, "cell": 4.0}, None)
    assert seen == {"first": 10 / 2 - 12 / 2**2, "now": 10 / 4 - 8 / 4**2, "[A]": 2}


def test_a_model_in_which_nothing_changes_shows_its_values(read):
    model = read(s.parameter("a", 2), s.parameter("b"), s.initially("b", "3 * a"))
    assert first_observed(model) == {"a": 2, "b": 6}


def test_a_flow_may_be_reversible_and_fractional(read):
    swap = s.reaction("swap", {"A": 0.5}, {"B": 1}, "A - B", reversible=True)
    for flow in (True, ["swap"]):
        model = read(s.species("A", 0.25), s.species("B", 4), swap, flow=flow)
        assert model.flow(0.0, *model.initial(KEY)) == {"A": 1.875, "B": -3.75}


def test_comparisons_with_time_become_breakpoints(read):
    law = "piecewise(1, 2 * (time - k) > 3 && 10 - time / 2 > k && time > X, 0)"
    model = read(*DECAY, s.reaction("pulse", {}, {"X": 1}, law))
    assert sorted(model.breakpoints().tolist()) == [2, 19]
    assert sorted(pj.with_parameters(model, k=1).breakpoints().tolist()) == [2.5, 18]


def test_rate_rules_flow_and_events_land_on_their_triggers(read):
    clock = lambda name: s.parameter(name, 0, constant=False)
    model = read(
        s.compartment("cell", 1, constant=False),
        s.species("A", initialConcentration=2, **CONCENTRATION),
        s.species("N", 3),
        *map(clock, ["doubled", "tied", "strict", "instant", "always", "ticks"]),
        s.parameter("next", 0.25, constant=False),
        s.rule("rate", "cell", "cell"),
        s.rule("rate", "A", "-3 * A"),
        s.event("double", "cell >= 2", {"doubled": "time"}),
        s.event("tie", "N >= 3 && cell > 3", {"tied": "time"}),
        s.event("never", "N > 3", {"N": "100"}),
        s.event("after", "time > 0", {"strict": "strict + 1"}),
        s.event("at", "time == 1.5", {"instant": "instant + time"}),
        s.event("held", "time >= 0", {"always": "always + 1"}),
        s.event("tick", "time >= next", {"ticks": "ticks + 1", "next": "next + 0.5"}),
    )
    end = pj.simulate(model, key=KEY, t1=2.0).observed("end")
    expected = {"A": 2 * math.exp(-4), "cell": math.exp(2), "N": 3}
    expected |= {"doubled": math.log(2), "tied": math.log(3), "strict": 1, "instant": 1.5}
    assert end == pytest.approx(expected | {"always": 0, "ticks": 4, "next": 2.25}, rel=1e-6)


AFTER_SIMULTANEOUS_EVENTS = {"a": 2, "b": 1, "c": 2, "d": 1, "e": 0, "f": 0, "g": 5}


def simultaneous_events(time):
    now = lambda id, assign, also="true", **attributes: s.event(
        id, f"time >= {time} && {also}", assign, initial=False, **attributes
    )
    return (
        s.parameter("a", 1, constant=False),
        *(s.parameter(name, 0, constant=False) for name in "bcdefg"),
        now("first", {"a": "2"}),
        now("keeps", {"b": "a"}),
        now("rereads", {"c": "a"}, keeps=False),
        now("persists", {"d": "d + 1"}, "a < 2"),
        now("lapses", {"e": "1"}, "a < 2", persistent=False),
        now("keeps_but_lapses", {"f": "a"}, "a < 2", persistent=False),
        s.event("follows", "a >= 2", {"g": "g + 5"}),
    )


def test_events_at_the_start_follow_their_attributes(read):
    assert first_observed(read(*simultaneous_events(0))) == AFTER_SIMULTANEOUS_EVENTS


@pytest.mark.slow
@pytest.mark.parametrize("time", [0, 1])
def test_simultaneous_events_follow_their_attributes_and_fire_once(read, time):
    saveat = pj.SaveAt(ts=[time, 2.0])
    path = pj.simulate(read(*simultaneous_events(time)), key=KEY, t1=2.0, saveat=saveat)
    assert {name: v.tolist() for name, v in path.observed().items()} == {
        name: [value, value] for name, value in AFTER_SIMULTANEOUS_EVENTS.items()
    }


@pytest.mark.slow
def test_a_trigger_that_stays_true_fires_once(read):
    model = read(
        *(s.parameter(name, 0, constant=False) for name in ("x", "fired")),
        s.parameter("pump", 1, constant=False),
        s.rule("rate", "x", "pump"),
        s.event("stop", "x >= 1", {"pump": "0", "fired": "fired + 1"}),
        s.event("restart", "time >= 2", {"pump": "1"}),
    )
    end = pj.simulate(model, key=KEY, t1=3.0).observed("end")
    assert end == pytest.approx({"x": 2, "fired": 1, "pump": 1})


@pytest.mark.slow
def test_the_rate_equations_are_differentiable_through_an_initial_assignment(read):
    model = read(*DECAY, s.initially("X", "20 * k")).mean_field()
    final = lambda path: path.x["X"]
    slope = pj.sensitivity(
        final, model, wrt=["k"], key=KEY, n_paths=2, t1=1.0, gradient=pj.Pathwise()
    )
    assert slope["k"].mean == pytest.approx(10 * math.exp(-0.5), rel=1e-6)


@pytest.mark.slow
def test_the_mean_count_is_differentiable_through_an_initial_assignment(read):
    model = read(*DECAY, s.initially("X", "20 * k"))
    final = lambda path: path.y["X"]
    slope = pj.sensitivity(final, model, wrt=["k"], key=KEY, n_paths=20_000, t1=1.0)["k"]
    assert abs(slope.mean - 10 * math.exp(-0.5)) < 4.5 * slope.stderr < 3


@pytest.mark.slow
def test_a_file_runs_in_float32(read, float32):
    model = read(*DECAY, s.event("refill", "time >= 1.1", {"X": "30"}))
    paths = pj.ensemble(model, key=KEY, n_paths=2000, t1=2.1, saveat=pj.SaveAt(ts=[1.1, 2.1]))
    assert_mean(paths.observed()["X"], [30, 30 * math.exp(-0.5)])


def test_a_model_read_again_or_unpickled_needs_no_new_compilation(read):
    first = read(*DECAY, s.event("refill", "X < 2", {"X": "30"}))
    second = read(*DECAY, s.event("refill", "X < 2", {"X": "30"}))
    for other in (second, pickle.loads(pickle.dumps(first))):
        assert jax.tree.structure(other) == jax.tree.structure(first)


def test_units_are_reported_and_moles_are_warned_of(tmp_path):
    path = s.saved(tmp_path, s.document(*DECAY, substanceUnits="mole", timeUnits="second"))
    assert pj.io.read_sbml(path, flow=True).units() == {"time": "second", "X": "mole"}
    with pytest.warns(UserWarning, match="`X` is measured in mole"):
        pj.io.read_sbml(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, encoding):
    text = s.document(*DECAY, name="Zerfall à 5 µM").replace("\n", "\r\n")
    (path := tmp_path / "modèle.sbml").write_bytes(text.encode(encoding))
    assert first_rates(read_model_file(path)) == [5]


def test_the_root_element_picks_the_reader(tmp_path):
    assert first_rates(read_model_file(s.saved(tmp_path, s.document(*DECAY)), flow=True)) == []
    with pytest.raises(ValueError, match=r"neither SBML nor NeuroML.*<html>"):
        read_model_file(s.saved(tmp_path, "<html/>"))
