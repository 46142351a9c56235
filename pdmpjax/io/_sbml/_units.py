"""A model's units: their names, and the number of molecules in a unit of amount."""

from collections.abc import Iterable

from ..._extras import require
from ._refusals import Element

COUNTS = ("item", "dimensionless")
AVOGADRO = 6.02214076e23

_MOLECULES = {"mole": AVOGADRO, "avogadro": AVOGADRO, "item": 1.0, "dimensionless": 1.0}
# Before Level 3 there are defaults, which a file may redefine under these names.
_DEFAULTS = {"substance": "mole", "time": "second", "volume": "litre"}


def declared_units(model: Element, observed: Iterable[str]) -> dict[str, str]:
    """The units that the file states for `time`, and for the species among these names."""
    units = {"time": _spelled(model, model.getTimeUnits() or _default(model, "time"))}
    for name in observed:
        if species := model.getSpecies(name.strip("[]")):
            units[name] = unit = _spelled(model, _substance(model, species))
            if name != species.getId():
                size = _spelled(model, _size(model, model.getCompartment(species.getCompartment())))
                units[name] = (
                    unit and size and f"{unit} / {size if size.isalpha() else f'({size})'}"
                )
    return {name: unit for name, unit in units.items() if unit}


def molecules_in_unit(model: Element, species: Element) -> float | None:
    """None unless the species' amount is in a multiple of moles or items."""
    unit = _substance(model, species)
    if (definition := model.getUnitDefinition(unit)) is None:
        return _MOLECULES.get(_spelled(model, unit))
    factors = list(definition.getListOfUnits())
    if len(factors) != 1 or factors[0].getExponentAsDouble() != 1:
        return None
    each = _MOLECULES.get(_kind(factors[0]))
    return each and each * _multiple(factors[0])


def _default(model: Element, name: str) -> str:
    return name if model.getLevel() < 3 else ""


def _substance(model: Element, species: Element) -> str:
    return species.getSubstanceUnits() or model.getSubstanceUnits() or _default(model, "substance")


def _size(model: Element, compartment: Element) -> str:
    volume = model.getVolumeUnits() or _default(model, "volume")
    return compartment.getUnits() or (volume if compartment.getSpatialDimensions() == 3 else "")


def _spelled(model: Element, unit: str) -> str:
    definition = model.getUnitDefinition(unit)
    if definition is None:
        return _DEFAULTS.get(unit, unit) if model.getLevel() < 3 else unit
    return " ".join(map(_factor, definition.getListOfUnits()))


def _factor(unit: Element) -> str:
    size, exponent = _multiple(unit), unit.getExponentAsDouble()
    scaled = _kind(unit) if size == 1 else f"{size:g} {_kind(unit)}"
    return scaled if exponent == 1 else f"({scaled})^{exponent:g}"


def _kind(unit: Element) -> str:
    return require("libsbml", extra="sbml").UnitKind_toString(unit.getKind())


def _multiple(unit: Element) -> float:
    return unit.getMultiplier() * float(f"1e{unit.getScale()}")
