"""Whatever is unsupported or wrong in an SBML file is refused by element and id."""

import pytest

import pdmpjax as pj
from tests import sbml_text as s

BASE = (s.species("X", 10), s.parameter("k", 0.5), s.reaction("decay", {"X": 1}, {}, "k * X"))
FREE = (s.parameter("p", 1, constant=False), s.parameter("q", 1, constant=False))
DELAY = (
    '<apply><csymbol definitionURL="http://www.sbml.org/sbml/symbols/delay">max</csymbol>'
    "<ci>X</ci><cn>1</cn></apply>"
)


def law(formula, **attributes):
    return s.reaction("r", {"X": 1}, {}, formula, **attributes)


def doubling(n):
    """Each function calls the last twice, so the n-th has 2^n terms."""
    calls = [s.function(f"f{i + 1}", f"lambda(x, f{i}(x) * f{i}(x))") for i in range(n)]
    return [s.function("f0", "lambda(x, x)"), *calls]


REFUSED = {
    "<algebraicRule>.*not supported": [s.rule("algebraic", None, "X - k")],
    "<constraint>.*not supported": [("Constraints", s.tag("constraint", s.math("X > 0")))],
    "<kineticLaw> of <reaction> `r`.*`delay`": [law(DELAY)],
    "<reaction> `r`.*fast": [law("k", fast=True)],
    "<reaction> `r`.*no <kineticLaw>": [law(None)],
    "<reaction> `r`.*cannot be a propensity.*split_rev": [law("X - k", reversible=True)],
    "<reaction> `r`.*multiplies differences": [law("(X - k) * (k - X)", reversible=True)],
    "<reaction> `r`.*whole number, not 0.5": [s.reaction("r", {"X": 0.5}, {}, "k")],
    "<reaction> `r`.*no `stoichiometry`": [s.reaction("r", {"X": None}, {}, "k")],
    "<reaction> `r`.*no <species> `Y`": [s.reaction("r", {"Y": 1}, {}, "k")],
    "<reaction> `r`.*uses `Y`": [law("Y")],
    "<reaction> `r`.*calls `f`": [law("f(X)")],
    "<reaction> `r`.*takes 1 argument": [s.function("f", "lambda(x, x)"), law("f(X, k)")],
    "<reaction> `r`.*`1,5`": [law("<cn>1,5</cn>")],
    "<reaction> `r`.*`1.5`, not a decimal integer": [law("<cn type='integer'>1.5</cn>")],
    "<reaction> `r`.*`101`": [law("<cn type='integer' base='2'>101</cn>")],
    "<reaction> `r`.*20,000 terms": [law(f"<apply><plus/>{'<ci>k</ci>' * 300_000}</apply>")],
    "<reaction> `r`.*100 deep": [law("<apply><exp/>" * 150 + "<cn>1</cn>" + "</apply>" * 150)],
    "<reaction> `decay`.*set by a rule": [s.rule("rate", "X", "1")],
    "<localParameter> `a` of <kineticLaw> of <reaction> `r`": [law("a", local={"a": None})],
    "<species> `Y`.*conversionFactor `c`": [
        s.species("Y", 1, conversionFactor="c"),
        s.reaction("r", {"Y": 1}, {}, "Y"),
    ],
    "<species> `Y`.*`initialAmount`": [s.species("Y")],
    "<species> `Y`.*no <compartment> `c`": [s.species("Y", 1, compartment="c")],
    "<species> `Y`.*starts at 0.001": [s.species("Y", 0.001), s.reaction("r", {"Y": 1}, {}, "Y")],
    "<parameter> `u`.*`value`": [s.parameter("u"), law("u")],
    "<parameter> `X`.*already used": [s.parameter("X", 1)],
    "<assignmentRule> for `k`.*is constant": [s.rule("assignment", "k", "1")],
    "<assignmentRule> for `z`.*there is no": [s.rule("assignment", "z", "1")],
    "<assignmentRule> for `[pq]`.*in terms of itself": [
        s.rule("assignment", "p", "q"),
        s.rule("assignment", "q", "p"),
    ],
    "<rateRule> for `p`.*already set": [s.rule("assignment", "p", "1"), s.rule("rate", "p", "1")],
    "<eventAssignment> for `p` of <event> `e`": [
        s.rule("assignment", "p", "1"),
        s.event("e", "X < 1", {"p": "2"}),
    ],
    "<functionDefinition> `f`.*itself": [s.function("f", "lambda(x, f(x))")],
    "<functionDefinition> `f`.*`k`, which is not": [s.function("f", "lambda(x, k * x)")],
    "<functionDefinition> `f14`.*terms": doubling(60),
    "<trigger> of <event> `e`.*equality": [s.event("e", "sin(time) == 1", {"X": "1"})],
    "`e` tests `p` for equality": [s.rule("rate", "p", "1"), s.event("e", "p == 2", {"X": "1"})],
    "not valid SBML": [("Rules", "<magicRule/>")],
}


def refuse(folder, text, message, **options):
    with pytest.raises(ValueError, match=rf"model\.xml.*{message}"):
        pj.io.read_sbml(s.saved(folder, text), **options)


@pytest.mark.parametrize("message", REFUSED)
def test_an_element_is_refused_by_name(tmp_path, message):
    refuse(tmp_path, s.document(*BASE, *FREE, *REFUSED[message]), message)


def test_a_required_package_is_refused_and_a_layout_is_not(tmp_path):
    def using(name, required):
        uri = f"http://www.sbml.org/sbml/level3/version1/{name}/version1"
        return s.document(*BASE, sbml=f'xmlns:{name}="{uri}" {name}:required="{required}"')

    refuse(tmp_path, using("qual", "true"), "package `qual`")
    refuse(tmp_path, using("unheard", "true"), "unheard")
    assert pj.io.read_sbml(s.saved(tmp_path, using("layout", "false"))).event_names() == ("decay",)


def test_a_stoichiometry_that_changes_is_no_jump_at_either_level(tmp_path):
    text = s.document(*BASE, *FREE, s.rule("rate", "p", "1"), s.rule("assignment", "n", "p"))
    text = text.replace('stoichiometry="1" constant="true"', 'id="n" constant="false"')
    for each in (text, s.converted(text, 2, 4)):
        refuse(tmp_path, each, "<reaction> `decay`.*changes with `p`")


def test_a_rate_that_needs_itself_is_refused(tmp_path):
    text = s.document(*FREE, s.rule("rate", "p", "rateOf(p)"), version=2)
    refuse(tmp_path, text, "<parameter> `p`.*in terms of itself")


def test_other_documents_are_refused(tmp_path):
    refuse(tmp_path, "<neuroml/>", "not SBML.*<neuroml>")
    refuse(tmp_path, s.document(), "no species")
    refuse(tmp_path, s.document(*BASE), "`flow` names `grow`.*decay", flow=["grow"])
    refuse(tmp_path, s.document(*BASE), "`observe` names `.k.`", observe=["X", "[k]"])
    refuse(tmp_path, s.document(*BASE), "`X` is measured in neither", molecules="units")


@pytest.mark.parametrize("option", ["molecules", "abundant", "t1"])
@pytest.mark.parametrize("value", [0, -1, float("nan"), float("inf"), "many"])
def test_a_bad_option_is_refused_before_the_file_is_opened(option, value):
    with pytest.raises((TypeError, ValueError), match=option):
        pj.io.read_sbml("absent.xml", **{option: value})


def test_a_value_that_float32_cannot_hold_is_refused(tmp_path, float32):
    refuse(tmp_path, s.document(*BASE, s.parameter("u", 1e-60)), "<parameter> `u`.*float64")
