import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pdmpjax as pj
from pdmpjax.models import Event, Reaction, ReactionNetwork
from tests.support import KEY, assert_mean

DEATH = ReactionNetwork({"X": 10}, [Reaction("X ->", "k")], {"k": 0.5})


def test_immigration_and_death_give_a_poisson_count_and_restart_at_an_event():
    model = ReactionNetwork(
        {"X": 0},
        [Reaction("-> X", "birth"), Reaction("X ->", propensity=lambda X, death: death * X)],
        {"birth": 4, "death": 0.5, "wash": 2},
        events=[Event(at="wash", assign={"X": 0})],
    )
    ts = np.array([1.0, 2.0, 5.0])
    counts = pj.ensemble(model, key=KEY, n_paths=4000, t1=5.0, saveat=pj.SaveAt(ts=ts)).ys["X"]
    mean = 8 * (1 - np.exp(-0.5 * np.array([1, 0, 3])))
    assert_mean(counts, mean)
    assert_mean((counts - mean) ** 2, mean)


@pytest.mark.slow
def test_a_gene_with_a_flowing_protein_has_the_beta_distribution():
    model = ReactionNetwork(
        {"off": 1, "on": 0, "protein": 0},
        [
            Reaction("off -> on", 2),
            Reaction("on -> off", 3),
            Reaction("on -> on + protein", 1, flow=True),
            Reaction("protein ->", 1, flow=True),
        ],
    )
    paths = pj.ensemble(model, key=KEY, n_paths=2000, t1=12.0)
    assert list(paths.observed("end")) == ["off", "on", "protein"]
    assert_mean(paths.x["protein"], 2 / 5)
    assert_mean(paths.x["protein"] ** 2, 2 * 3 / (5 * 6))


def test_the_mean_field_of_dimerisation_solves_its_rate_equation():
    model = ReactionNetwork({"P": 100, "P2": 0}, [Reaction("2 P -> P2", 0.01)])
    path = pj.simulate(model.mean_field(), key=KEY, t1=2.0)
    assert path.observed("end") == pytest.approx({"P": 20, "P2": 40}, rel=1e-6)
    assert path.n_events == 0


@pytest.mark.slow
def test_a_cell_divides_when_its_volume_doubles_and_shares_out_its_molecules():
    model = ReactionNetwork(
        {"X": 9},
        [Reaction("X ->", 0)],
        variables={"volume": 1},
        derivatives={"volume": "volume"},
        events=[
            Event(
                when=lambda volume: volume - 2,
                assign={"volume": lambda volume: volume / 2, "X": lambda X: X / 2},
                name="divide",
            ),
            Event(at=0, assign={"X": lambda X: X + 2}, name="dose"),
        ],
    )
    paths = pj.ensemble(model, key=KEY, n_paths=1000, t1=1.0, saveat=pj.SaveAt(events=2))
    assert model.event_names() == ("X ->", "divide", "dose")
    assert np.all(paths.events.kind == np.array([1, -1]))
    np.testing.assert_allclose(paths.events.t[:, 0], math.log(2), rtol=1e-6)
    assert set(paths.y["X"].tolist()) == {5, 6}
    assert_mean(paths.y["X"], 5.5)


sides = st.dictionaries(st.sampled_from("ABC"), st.integers(1, 3))


@settings(derandomize=True, deadline=None, max_examples=40)
@given(sides, sides, st.fixed_dictionaries(dict.fromkeys("ABC", st.integers(0, 5))))
def test_mass_action_counts_ordered_choices_of_reactants(left, right, amounts):
    written = lambda side: " + ".join(f"{n}{name}" for name, n in side.items())
    model = ReactionNetwork(amounts, [Reaction(f"{written(left)}->{written(right)}", 2)])
    choices = math.prod(math.perm(amounts[name], n) for name, n in left.items())
    assert model.rates(0.0, None, amounts).tolist() == [2 * choices]
    if choices:
        expected = {name: n - left.get(name, 0) + right.get(name, 0) for name, n in amounts.items()}
        assert model.jump(0.0, None, amounts, 0, KEY) == (None, expected)


def test_a_jump_waits_for_its_reactants_but_a_negative_law_shows():
    model = ReactionNetwork({"X": 1}, [Reaction("X + X ->", propensity=lambda t: 3 - t)])
    rate = lambda t, count: model.rates(t, None, {"X": count}).item()
    assert [rate(0, 2), rate(0, 1), rate(4, 1)] == [3, 0, -1]


def test_functions_may_keep_defaults_or_take_every_name():
    laws = [lambda i=i, **amounts: amounts[f"X{i}"] for i in range(2)]
    model = ReactionNetwork(
        {"X0": 3, "X1": 4}, [Reaction(({}, {"X0": 1}), propensity=law) for law in laws]
    )
    assert model.rates(0.0, *model.initial(KEY)).tolist() == [3, 4]


