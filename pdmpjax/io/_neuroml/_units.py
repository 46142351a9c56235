"""NeuroML's quantities, such as `-65 mV`, in the units of a membrane."""

import math
import re
from typing import NamedTuple

from ...models._membrane._pools import ZERO_CELSIUS
from ._element import Element

# For each dimension, each unit's power of ten in SI. A membrane works in the first.
_POWERS = {
    "none": {"": 0},
    "time": {"ms": -3, "s": 0, "us": -6},
    "per_time": {"per_ms": 3, "per_s": 0, "Hz": 0},
    "voltage": {"mV": -3, "V": 0},
    "per_voltage": {"per_mV": 3, "per_V": 0},
    "conductance": {"nS": -9, "S": 0, "mS": -3, "uS": -6, "pS": -12},
    "conductanceDensity": {
        "nS_per_um2": 3,
        "S_per_m2": 0,
        "mS_per_cm2": 1,
        "S_per_cm2": 4,
        "uS_per_cm2": -2,
    },
    "capacitance": {"pF": -12, "F": 0, "uF": -6, "nF": -9},
    "specificCapacitance": {"pF_per_um2": 0, "F_per_m2": 0, "uF_per_cm2": -2},
    "current": {"pA": -12, "A": 0, "uA": -6, "nA": -9},
    "concentration": {"mM": 0, "mol_per_m3": 0, "mol_per_cm3": 6, "M": 3, "uM": -3, "nM": -6},
    "length": {"um": -6, "m": 0, "cm": -2},
    "area": {"um2": -12, "m2": 0, "cm2": -4},
    "volume": {"um3": -18, "m3": 0, "cm3": -6, "litre": -3},
    "temperature": {"K": 0},
    "resistance": {"ohm": 0, "kohm": 3, "Mohm": 6},
    "resistivity": {"ohm_m": 0, "kohm_cm": 1, "ohm_cm": -2},
    "currentDensity": {"A_per_m2": 0, "uA_per_cm2": -2, "mA_per_cm2": 1},
    "conductance_per_voltage": {"S_per_V": 0, "nS_per_mV": -6},
    "permeability": {"m_per_s": 0, "cm_per_s": -2, "um_per_ms": -3, "cm_per_ms": 1},
    "substance": {"mol": 0},
    "charge": {"C": 0},
    "charge_per_mole": {"C_per_mol": 0, "nA_ms_per_amol": 6, "pC_per_umol": -6},
    "idealGasConstantDims": {"J_per_K_per_mol": 0, "fJ_per_K_per_umol": -9},
    "rho_factor": {
        "mol_per_m_per_A_per_s": 0,
        "mol_per_cm_per_uA_per_ms": 11,
        "umol_per_cm_per_nA_per_ms": 8,
    },
}
_QUANTITY = re.compile(r"([-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?)\s*([A-Za-z_]\w*|)")


class Unit(NamedTuple):
    """A value in SI is `offset` plus `scale` times the value in this unit."""

    dimension: str
    scale: float
    offset: float = 0.0


_NOT_DECIMAL = {
    "degC": Unit("temperature", 1.0, ZERO_CELSIUS),
    "min": Unit("time", 60.0),
    "hour": Unit("time", 3600.0),
    "per_min": Unit("per_time", 1 / 60),
    "per_hour": Unit("per_time", 1 / 3600),
    "e": Unit("charge", 1.602176634e-19),
}


def in_si(dimension: str) -> float:
    """The membrane's unit of a dimension, in SI. A dimension of a file's own stays in SI."""
    return 10.0 ** next(iter(_POWERS.get(dimension, {}).values()), 0)


class Units:
    """The core units, and those that a LEMS file defines with `<Unit>`."""

    def __init__(self, definitions: list[Element]) -> None:
        self.known = {
            symbol: Unit(dimension, 10.0**power)
            for dimension, powers in _POWERS.items()
            for symbol, power in powers.items()
        }
        self.known |= _NOT_DECIMAL
        for element in definitions:
            self.known[element.text("symbol")] = self._defined(element)

    def read(self, element: Element, attribute: str, dimension: str = "none") -> float:
        text = element.text(attribute)
        said = f'has {attribute}="{text[:60]}"'
        if not (match := _QUANTITY.fullmatch(text)):
            raise element.error(f'{said}, which is not a number such as "0.5" or "-65 mV".')
        number, unit = float(match[1]), self.known.get(match[2])
        if number == 0 and not match[2] and dimension != "temperature":
            return 0.0
        if unit is None or unit.dimension != dimension:
            symbols = [symbol for symbol, each in self.known.items() if each.dimension == dimension]
            wanted = "no unit" if dimension == "none" else f"a unit of {dimension}"
            listed = f": {', '.join(symbols)}" if any(symbols) else ""
            raise element.error(f"{said}, but must have {wanted}{listed}.")
        value = (number * unit.scale + unit.offset) / in_si(dimension)
        if not math.isfinite(value):
            raise element.error(f"{said}, which is too large.")
        return float(f"{value:.15g}")  # so that 0.08 nA is 80 pA, not 80.00000000000001

    def celsius(self, element: Element, attribute: str) -> float:
        return round(self.read(element, attribute, "temperature") - ZERO_CELSIUS, 11)

    def _defined(self, element: Element) -> Unit:
        element.allow_attributes("symbol", "name", "dimension", "power", "scale", "offset")
        number = lambda name, default: self.read(element, name) if element.get(name) else default
        if abs(power := number("power", 0)) > 100:
            raise element.error("has a power beyond the limit of 100.")
        scale = number("scale", 1) * 10.0**power
        return Unit(element.text("dimension"), scale, number("offset", 0))
