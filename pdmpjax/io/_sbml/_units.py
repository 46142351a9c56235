"""The names of a model's units. No value is ever converted."""

from ..._extras import require
from ._refusals import Element

COUNTS = ("item", "dimensionless")
_DEFAULTS = {"substance": "mole", "time": "second"}


def declared_units(model: Element) -> dict[str, str]:
    """The units that the file states for its species' amounts and for `time`."""
    # Before Level 3 there are defaults, which a file may redefine under these names.
    default = lambda name: name if model.getLevel() < 3 else ""
    substance = model.getSubstanceUnits() or default("substance")
    units = {"time": model.getTimeUnits() or default("time")}
    for species in model.getListOfSpecies():
        units[species.getId()] = species.getSubstanceUnits() or substance
    return {name: _spelled(model, unit) for name, unit in units.items() if unit}


def _spelled(model: Element, unit: str) -> str:
    definition = model.getUnitDefinition(unit)
    if definition is None:
        return _DEFAULTS.get(unit, unit) if model.getLevel() < 3 else unit
    return " ".join(map(_factor, definition.getListOfUnits()))


def _factor(unit: Element) -> str:
    kind = require("libsbml", extra="sbml").UnitKind_toString(unit.getKind())
    size, exponent = (
        unit.getMultiplier() * float(f"1e{unit.getScale()}"),
        unit.getExponentAsDouble(),
    )
    scaled = kind if size == 1 else f"{size:g} {kind}"
    return scaled if exponent == 1 else f"({scaled})^{exponent:g}"
