"""What the NeuroML reader cannot do, it refuses by element and id."""

import pytest

import pdmpjax as pj
from tests.neuroml_files import (
    CHANNEL,
    FIXTURES,
    WHOLE,
    changed,
    document,
    read,
    with_formula,
    write,
)

SCHEME = """<ionChannelKS id="c"><gateKS id="g" instances="1">
<closedState id="C"/><openState id="O"/>
<vHalfTransition from="C" to="O" vHalf="0mV" z="1" gamma="0.5" tau="3ms" tauMin="1ms"/>
</gateKS></ionChannelKS>"""
NERNST = '<channelDensityNernst id="x" ionChannel="kv" condDensity="1S_per_m2" {}/><specificC'
DIVIDED = '<property tag="numberInternalDivisions" value="5"/><member'


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("</segment>", '</segment><segment id="1"/>', '<segment id="1">.*id="soma".*compartment'),
        ("<member", DIVIDED, '<segmentGroup id="body">.*one compartment'),
        ("<specificC", NERNST.format('ion="k"'), 'Nernst id="x">.*needs ion="ca"'),
        ("<specificC", NERNST.format('ion="ca" erev="0mV"'), "attribute `erev`"),
        ("<specificC", '<channelDensityNonUniform id="x"/><specificC', 'id="x">.*not supported'),
        ("<resistivity", '<species id="na" ion="na"/><resistivity', '<species id="na">'),
        ("</network>", '<projection id="p"/></network>', '<projection id="p">.*not supported'),
        ("<pulseGenerator", "<spikeGenerator", '<spikeGenerator id="pulse"> is not supported'),
        ("</network>", '</network><network id="other"/>', '<network id="other"> is a second'),
        ("<notes>", '<gateFractional id="f"/><notes>', '<gateFractional id="f">.*from 1 to 4'),
        ('type="HHExpRate"', 'type="HHExpVariable"', 'line 5: <forwardRate.*id="n".*id="kv"'),
        ("<reverseRate", "<backwardRate", "<backwardRate.*not supported"),
        ('instances="2"', 'instances="2.5"', 'id="n".*whole number'),
        ('instances="2"', 'instances="1e9"', "limit of 100"),
        ('instances="2"', "", "needs the attribute `instances`"),
        ('scale="20mV"', 'scale="0mV"', "no finite rate"),
        ('scale="20mV"', 'scale="20"', "unit of voltage: mV, V"),
        ('scale="20mV"', 'scale="20ms"', "unit of voltage"),
        ('scale="20mV"', 'scale="2,5mV"', "not a number"),
        ('scale="20mV"', 'scale="1e999mV"', "too large"),
        ('scale="20mV"', 'scale="20mV" shift="1mV"', "attribute `shift`"),
        ('rate="2per_ms"', 'rate="-2per_ms"', "must not be negative"),
        ('ionChannel="kv"', 'ionChannel="kw"', 'id="k".*"kw", which is not defined'),
        ('id="leak"', 'id="k"', "repeats the id on line"),
        ("<cell", '<ionChannelHH id="kv"/><cell', "repeats the id"),
        ('"4 mS_per_cm2"', '"-4 mS_per_cm2"', 'id="k".*conductance'),
        ('erev="-80mV"', 'erev="-80mV" segmentGroup="axon"', "segmentGroup `axon`"),
        ('conductance="20pS"', "", r'counts=\{"k"'),
        ('conductance="20pS"', 'conductance="1e-9pS"', "channels, over"),
        ('target="pop[0]"', 'target="pop[1]"', "no cell of the network"),
        ('duration="0.02s"', 'duration="-1ms"', 'id="pulse".*duration'),
        ('<initMembPotential value="-60mV"/>', "", "needs one <initMembPotential>"),
        ('z="8" diameter="10"', 'z="8" diameter="-1"', "positive diameters"),
        ("<ionChannelHH", '<ionChannelHH type="ionChannelPassive"', "passive channel"),
        ("</cell>", "", "not well-formed"),
        ("</cell>", "<x:y/></cell>", "not well-formed"),
    ],
)
def test_a_cell_that_we_cannot_honour_is_refused(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, changed(WHOLE, old, new))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('to="O"', 'to="X"', "the state `X`"),
        ("<openState", "<closedState", "needs an <openState>"),
        ("<openState", '<closedState id="I"/><openState', 'id="I">.*by no transition'),
        ('<openState id="O"', '<openState id="O" relativeConductance="0.5"', "relativeCond"),
        ('instances="1"', 'instances="100"/><gateKS id="g"', "repeats the id"),
    ],
)
def test_a_broken_scheme_is_refused(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, changed(SCHEME, old, new))


