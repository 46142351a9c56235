"""What the elements of NeuroML mean, on small files of our own."""

import codecs
import math
import warnings

import equinox as eqx
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import pdmpjax as pj
from pdmpjax.io._formula import evaluate
from pdmpjax.io._neuroml._expression import parse
from tests.neuroml_files import (
    CELL,
    CHANNEL,
    NETWORK,
    RATES,
    WHOLE,
    changed,
    document,
    read,
    with_formula,
    write,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

AREA = math.pi * 10 * 10
ALPHA, BETA = 2 * math.exp(1), 0.5 * expit(-1)  # of RATES, at -20 mV


def rates_at(channel, voltage):
    """The rate of each transition of one channel, by its states."""
    clamp = channel.under_voltage_step(voltage=voltage)
    edges = [edge[1:] for edge in clamp.transitions()]
    ones = {state: 1 for edge in edges for state in edge}
    return dict(zip(edges, clamp.rates(0.0, {}, {"channel": ones}).tolist(), strict=True))


def test_a_cell_is_read_in_picofarads_nanosiemens_and_picoamperes(tmp_path):
    assert pj.parameters(read(tmp_path, WHOLE)) == pytest.approx(
        {
            "capacitance": 0.009 * AREA,
            "v0": -60,
            "current": 0,
            "stimulus.pulse.start": 5,
            "stimulus.pulse.duration": 20,
            "stimulus.pulse.amplitude": 80,
            "channels.leak.conductance": 0.001 * AREA,
            "channels.leak.reversal": -50,
            "channels.k.conductance": 0.04 * AREA,
            "channels.k.reversal": -80,
            "channels.k.count": round(0.04 * AREA / 0.02),
            "channels.k.constants.n.forwardRate.rate": 2,
            "channels.k.constants.n.forwardRate.midpoint": -40,
            "channels.k.constants.n.forwardRate.scale": 20,
            "channels.k.constants.n.reverseRate.rate": 0.5,
            "channels.k.constants.n.reverseRate.midpoint": -30,
            "channels.k.constants.n.reverseRate.scale": -10,
        }
    )


@pytest.mark.parametrize(
    ("distal", "area"),
    [
        ('y="0" z="0" diameter="10"', 4 * math.pi * 5**2),
        ('y="4" z="0" diameter="4"', math.pi * (5 + 2) * 5),
    ],
)
def test_a_segment_is_a_sphere_or_a_truncated_cone(tmp_path, distal, area):
    with warnings.catch_warnings(action="ignore"):
        model = read(tmp_path, changed(WHOLE, 'y="6" z="8" diameter="10"', distal))
    assert model.capacitance == pytest.approx(0.009 * area)


@pytest.mark.parametrize(("group", "there"), [("whole", True), ("all", True), ("dendrites", False)])
def test_a_density_counts_where_its_group_holds_the_segment(tmp_path, group, there):
    model = read(tmp_path, changed(WHOLE, 'erev="-80mV"', f'erev="-80mV" segmentGroup="{group}"'))
    assert ("k" in model.channels) == there


def test_counts_change_the_noise_and_not_the_conductance(tmp_path):
    few, none = (read(tmp_path, WHOLE, counts={"k": n}).channels["k"] for n in (7, None))
    assert (few.count, none.count) == (7, None)
    assert few.conductance == none.conductance == pytest.approx(0.04 * AREA)


def test_parameters_are_set_and_differentiated_by_name(tmp_path):
    channel = read(tmp_path, CHANNEL)
    at = lambda rate: pj.with_parameters(channel, **{"forwardRate.rate": rate}).steady_state(-20.0)
    n = ALPHA / (ALPHA + BETA)
    np.testing.assert_allclose(jax.value_and_grad(at)(2.0), (n**2, n**2 * (1 - n)))


TAU = '<timeCourse type="fixedTimeCourse" tau="4ms"/>'
INF = '<steadyState type="HHExpVariable" rate="0.25" midpoint="-20mV" scale="9mV"/>'
Q10 = """<q10Settings type="q10Fixed" fixedQ10="2"/>
<q10Settings type="q10ExpTemp" q10Factor="3" experimentalTemp="290.15K"/>"""
FROM_RATES = """<ComponentType name="slow" extends="baseVoltageDepTime">
<Requirement name="alpha" dimension="per_time"/><Requirement name="beta" dimension="per_time"/>
<Dynamics><DerivedVariable name="t" exposure="t" value="5 / (alpha + beta)"/></Dynamics>
</ComponentType>"""


@pytest.mark.parametrize(
    ("kind", "parts", "inf", "tau"),
    [
        ("gateHHrates", RATES, ALPHA / (ALPHA + BETA), 1 / (ALPHA + BETA)),
        ("gateHHtauInf", TAU + INF, 0.25, 4),
        ("gateHHratesTau", RATES + TAU, ALPHA / (ALPHA + BETA), 4),
        ("gateHHratesInf", RATES + INF, 0.25, 1 / (ALPHA + BETA)),
        ("gateHHratesTauInf", RATES + INF + '<timeCourse type="slow"/>', 0.25, 5 / (ALPHA + BETA)),
    ],
    ids=lambda value: value if str(value).startswith("gate") else "",
)
def test_each_kind_of_gate_moves_at_inf_over_tau_times_its_q10(tmp_path, kind, parts, inf, tau):
    gate = f'<gate id="g" type="{kind}" instances="1">{Q10}{parts}</gate>'
    channel = read(tmp_path, f'<ionChannel id="c">{gate}</ionChannel>{FROM_RATES}', temperature=37)
    expected = {("g0", "g1"): 18 * inf / tau, ("g1", "g0"): 18 * (1 - inf) / tau}
    assert rates_at(channel, -20.0) == pytest.approx(expected)


def test_transitions_between_two_states_add_and_a_scheme_leaves_q10_alone(tmp_path):
    rate = '<rate type="HHExpRate" rate="7per_ms" midpoint="0mV" scale="1mV"/>'
    body = f"""<ionChannelKS id="c"><gateKS id="g" instances="1">
    <q10Settings type="q10Fixed" fixedQ10="2"/><closedState id="C"/><openState id="O"/>
    <reverseTransition from="C" to="O">{rate}</reverseTransition>
    <vHalfTransition from="C" to="O" vHalf="0mV" z="1" gamma="0.5" tau="3ms" tauMin="1ms"/>
    </gateKS></ionChannelKS>"""
    with pytest.warns(UserWarning, match="q10Settings that change nothing"):
        channel = read(tmp_path, body)
    assert rates_at(channel, 0.0) == pytest.approx({("C", "O"): 0.25, ("O", "C"): 7.25})


def test_the_temperature_is_the_users_or_the_networks_or_a_default_with_a_warning(tmp_path):
    scaling = '<q10ConductanceScaling q10Factor="2" experimentalTemp="20degC"/><notes>'
    body = changed(WHOLE, "<notes>", scaling)
    warm = changed(body, 'id="net"', 'id="net" type="networkWithTemperature" temperature="30degC"')
    assert read(tmp_path, warm).constants == {"temperature": 30}
    assert read(tmp_path, warm, temperature=12.0).constants == {"temperature": 12}
    with pytest.warns(UserWarning, match="6.3 °C unless you set `temperature`"):
        assert read(tmp_path, body).constants == {"temperature": 6.3}
    with pytest.warns(UserWarning, match="No rate of `soma` depends on the temperature"):
        read(tmp_path, WHOLE, temperature=30.0)
    channel = read(tmp_path, body, channel="kv", temperature=40.0)
    assert channel.steady_state(-20.0) == pytest.approx(4 * (ALPHA / (ALPHA + BETA)) ** 2)


def test_a_given_calcium_stands_in_for_the_pool(tmp_path):
    species = '<species id="ca" ion="ca" concentrationModel="pool"/><resistivity'
    body = changed(WHOLE, "<resistivity", species) + '<decayingPoolConcentrationModel id="pool"/>'
    body = changed(body, 'ionChannel="passive"', 'ionChannel="custom"') + with_formula("caConc")
    model = read(tmp_path, body, calcium=0.25).mean_field()
    assert model.observe(0.0, *model.initial(None))["open_leak"] == 0.25


def test_a_density_shifts_the_voltage_of_formulas_that_ask(tmp_path):
    old = '<channelDensity id="leak" ionChannel="passive"'
    body = changed(WHOLE, old, '<channelDensityVShift vShift="-70mV" id="leak" ionChannel="custom"')
    model = read(tmp_path, body + with_formula("(v - vShift) / VOLT_SCALE"))
    assert model.channels["leak"].steady_state(-69.5) == pytest.approx(0.5)


def test_each_cell_of_a_network_gets_its_own_inputs(tmp_path):
    more = """<inputList id="list" component="ramp" population="pop">
    <inputW id="0" target="../pop/2/soma" weight="2"/><input id="1" target="../pop/2/soma"/>
    </inputList></network>
    <rampGenerator id="ramp" delay="1ms" duration="2ms" startAmplitude="3pA"
     finishAmplitude="4pA" baselineAmplitude="5pA"/>"""
    body = changed(changed(WHOLE, "</network>", more), 'size="1"', 'size="3"')
    with pytest.warns(UserWarning, match="holds 3 cells"):
        assert list(read(tmp_path, body).stimulus) == ["pulse"]
    assert read(tmp_path, body, cell="pop[1]").stimulus is None
    ramps = {"ramp": pj.models.Ramp(1, 2, 6, 8, 10), "ramp_2": pj.models.Ramp(1, 2, 3, 4, 5)}
    assert read(tmp_path, body, cell="pop[2]").stimulus == ramps


def test_a_channel_is_read_alone_by_its_id(tmp_path):
    for options in ({"channel": "kv"}, {"cell": "kv"}):
        channel = read(tmp_path, WHOLE, counts={"kv": 50}, **options)
        assert (channel.count, channel.conductance) == (50, 1.0)


def test_includes_are_relative_and_read_once_and_core_types_need_no_file(tmp_path):
    write(tmp_path, CHANNEL, "parts/Channels.xml")
    write(tmp_path, '<include href="Channels.xml"/>' + CELL, "parts/cell.nml")
    includes = r"""<include href="parts\cell.nml"/><include href="parts/../parts/Channels.xml"/>
    <include href="NeuroML2CoreTypes/Cells.xml"/>"""
    assert eqx.tree_equal(read(tmp_path, includes + NETWORK), read(tmp_path, WHOLE))


@pytest.mark.parametrize(
    ("declared", "encoding", "mark", "line_end"),
    [
        ("UTF-8", "utf-8", codecs.BOM_UTF8, "\n"),
        ("UTF-16", "utf-16", b"", "\r\n"),
        ("UTF-8", "utf-16-be", codecs.BOM_UTF16_BE, "\n"),
        ("ISO-8859-1", "latin-1", b"", "\n"),
        ("UTF-8", "latin-1", b"", "\r\n"),
    ],
)
def test_every_way_of_saving_reads_the_same(tmp_path, declared, encoding, mark, line_end):
    text = f'<?xml version="1.0" encoding="{declared}"?>\n{document(WHOLE)}'
    path = tmp_path / "saved.nml"
    path.write_bytes(mark + text.replace("\n", line_end).encode(encoding))
    assert eqx.tree_equal(pj.io.read_neuroml(path), read(tmp_path, WHOLE))


def test_a_custom_type_inherits_and_takes_parameters_in_any_unit(tmp_path):
    body = with_formula(
        "gain * (v - half) * twice",
        '<Parameter name="half" dimension="voltage"/>'
        '<Parameter name="gain" dimension="per_voltage"/>'
        '<DerivedParameter name="twice" value="2"/>',
        'half="-3 cV"',
    )
    body = changed(body, 'type="own"', 'type="heir"')
    body += """<Unit symbol="cV" dimension="voltage" power="-2"/>
    <ComponentType name="heir" extends="own"><Fixed parameter="gain" value="10 per_V"/>
    </ComponentType>"""
    channel = read(tmp_path, body)
    assert channel.constants == {"g.steadyState.half": -30, "g.steadyState.gain": 0.01}
    assert channel.steady_state(-20.0) == pytest.approx(0.2)


def test_a_case_that_is_not_taken_puts_no_nan_in_the_gradient(tmp_path):
    cases = """<DerivedVariable name="root" value="sqrt(V)"/>
    <ConditionalDerivedVariable name="x" exposure="x">
    <Case value="-V / 4"/><Case condition="V .gt. 0" value="root"/></ConditionalDerivedVariable>"""
    at = jax.vmap(jax.value_and_grad(read(tmp_path, with_formula(cases)).steady_state))
    np.testing.assert_allclose(jax.jit(at)(np.array([-2.0, 0.25])), [[0.5, 0.5], [-0.25, 1]])


def test_a_files_zero_over_zero_keeps_its_value_and_slope(tmp_path):
    channel = read(tmp_path, with_formula("(V + 55) / (-1 + exp((V + 55) / 10))"))
    at = jax.jit(jax.vmap(jax.value_and_grad(channel.steady_state)))
    np.testing.assert_allclose(at(-55 + np.array([0, 1e-12])), [[10, 10], [-0.5, -0.5]], rtol=1e-5)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 - 2 - 3", -4),
        ("8 / 4 / 2 * 3", 3),
        ("-3^2", -9),
        ("2^-1 * 6", 3),
        ("2 * -3 + +1", -5),
        ("exp (-1 *(4/2)^2)", math.exp(-4)),
        ("log(exp(2))^2 + ln(1)", 4),
        ("1.e1 + .5 + 2E-1", 10.7),
        ("1.lt.2 .or. 1 .gt. 2 .and. 3 .eq. 4", 1),
        ("H(2) + ceil(0.5) + abs(-1)", 3),
    ],
)
def test_expressions_follow_the_usual_precedence(text, value):
    assert evaluate(parse(text), {}) == pytest.approx(value)


TOKENS = ["x", "1", "2.5e", ".", "(", ")", "+", "-", "*", "/", "^", ".gt.", "exp", " ", "é", ","]


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.lists(st.sampled_from(TOKENS), max_size=8).map("".join))
def test_any_text_is_parsed_as_it_is_in_parentheses_or_refused(text):
    try:
        formula = parse(text)
    except ValueError as error:
        assert str(error).startswith(("the formula", "the function", "a^b^c"))
    else:
        assert parse(f"({text})") == formula
