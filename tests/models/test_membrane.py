"""The parts of a membrane, checked without simulating."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, linalg, stats

import pdmpjax as pj
from pdmpjax.models import (
    Channel,
    Gate,
    HodgkinHuxley,
    KineticScheme,
    Membrane,
    MorrisLecarTwoChannel,
    Pulse,
    Ramp,
    Sampled,
    Step,
    VoltageClamp,
    exp_linear,
)
from pdmpjax.models._membrane._multinomial import multinomial
from tests.neurons import HH_RATES, steady
from tests.support import KEY, assert_mean

LEAK = Channel(conductance=0.3, reversal=-54.0)
GATE = Gate(1.0, 2.0)


def exact_exp_linear(u):
    """The value and the slope, by the Bernoulli series or in extended precision."""
    u = np.asarray(u, np.longdouble)
    far = np.where(np.abs(u) < 1e-3, 1, u)
    rise = -np.expm1(-far)
    value = np.where(far == u, far / rise, 1 + u / 2 + u**2 / 12 - u**4 / 720)
    slope = np.where(far == u, (1 - far * np.exp(-far) / rise) / rise, 1 / 2 + u / 6 - u**3 / 180)
    return value.astype(float), slope.astype(float)


def test_exp_linear_and_its_slope_are_accurate_everywhere():
    u = np.concatenate([[0.0], *(s * np.geomspace(1e-18, 600, 200) for s in (1, -1))])
    found = jax.jit(jax.vmap(jax.value_and_grad(exp_linear)))(u)
    np.testing.assert_allclose(found, exact_exp_linear(u), rtol=1e-12)


SPELLINGS = {
    "one minus exp": lambda v: 0.1 * (v + 40) / (1 - jnp.exp(-(v + 40) / 10)),
    "exp plus minus one": lambda v: -0.1 * (v + 40) / (jnp.exp(-(v + 40) / 10) + -1),
    "expm1, under jit": jax.jit(lambda v: -0.1 * (v + 40) / jnp.expm1(-(v + 40) / 10)),
    "tanh": lambda v: (v + 40) / 20 / jnp.tanh((v + 40) / 20) + (v + 40) / 20,
    "reciprocal": lambda v: 1 / ((1 - jnp.exp(-(v + 40) / 10)) / ((v + 40) / 10)),
    "negative power": lambda v: 0.1 * (v + 40) * (1 - jnp.exp(-(v + 40) / 10)) ** -1,
}


def assert_singularity_is_removed(function, value_error, slope_error):
    channel = Channel(factor=function)
    offsets = np.concatenate([[0.0], *(s * np.geomspace(1e-15, 10, 100) for s in (1, -1))])
    voltages = jnp.asarray(-40 + offsets)
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(channel.steady_state)))(voltages)
    expected = exact_exp_linear((np.asarray(voltages, float) + 40) / 10)
    np.testing.assert_allclose(value, expected[0], rtol=value_error)
    np.testing.assert_allclose(slope, expected[1] / 10, rtol=slope_error)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_users_zero_over_zero_keeps_its_value_and_slope(spelling):
    assert_singularity_is_removed(SPELLINGS[spelling], 1e-10, 1e-4)


def test_a_users_zero_over_zero_is_removed_in_float32(float32):
    assert_singularity_is_removed(SPELLINGS["one minus exp"], 1e-4, 2e-2)


@pytest.mark.parametrize("voltage", [-120.0, -65.0, -55.0, -40.0, -38.6, 0.0, 50.0])
def test_hodgkin_huxley_has_the_published_rates(voltage):
    model = HodgkinHuxley()
    transitions = model.transitions()
    counts = {"na": {}, "k": {}}
    for index, (channel, source, _) in enumerate(transitions):
        counts[channel].setdefault(source, np.int32(index + 1))
    expected = []
    for channel, source, target in transitions:
        [(old, new)] = [p for p in zip(source.split(), target.split(), strict=True) if p[0] != p[1]]
        gate, opened = old[0], int(old[1])
        alpha, beta = HH_RATES[gate](voltage)
        shut = {"m": 3, "h": 1, "n": 4}[gate] - opened
        expected.append(counts[channel][source] * (shut * alpha if new > old else opened * beta))
    assert (len(counts["na"]), len(counts["k"]), len(transitions)) == (8, 5, 28)
    x = {"V": jnp.asarray(voltage)}
    np.testing.assert_allclose(model.rates(0.0, x, counts), expected, rtol=1e-12)
    np.testing.assert_allclose(model.total_rate(0.0, x, counts), sum(expected), rtol=1e-12)


def test_each_event_moves_one_channel_as_its_transition_says():
    model = HodgkinHuxley()
    x, y = jax.tree.map(lambda leaf: np.ones((), leaf.dtype), jax.eval_shape(model.initial, KEY))
    _, after = jax.jit(jax.vmap(lambda event: model.jump(0.0, x, y, event, KEY)))(jnp.arange(28))
    for event, (channel, source, target) in enumerate(model.transitions()):
        changes = {(c, s): int(after[c][s][event] - y[c][s]) for c in y for s in y[c]}
        moved = {state: change for state, change in changes.items() if change}
        assert moved == {(channel, source): -1, (channel, target): 1}


def test_channels_start_independently_from_their_steady_state():
    model = HodgkinHuxley(area=2.0, v0=-50.0)
    _, y = jax.jit(jax.vmap(model.initial))(jax.random.split(KEY, 20_000))
    m, h = steady("m", -50.0), steady("h", -50.0)
    assert np.all(sum(y["na"].values()) == 120) and np.all(sum(y["k"].values()) == 36)
    for state, counts in y["na"].items():
        p = stats.binom.pmf(int(state[1]), 1, h) * stats.binom.pmf(int(state[4]), 3, m)
        assert_mean(counts, 120 * p)
        assert_mean((counts - 120 * p) ** 2, 120 * p * (1 - p))
    assert_mean((y["k"]["n2"] - y["k"]["n2"].mean()) * y["na"]["h0 m1"], 0)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.integers(1, 10**6), st.floats(0, 1), st.integers(0, 1000))
def test_the_starting_draw_is_the_binomial_quantile(total, p, seed):
    key = jax.random.key(seed)
    counts = jax.jit(multinomial)(key, np.int32(total), np.array([p, 1 - p]))
    uniform = float(jax.random.uniform(key, (2,))[0])
    below, through = stats.binom.cdf([counts[0] - 1, counts[0]], total, round(p, 15))
    assert below - 1e-8 <= uniform <= through + 1e-8
    assert counts.sum() == total


@pytest.mark.slow
def test_a_billion_channels_have_the_binomial_variance_in_float32(float32):
    draw = lambda key: multinomial(key, np.int32(10**9), jnp.array([0.25, 0.75]))
    counts = np.asarray(jax.jit(jax.vmap(draw))(jax.random.split(KEY, 1500)), float)
    assert np.all(counts.sum(1) == 10**9)
    assert_mean((counts[:, 0] - 0.25e9) ** 2, 0.25 * 0.75e9)


RING = [("A", "B"), ("B", "C"), ("C", "A"), ("B", "A"), ("C", "D"), ("D", "C")]


@jax.jit
def ring_at_rest(rates):
    scheme = KineticScheme(dict(zip(RING, rates, strict=True)), open=["B", "D"], instances=2)
    return Channel(scheme).steady_state(0.0)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.lists(st.floats(1e-3, 1e3), min_size=6, max_size=6))
def test_a_scheme_rests_in_the_null_space_of_its_generator(rates):
    generator = np.zeros((4, 4))
    for (source, target), rate in zip(RING, rates, strict=True):
        generator["ABCD".index(source), "ABCD".index(target)] = rate
    rest = linalg.null_space((generator - np.diag(generator.sum(1))).T, rcond=1e-14)[:, 0]
    expected = ((rest[1] + rest[3]) / rest.sum()) ** 2
    np.testing.assert_allclose(ring_at_rest(np.array(rates)), expected, rtol=1e-6, atol=1e-14)


def test_the_slope_of_a_schemes_steady_state_is_that_of_its_closed_form():
    edges = {("C", "O"): lambda v: jnp.exp(v), ("O", "C"): 2.0, ("O", "I"): 3.0, ("I", "O"): 1.0}
    slope = jax.jit(jax.grad(Channel(KineticScheme(edges, open="O")).steady_state))(0.0)
    np.testing.assert_allclose(slope, 2 / 36, rtol=1e-10)  # of 1 / (2 exp(-v) + 4)


def test_waveforms_add_up_and_their_edges_are_breakpoints():
    stimulus = [
        Step(1.0, 10.0),
        Pulse(2.0, 1.0, 100.0),
        Ramp(4.0, 2.0, 1.0, 3.0),
        Sampled([7.0, 8.0], [2.0, 4.0]),
        Sampled([9.0, 10.0], [5.0, 0.0], hold=True),
    ]
    clamp = VoltageClamp({"leak": LEAK}, holding=-60.0, stimulus=stimulus)
    expected = {0.5: -60, 1: -50, 2: 50, 3: -50, 5: -48, 6: -50, 7.5: -47, 9.5: -41, 11: -46}
    seen = jax.jit(jax.vmap(lambda t: clamp.observe(t, {}, {})))(np.array(list(expected)))
    np.testing.assert_allclose(seen["V"], list(expected.values()))
    np.testing.assert_allclose(seen["I"], 0.3 * (seen["V"] + 54))
    assert sorted(clamp.breakpoints().tolist()) == [1, 2, 3, 4, 6, 7, 8, 9, 10]


@pytest.mark.parametrize("conductance", [0.0, 1e-3, 0.3, 50.0])
def test_the_exact_flow_solves_the_equation_under_a_ramp(conductance):
    leak = Channel(conductance=conductance, reversal=-54.0)
    model = Membrane({"leak": leak}, capacitance=2.0, current=1.0, stimulus=Ramp(0.0, 10.0, 0, 5))
    slope = lambda t, v: (1 + t / 2 - conductance * (v + 54)) / 2
    solved = integrate.solve_ivp(slope, (1, 4), [-70.0], rtol=1e-12, atol=1e-12, method="DOP853")
    found = model.exact_flow(1.0, {"V": jnp.asarray(-70.0)}, {}, jnp.asarray(3.0))
    np.testing.assert_allclose(found["V"], solved.y[0, -1], rtol=1e-10)


def test_constants_reach_the_rates_that_name_them_and_are_parameters():
    gate = Gate(lambda v, calcium, k: k * calcium, 2.0)
    channel = Channel(gate, count=10, conductance=1.0, reversal=0.0, constants={"k": 3.0})
    model = Membrane({"sk": channel}, constants={"calcium": 0.5})
    y = {"sk": {"gate0": 4, "gate1": 6}}
    total = lambda **values: pj.with_parameters(model, **values).total_rate(0.0, {"V": 0.0}, y)
    assert total(closing=1.0) == 4 * 1.5 + 6
    assert jax.grad(lambda calcium: total(calcium=calcium))(0.5) == 4 * 3
    with pytest.raises(ValueError, match="`calcium`, which has no value"):
        channel.steady_state(0.0)


def test_the_two_channel_morris_lecar_has_the_published_rates_and_start():
    model = MorrisLecarTwoChannel()
    assert jax.tree.map(float, model.initial(KEY)) == (
        {"V": -50},
        {"ca": {"m0": 40, "m1": 0}, "k": {"n0": 20, "n1": 20}},
    )
    expected = []
    for phi, xi in ((0.4, (10 + 1.2) / 18), (0.04, (10 - 2) / 30)):
        expected += [phi * np.cosh(xi / 2) * (1 + s * np.tanh(xi)) / 2 for s in (1, -1)]
    x, y = {"V": 10.0}, {"ca": {"m0": 30, "m1": 10}, "k": {"n0": 35, "n1": 5}}
    np.testing.assert_allclose(model.rates(0.0, x, y), np.multiply(expected, [30, 10, 35, 5]))
    slope = (100 - 4.4 / 4 * (10 - 120) - 8 / 8 * (10 + 84) - 2 * (10 + 60)) / 20
    np.testing.assert_allclose(model.flow(0.0, x, y)["V"], slope)


@pytest.mark.parametrize("model", [HodgkinHuxley(), MorrisLecarTwoChannel()])
def test_the_deterministic_limit_has_no_events_and_observes_the_same_names(model):
    limit = pickle.loads(pickle.dumps(model.mean_field()))
    seen = lambda m: jax.eval_shape(lambda: m.observe(0.0, *m.initial(KEY)))
    assert seen(limit) == seen(model)
    assert limit.transitions() == []
    assert limit.units() == {"time": "ms", "V": "mV"}


def start_with(model, **counts):
    model.check_initial({"V": -50.0}, {"ca": {"m0": 40, "m1": 0}, "k": counts})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Gate(1.0), "`opening` and `closing`"),
        (lambda: Gate(1.0, 1.0, time_constant=1.0), "`opening` and `closing`"),
        (lambda: Gate(-1.0, 1.0), "positive"),
        (lambda: Gate("fast", 1.0), "function of V or a number"),
        (lambda: Gate(1.0, 1.0, instances=0), "instances"),
        (lambda: KineticScheme({("C", "O"): 1.0}, open="X"), "among the states C, O"),
        (lambda: KineticScheme({("C", "C"): 1.0}, open="C"), "leads nowhere"),
        (lambda: KineticScheme({"CO": 1.0}, open="O"), "pair of states"),
        (lambda: Channel([GATE]), "dict of them by name"),
        (lambda: Channel(GATE, count=2.5), "whole number"),
        (lambda: Channel(GATE, count=0), "positive"),
        (lambda: Channel(Gate(1.0, 1.0, instances=500), count=1), "501 states"),
        (lambda: Channel(factor=lambda v: jnp.ones(2) * v).steady_state(0.0), "one number"),
        (lambda: Membrane({"k": Channel(GATE)}), "needs a conductance and a reversal"),
        (lambda: Membrane([LEAK]), "dict of Channel"),
        (lambda: Membrane({"V": LEAK}), "names the voltage"),
        (lambda: Membrane({"leak": LEAK}, stimulus=3.0), "A constant goes in `current`"),
        (lambda: Membrane({"leak": LEAK}, capacitance=0.0), "capacitance"),
        (lambda: Pulse(0.0, -1.0, 1.0), "duration"),
        (lambda: Sampled([0.0, 0.0], [1.0, 2.0]), "must increase"),
        (lambda: Sampled([0.0, 1.0], [1.0]), "same length"),
        (lambda: Sampled([0.0, 1.0], [1.0, np.nan]), "finite"),
        (lambda: HodgkinHuxley(area=0.001), "channels"),
        (lambda: pj.with_parameters(HodgkinHuxley(), g_k=-1.0), "g_k"),
        (lambda: dataclasses.replace(LEAK, reversal=np.inf), "finite"),
        (lambda: start_with(MorrisLecarTwoChannel(), n0=1, n1=1), "add up to 40"),
        (lambda: start_with(MorrisLecarTwoChannel(), open=40), "initial `y` must be"),
    ],
)
def test_bad_arguments_are_refused_with_their_cause(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