def doubling(times):
    step = '<DerivedVariable name="a{0}" value="a{1} + a{1}"/>'
    steps = "".join(step.format(i + 1, i) for i in range(times))
    return (
        f'<DerivedVariable name="a0" value="V"/>{steps}<DerivedVariable name="x" value="a{times}"/>'
    )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("random(1)", "function `random`"),
        ("__import__('os')", "function `__import__`"),
        ("V.real", "has `.` where its end belongs"),
        ("2 * (V", r"its end where `\)` belongs"),
        ("2^V^2", "needs parentheses"),
        ("t", "reads `t`"),
        ("alpha", "reads `alpha`"),
        ("x + 1", "circle, x -> x"),
        ("(" * 5000 + "V" + ")" * 5000, "nested more than 100"),
        ("-" * 5000 + "V", "nested more than 100"),
        (doubling(60), "more than 20,000 terms"),
        ('<StateVariable name="x"/>', '<StateVariable name="x">.*not supported'),
        ('<DerivedVariable name="x" select="a/b"/>', "`select`"),
        ('<DerivedVariable name="y" value="1"/>', "must expose `x`"),
    ],
    ids=lambda text: text[:20],
)
def test_a_formula_that_we_cannot_honour_is_refused_with_its_type(tmp_path, formula, message):
    with pytest.raises(ValueError, match=message) as refusal:
        read(tmp_path, with_formula(formula))
    assert '<ComponentType name="own">' in str(refusal.value)


@pytest.mark.parametrize(
    ("base", "message"), [("own", "extends itself"), ("baseVoltageDepRate", "may extend")]
)
def test_a_type_must_extend_the_right_core_type(tmp_path, base, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, changed(with_formula("1"), "baseVoltageDepVariable", base))


@pytest.mark.parametrize(
    ("href", "message"),
    [
        ("https://example.invalid/k.nml", "remote file"),
        ("model.nml", "cycle of includes, model.nml -> model.nml"),
        ("other.nml", "cycle of includes, model.nml -> other.nml -> model.nml"),
        ("absent.nml", "there is no file"),
        (".", "there is no file"),
    ],
)
def test_a_bad_include_is_refused(tmp_path, href, message):
    write(tmp_path, '<include href="model.nml"/>', "other.nml")
    with pytest.raises(ValueError, match=message):
        read(tmp_path, f'<include href="{href}"/>{CHANNEL}')


