"""The rates, variables, time courses and scalings of one channel, and their parameters."""

from collections.abc import Collection

from .._formula import Call, Formula, Name, Number, call, names, substitute
from ._component_type import Quantity, instantiate
from ._document import Document
from ._element import Element
from ._expression import parse
from ._kinetics import SHAPES, Definition, Kinetics, Standard, kinetics
from ._units import ZERO_CELSIUS, in_si

# Compile time grows with the terms of all a channel's formulas, so a file cannot have any number.
MAX_TERMS = 50_000

DIMENSIONS = {"r": "per_time", "t": "time"}
_STANDARD = {
    (f"HH{shape}{suffix}", exposure): shape
    for shape in SHAPES
    for suffix, exposure in (("Rate", "r"), ("Variable", "x"))
}
_Q10 = (
    "q10Factor ^ ((temperature - experimentalTemp) / 10)",
    {"q10Factor": "none", "experimentalTemp": "temperature"},
)
# For each core type and what it exposes: its formula, and the dimensions of its parameters.
_CORE = {
    ("fixedTimeCourse", "t"): ("tau", {"tau": "time"}),
    ("q10Fixed", "q10"): ("fixedQ10", {"fixedQ10": "none"}),
    ("q10ExpTemp", "q10"): _Q10,
    ("q10ConductanceScaling", "factor"): _Q10,
}
_POSITIVE = {"tau", "fixedQ10", "q10Factor"}


def to_si(formula: Formula, dimension: str) -> Formula:
    return formula if in_si(dimension) == 1 else call("times", formula, in_si(dimension))


# What a custom formula may read from around it: everywhere, and where its gate defines it.
SURROUNDINGS = {
    "v": to_si(Name("v"), "voltage"),
    "vShift": to_si(Name("vShift"), "voltage"),
    "caConc": to_si(Name("calcium"), "concentration"),
    "caConcExt": to_si(Name("calcium_outside"), "concentration"),
    "caConc2": to_si(Name("calcium2"), "concentration"),
    "caConcExt2": to_si(Name("calcium2_outside"), "concentration"),
    "temperature": call("plus", Name("temperature"), ZERO_CELSIUS),
}
_OF_GATE = {
    "alpha": to_si(Name("alpha"), "per_time"),
    "beta": to_si(Name("beta"), "per_time"),
    "rateScale": Name("rateScale"),
    "inf": Name("inf"),
    "tau": to_si(Name("tau"), "time"),
}


def meanings_of(
    formula: Formula, quantities: dict[str, Quantity], prefix: str
) -> tuple[dict[str, Formula], dict[str, float]]:
    """What the quantities in a formula stand for, in SI, and the parameters that they become."""
    meanings, constants = {}, {}
    for name in sorted(names(formula) & set(quantities)):
        value, dimension = quantities[name]
        # A name in _SCALE is by convention a unit, and no parameter of the model.
        if name.endswith("_SCALE") or name == "instances":
            meanings[name] = Number(value * in_si(dimension))
        else:
            constants[f"{prefix}.{name}"] = value
            meanings[name] = to_si(Name(f"{prefix}.{name}"), dimension)
    return meanings, constants


class Components:
    """Reads the parts of one channel, and collects their parameters as the channel's constants."""

    def __init__(self, document: Document) -> None:
        self.document = document
        self.constants: dict[str, float] = {}
        self.inputs: set[str] = set()
        self._terms = 0

    def read(
        self, element: Element, exposure: str, prefix: str, of_gate: Collection[str] = ()
    ) -> Definition:
        """What an element exposes. Its parameters are named `prefix.NAME`."""
        element.allow_children()
        key = (element.kind, exposure)
        if element.kind in self.document.types:
            return self.custom(element, exposure, prefix, {n: _OF_GATE[n] for n in of_gate})
        if key in _STANDARD:
            rate = DIMENSIONS.get(exposure, "none")
            dimensions = {"rate": rate, "midpoint": "voltage", "scale": "voltage"}
            parameters = self.parameters(element, prefix, dimensions)
            return Standard(_STANDARD[key], tuple(each.name for each in parameters.values()))
        if key in _CORE:
            text, dimensions = _CORE[key]
            # The schema gives every q10Settings the attributes of both types.
            others = (*_Q10[1], "fixedQ10") if exposure == "q10" else ()
            return substitute(parse(text), self.parameters(element, prefix, dimensions, *others))
        core = [kind for kind, exposed in (*_STANDARD, *_CORE) if exposed == exposure]
        raise element.unsupported("Its type may be a ComponentType in the file, or", core)

    def parameters(
        self, element: Element, prefix: str, dimensions: dict[str, str], *others: str
    ) -> dict[str, Name]:
        """Read a core type's parameters, and give the full name of each."""
        element.allow_attributes(*dimensions, *others)
        units = self.document.units
        for name, dimension in dimensions.items():
            is_heat = dimension == "temperature"
            value = (
                units.celsius(element, name) if is_heat else units.read(element, name, dimension)
            )
            if (name == "scale" and value == 0) or (name in _POSITIVE and value <= 0):
                raise element.error(
                    f'has {name}="{element.get(name)}", which gives no finite rate.'
                )
            if name in ("rate", "tauMin") and value < 0:
                raise element.error(
                    f'has {name}="{element.get(name)}", which must not be negative.'
                )
            self.constants[f"{prefix}.{name}"] = value
        return {name: Name(f"{prefix}.{name}") for name in dimensions}

    def function(self, definitions: dict[str, Definition], goal: str) -> Kinetics:
        function = kinetics(definitions, goal)
        self.inputs |= function.inputs()
        self._count(sum(step.size for _, step in function.steps if isinstance(step, Call)))
        return function

    def custom(
        self, element: Element, exposure: str, prefix: str, offered: dict[str, Formula]
    ) -> Formula:
        """LEMS works in SI, and so must we: a formula's dimensions need not be consistent."""
        formula, quantities = instantiate(self.document, element, exposure, offered)
        self._count(formula.size if isinstance(formula, Call) else 1)
        meanings = SURROUNDINGS | offered
        read = names(formula)
        if unknown := sorted(read - set(quantities) - set(meanings)):
            raise self.document.types[element.kind].error(
                f"reads `{unknown[0]}`, which it does not define. From outside, the "
                f"<{element.tag}> on line {element.node.sourceline} has: {', '.join(meanings)}."
            )
        own, constants = meanings_of(formula, quantities, prefix)
        self.constants |= constants
        meanings |= own
        with element.blamed():
            scale = 1 / in_si(DIMENSIONS.get(exposure, "none"))
            return call("times", substitute(formula, meanings), scale)

    def _count(self, terms: int) -> None:
        self._terms += terms
        if self._terms > MAX_TERMS:
            raise ValueError(f"the channel's formulas pass the limit of {MAX_TERMS:,} terms")