def test_the_fields_of_a_callable_module_are_parameters():
    class Saturating(eqx.Module):
        half: float

        def __call__(self, X):
            return X / (self.half + X)

    model = ReactionNetwork({"X": 3}, [Reaction("X ->", propensity=Saturating(1.0))])
    rate = lambda half: pj.with_parameters(model, half=half).rates(0.0, None, {"X": 3})[0]
    assert jax.grad(rate)(1.0) == -3 / 16


def test_a_fractional_start_is_rounded_without_bias():
    model = pj.with_parameters(DEATH, X=2.25)
    counts = jax.vmap(model.initial)(jax.random.split(KEY, 4000))[1]["X"]
    assert set(counts.tolist()) == {2, 3}
    assert_mean(counts, 2.25)


def test_an_idle_event_leaves_gradients_finite():
    event = Event(at=1, assign={"v": lambda v: 1 / v})
    model = ReactionNetwork({"X": 0}, [Reaction("-> X", 1)], variables={"v": 0}, events=[event])
    after = lambda v, kind: model.jump(0.0, None, {"X": 0.0, "v": v}, kind, KEY)[1]["v"]
    total = lambda v: jax.vmap(after)(v, jnp.array([0, 1])).sum()
    assert jax.grad(total)(jnp.array([0.0, 2.0])).tolist() == [1, -0.25]


def test_events_that_never_settle_at_the_start_give_no_state():
    flip = Event(when=lambda v: v > 0, assign={"v": -1}, fire_at_start=True)
    flop = Event(when=lambda v: v < 0, assign={"v": 1})
    model = ReactionNetwork({}, variables={"v": 1}, events=[flip, flop])
    assert np.isnan(model.initial(KEY)[1]["v"])


def test_float32_never_loses_a_molecule_quietly(float32):
    with pytest.raises(ValueError, match="float64"):
        pj.with_parameters(DEATH, X=2**24)
    model = ReactionNetwork({"X": 2**24 - 3}, [Reaction("-> X", 1)])
    grown = lambda count: model.jump(0.0, None, {"X": count}, 0, KEY)[1]["X"]
    assert grown(2**24 - 2) == 2**24 - 1
    assert np.isnan(grown(2**24 - 1))


def test_a_flow_reads_a_catalyst_as_continuous():
    model = ReactionNetwork({"E": 0.5, "P": 0}, [Reaction("2 E -> 2 E + P", 4)]).mean_field()
    assert model.flow(0.0, *model.initial(KEY)) == {"P": 1}


def test_a_name_need_not_be_an_identifier_to_be_observed():
    model = ReactionNetwork({"IL-6": 5, "Ca2+": 3}, [Reaction(({"IL-6": 1}, {"Ca2+": 1}), 1)])
    assert model.observe(0.0, *model.initial(KEY)) == {"IL-6": 5, "Ca2+": 3}


def test_a_network_prints_its_outline():
    outline = "observes=['X'], jumps=['X ->'], parameters={'k': 0.5},"
    assert " ".join(repr(DEATH).split()) == f"ReactionNetwork( {outline} )"


def with_x(*reactions, **options):
    return ReactionNetwork({"X": 1}, reactions, **options)


MISTAKES = {
    "one arrow": lambda: Reaction("A <-> B", 1),
    "`A B` is not a species": lambda: Reaction("A B -> C", 1),
    "takes one of `rate`": lambda: Reaction("A ->", 1, propensity=1),
    "zero or positive": lambda: Reaction("A ->", -1),
    "whole number, not 0.5": lambda: Reaction("-> 0.5 A", 1),
    "must name what it reads": lambda: Reaction("A ->", lambda *values: 1),
    "takes one of `at`": lambda: Event(assign={"X": 1}),
    "`when` must be a function": lambda: Event(when="X > 3", assign={"X": 1}),
    "`Y`, which is not a species": lambda: with_x(Reaction("Y ->", 1)),
    "Did you mean `rate`": lambda: with_x(Reaction("X ->", "rte"), parameters={"rate": 1}),
    "write a formula as a function": lambda: with_x(Reaction("X ->", propensity="2 * X")),
    "defines `X` twice": lambda: with_x(parameters={"X": 1}),
    "list of `Reaction`s": lambda: with_x("X ->"),
    "`X`, which is not a parameter": lambda: with_x(events=[Event(at="X", assign={})]),
    "not a species or a variable": lambda: with_x(derivatives={"v": 1}),
    "starts at 2.5": lambda: ReactionNetwork({"X": 2.5}, [Reaction("X ->", 1)]),
    "zero or more": lambda: pj.with_parameters(DEATH, X=-1),
    "y must be a dict of X": lambda: DEATH.check_initial(None, {"Y": 1}),
    "not None": lambda: with_x(Reaction("X ->", lambda: None)).rates(0.0, None, {"X": 1}),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        MISTAKES[message]()