def test_includes_have_limits_of_depth_and_number(tmp_path):
    for i in range(201):
        write(tmp_path, f'<include href="deep{i + 1}.nml"/>', f"deep{i}.nml")
        write(tmp_path, "", f"wide{i}.nml")
    with pytest.raises(ValueError, match="deeper than the limit of 20"):
        pj.io.read_neuroml(tmp_path / "deep0.nml")
    with pytest.raises(ValueError, match="limit of 200 files"):
        read(tmp_path, "".join(f'<include href="wide{i}.nml"/>' for i in range(201)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('<!DOCTYPE n [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]>' + document("&b;"), "DOCTYPE"),
        (document("<notes>" * 300 + "</notes>" * 300), "deeper than the limit"),
        (document(""), "no cell and no ion channel"),
        ("<sbml/>", "read_sbml"),
        ("", "empty"),
    ],
    ids=["entities", "nesting", "nothing", "sbml", "empty"],
)
def test_a_file_that_is_no_model_is_refused(tmp_path, text, message):
    (tmp_path / "bad.nml").write_text(text)
    with pytest.raises(ValueError, match=message):
        pj.io.read_neuroml(tmp_path / "bad.nml")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cell": "axon"}, "no cell `axon`. It has: soma"),
        ({"cell": "pop[4]"}, r"no cell pop\[4\]"),
        ({"channel": "na"}, "It has: kv, passive"),
        ({"cell": "soma", "channel": "kv"}, "not both"),
        ({"cell": 0}, "as a string"),
        ({"counts": {"kv": 5}}, "the ids are: k, leak"),
        ({"counts": {"k": 0}}, "positive"),
        ({"counts": 5}, "dict by id"),
        ({"temperature": 310.0}, "°C"),
        ({"calcium": -1.0}, "positive"),
    ],
)
def test_bad_options_are_refused(tmp_path, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        read(tmp_path, WHOLE, **options)


@pytest.mark.parametrize("other", ['<izhikevichCell id="x"/>', '<IF_curr_alpha id="x"/>'])
def test_a_cell_that_we_cannot_read_is_refused_only_if_it_may_be_the_model(tmp_path, other):
    with pytest.raises(ValueError, match=r'id="x">.*`cell=`'):
        read(tmp_path, CHANNEL + other)
    assert list(read(tmp_path, WHOLE + other).stimulus) == ["pulse"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (".gt. ceiling", ".gt. 2 * ceiling", "only keep a state within a bound"),
        ('variable="held"', 'variable="kept"', "`kept`, which is no StateVariable"),
        ("on * concentration - off", "t * concentration - off", 'id="store">.*reads `t`'),
        ('exposure="concentration"', 'exposure="other"', "exposes `concentration`"),
        ('id="ca2" ion="ca2"', 'id="ca2" ion="ca"', "second species"),
        ('decayConstant="10ms"', 'decayConstant="0ms"', "positive decayConstant"),
        ('Concentration="2e-4mM"', 'Concentration="-2e-4mM"', "negative concentration"),
        ('concentrationModel="shell"', 'concentrationModel="pas"', "concentrationModel of"),
        ('"800Mohm"', '"0ohm"', "positive simpleSeriesResistance"),
        ('period="12ms"', 'period="0ms"', 'id="s">.*period'),
        ('<DerivedVariable name="q"', '<StateVariable name="s"/><DerivedVariable name="q"', '"s"'),
    ],
)
def test_a_pool_gate_or_input_that_we_cannot_honour_is_refused(tmp_path, old, new, message):
    text = (FIXTURES / "two_pools.net.nml").read_text()
    (tmp_path / "cell.nml").write_text(changed(text, old, new))
    with pytest.raises(ValueError, match=message):
        pj.io.read_neuroml(tmp_path / "cell.nml")


def test_naming_the_model_leaves_out_what_it_does_not_use(tmp_path):
    body = WHOLE + '<expTwoSynapse id="synapse"/>'
    assert list(read(tmp_path, body, cell="soma").stimulus) == ["pulse"]
    branched = changed(body, "</segment>", '</segment><segment id="1"/>')
    assert list(read(tmp_path, branched, channel="kv").gates) == ["n"]


@pytest.mark.parametrize("root", ["neuroml", "morphml", "channelml"])
def test_a_file_of_version_1_is_said_to_be_one(tmp_path, root):
    file = tmp_path / "old.xml"
    file.write_text(f'<{root} xmlns="http://morphml.org/{root}/schema"><cells/></{root}>')
    with pytest.raises(ValueError, match=r"version 1 of NeuroML\. Convert it"):
        pj.io.read_neuroml(file)
