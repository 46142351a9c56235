"""A file's own `<ComponentType>`: its parameters, and its formulas written out."""

from collections.abc import Callable, Collection
from typing import NamedTuple

from .._formula import Formula, Name, call, substitute
from ._document import MAX_ANCESTORS, Document
from ._element import Element, by_name
from ._expression import parse
from ._kinetics import in_order

GATE_BASES = (
    *("baseGate", "gate", "gateHHInstantaneous", "gateHHrates", "gateHHtauInf"),
    *("gateHHratesTau", "gateHHratesInf", "gateHHratesTauInf"),
)
# What each core type exposes, and the parameters that it declares.
_HH = {"midpoint": "voltage", "scale": "voltage"}
_BASES: dict[str, tuple[str, dict[str, str]]] = {
    "baseVoltageDepRate": ("r", {}),
    "baseVoltageConcDepRate": ("r", {}),
    "baseHHRate": ("r", {"rate": "per_time", **_HH}),
    "baseVoltageDepVariable": ("x", {}),
    "baseVoltageConcDepVariable": ("x", {}),
    "baseHHVariable": ("x", {"rate": "none", **_HH}),
    "baseVoltageDepTime": ("t", {}),
    "baseVoltageConcDepTime": ("t", {}),
    "baseQ10Settings": ("q10", {}),
    "baseConductanceScaling": ("factor", {}),
    "baseConductanceScalingCaDependent": ("factor", {}),
    **dict.fromkeys(GATE_BASES, ("fcond", {"instances": "none"})),
}
_VALUES = ("Parameter", "Constant")
_FORMULAS = ("DerivedParameter", "DerivedVariable", "ConditionalDerivedVariable")


class Quantity(NamedTuple):
    """A value in the membrane's unit of its dimension."""

    value: float
    dimension: str


class Signature(NamedTuple):
    """What a type gets from its core type: parameters, other attributes, and kinds of dynamics."""

    parameters: dict[str, str]
    texts: tuple[str, ...] = ()
    dynamics: tuple[str, ...] = ()


class TypeDefinition(NamedTuple):
    """`written` replaces the derived variables in a formula by their own formulas."""

    quantities: dict[str, Quantity]
    written: Callable[[Formula], Formula]
    members: list[Element]


def instantiate(
    document: Document, element: Element, exposure: str, selectable: Collection[str] = ()
) -> tuple[Formula, dict[str, Quantity]]:
    """The formula, in SI, of an element of a custom type, and its parameters and constants."""
    fitting = [base for base, (exposed, _) in _BASES.items() if exposed == exposure]
    lineage, base = ancestry(document, element, fitting)
    if not lineage:
        raise element.unsupported("Its type may extend", fitting)
    signature = Signature(_BASES[base][1])
    quantities, written, members = definition(document, element, lineage, signature, selectable)
    derived = {each.text("name"): each for each in members if each.tag in _FORMULAS}
    exposing = [name for name, each in derived.items() if each.get("exposure") == exposure]
    with lineage[0].blamed():
        if len(exposing) > 1 or not (exposing or exposure in derived):
            raise ValueError(f"exactly one DerivedVariable must expose `{exposure}`")
        return written(Name((exposing or [exposure])[0])), quantities


def ancestry(
    document: Document, element: Element, bases: Collection[str]
) -> tuple[list[Element], str]:
    """The element's type and its ancestors in the file, and the core type that they extend."""
    lineage, name = [], element.kind
    while name in document.types and name not in _BASES:
        lineage.append(document.types[name])
        if len(lineage) > MAX_ANCESTORS:
            raise lineage[0].error(f"extends itself, or more than {MAX_ANCESTORS} types.")
        name = lineage[-1].text("extends")
    if name not in bases:
        raise element.unsupported("Its type may extend", bases)
    return lineage, name


def definition(
    document: Document,
    element: Element,
    lineage: list[Element],
    signature: Signature,
    selectable: Collection[str] = (),
) -> TypeDefinition:
    """A variable may `select` one of `selectable`, and then reads that path as a name."""
    members = _members(lineage, signature)
    declared = by_name([each for each in members if each.tag in _VALUES + _FORMULAS], "name")
    dimensions = signature.parameters | {
        name: each.get("dimension") or "none"
        for name, each in declared.items()
        if each.tag in _VALUES
    }
    fixed = by_name([each for each in members if each.tag == "Fixed"], "parameter")
    fixed |= {name: each for name, each in declared.items() if each.tag == "Constant"}
    texts = [each.text("name") for each in members if each.tag == "Text"]
    element.allow_attributes(*(set(dimensions) - set(fixed)), *texts, *signature.texts)
    quantities = {}
    for name, dimension in dimensions.items():
        source, attribute = (fixed[name], "value") if name in fixed else (element, name)
        quantities[name] = Quantity(document.units.read(source, attribute, dimension), dimension)
    formulas = {
        name: Name(each.text("select")) if each.get("select") in selectable else formula_of(each)
        for name, each in declared.items()
        if each.tag in _FORMULAS
    }
    return TypeDefinition(quantities, lambda formula: _written_out(formula, formulas), members)


def _members(lineage: list[Element], signature: Signature) -> list[Element]:
    members, dynamics = [], []
    for ancestor in lineage:
        ancestor.allow_children(
            *_VALUES,
            *("Fixed", "DerivedParameter", "Requirement", "Exposure", "Text", "Child", "Dynamics"),
        )
        members += ancestor.children()
        dynamics += ancestor.children("Dynamics")
    # With states, a type's dynamics replace those of its ancestors.
    for each in dynamics[:1] if signature.dynamics else dynamics:
        each.allow_children("DerivedVariable", "ConditionalDerivedVariable", *signature.dynamics)
        members += each.children()
    return members


def _written_out(formula: Formula, derived: dict[str, Formula]) -> Formula:
    """One formula, since `evaluate` keeps NaN out of gradients only for what is inside a case."""
    formulas = derived | {"": formula}
    written: dict[str, Formula] = {}
    for name in in_order(formulas, ""):
        written[name] = substitute(formulas[name], written)
    return written[""]


def formula_of(element: Element) -> Formula:
    if element.get("select"):
        raise element.error("uses `select`, which is not supported: give it a `value`.")
    with element.blamed():
        if element.tag != "ConditionalDerivedVariable":
            return parse(element.text("value"))
        element.allow_children("Case")
        pieces, otherwise = [], []
        for case in element.children():
            case.allow_attributes("condition", "value")
            if condition := case.get("condition"):
                pieces += [parse(case.text("value")), parse(condition)]
            else:
                otherwise.append(parse(case.text("value")))
        if len(otherwise) > 1:
            raise ValueError("only one Case may have no condition")
        return call("piecewise", *pieces, *otherwise)
