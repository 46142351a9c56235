"""How many molecules a unit of amount is."""

import math

import numpy as np

from ...models._network._abundance import FEW
from ._pilot import Pilot
from ._refusals import Element
from ._symbols import Symbols
from ._units import molecules_in_unit

_PLAUSIBLE = (1, 1e9)  # molecules of a typical species
_CHOSEN = 100  # the same, where the file's units do not serve


def size_from_units(model: Element, symbols: Symbols) -> float:
    sizes = {name: molecules_in_unit(model, symbols.species[name]) for name in symbols.reacting}
    first = next(iter(sizes), "")
    cure = 'Give `molecules` as a number, or `molecules="auto"`.'
    for name, size in sizes.items():
        if size is None:
            raise ValueError(f"<species> `{name}` is measured in neither moles nor items. {cure}")
        if not math.isclose(size, sizes[first] or 0):
            raise ValueError(f"<species> `{first}` and `{name}` have different units. {cure}")
    return sizes.get(first) or 1.0


def chosen_size(model: Element, symbols: Symbols, pilot: Pilot) -> tuple[float, str]:
    """The size, and the reason for it."""
    peaks = [peak for name in symbols.reacting if (peak := np.max(pilot.values[name])) > 0]
    typical = float(np.median(peaks)) if peaks else 1.0
    try:
        size = size_from_units(model, symbols)
    except ValueError:
        reason = "The file's units give no number of molecules"
    else:
        # A few items, in fractions, are amounts that have been scaled to about 1.
        is_scaled = size == 1 and typical < FEW and not has_whole_starts(symbols, pilot)
        if _PLAUSIBLE[0] <= typical * size <= _PLAUSIBLE[1] and not is_scaled:
            return size, f"That is by the file's units: a typical species has {typical * size:.3g}"
        reason = f"The file's units would give a typical species {typical * size:.3g}"
    size = 10.0 ** round(math.log10(_CHOSEN / typical))
    if has_whole_starts(symbols, pilot):
        size = max(size, 1.0)  # they may well be counts already
    return size, f"{reason}, so this size was picked to give it {typical * size:.3g}"


def has_whole_starts(symbols: Symbols, pilot: Pilot) -> bool:
    return all(float(pilot.values[name][0]).is_integer() for name in symbols.reacting)
