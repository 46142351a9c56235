"""Which reactions flow, when that is left to the reader."""

from typing import NamedTuple

import numpy as np

from ..._checks import listed
from ...models._network._abundance import FEW
from ...models._network._counts import is_nearly_whole, largest_count
from .._formula import names
from ._conditions import Steps
from ._pilot import Pilot
from ._reactions import as_jumps, counts, directions, following_signs
from ._refusals import Element, Refusal
from ._symbols import Symbols

MOST_STEPS = 1e6  # for the jumps of one path, which is a tenth of the default `max_steps`
# A jump that changes a flowing species sets off a relaxation, which the steps must follow.
_STEPS_A_NUDGE, _STEPS_A_KICK = 10, 100  # for an abundant species, and for a scarce one
_SAFE_FROM_ZERO = 5 * FEW  # molecules, at the pilot's lowest


class Split(NamedTuple):
    jumping: list[str]
    flowing: dict[str, str]  # each reaction, with the reason
    watched: list[str]  # the species that flow and are abundant
    scarce: list[str]  # those that flow although they are not
    negative: list[str]  # those that the rate equations themselves take below zero

    def lines(self) -> list[str]:
        groups = {"jump": self.jumping}
        for name, reason in self.flowing.items():
            groups.setdefault(f"flow, {reason}", []).append(name)
        return [
            f"  {len(group)} {what}: {listed(group)}" for what, group in groups.items() if group
        ]


class _Jump(NamedTuple):
    changed: set[str]
    consumed: set[str]
    firings: float  # in units of amount

    def steps_each(self, continuous: set[str], scarce: set[str]) -> int:
        if self.changed & scarce:
            return _STEPS_A_KICK
        return _STEPS_A_NUDGE if self.changed & continuous else 1


def choose_split(
    model: Element, symbols: Symbols, pilot: Pilot, size: float | None, split: bool, abundant: float
) -> Split:
    """`symbols` are those of the pilot. A `size` of None takes amounts as they are."""
    amounts = {name: pilot.values[name] * (size or 1) for name in symbols.reacting}
    typical = {name: float(np.median(each)) for name, each in amounts.items()}
    # The pilot's own error may leave a vanishing amount just below zero.
    negative = {name for name, each in amounts.items() if each[0] < 0 or each.min() <= -0.5}
    uncountable = negative | {name for name, each in amounts.items() if not _can_count(each, size)}
    may_run_out = {name for name, each in amounts.items() if each.min() < _SAFE_FROM_ZERO}
    indispensable = _indispensable(symbols, pilot, may_run_out)
    jumps, flowing = {}, {}
    for element in model.getListOfReactions():
        name, jump = element.getId(), _as_jump(element, symbols, pilot, split, negative)
        if jump and jump.changed and all(typical[each] >= abundant for each in jump.changed):
            flowing[name] = f"among species with {abundant:g} molecules or more"
        elif jump is None or jump.changed & uncountable:
            flowing[name] = "as they cannot be jumps"
        elif jump.changed & indispensable:
            flowing[name] = "as a rate would not be finite if their species ran out"
        else:
            jumps[name] = jump
    continuous = {each for name in flowing for each in _changed(name, symbols)}
    few = {name for name, amount in typical.items() if amount < 2 * FEW}
    while forced := _forced_to_flow(jumps, continuous, continuous & few, size or 1):
        continuous = continuous.union(*(jumps.pop(name).changed for name in forced))
        flowing |= forced
    return Split(list(jumps), flowing, *map(sorted, (continuous - few, continuous & few, negative)))


def _forced_to_flow(
    jumps: dict[str, _Jump], continuous: set[str], scarce: set[str], size: float
) -> dict[str, str]:
    """The next jumps that cannot stay beside these flowing species, each with the reason."""
    # A jump waits for a whole molecule, which such a species may never have.
    if starved := [name for name, jump in jumps.items() if jump.consumed & scarce]:
        return dict.fromkeys(starved, "as they use up a scarce species that flows")
    steps = {
        name: size * jump.firings * jump.steps_each(continuous, scarce)
        for name, jump in jumps.items()
    }
    if sum(steps.values()) <= MOST_STEPS:
        return {}
    return {max(steps, key=steps.__getitem__): f"as a path would take over {MOST_STEPS:,.0f} steps"}


def _indispensable(symbols: Symbols, pilot: Pilot, may_run_out: set[str]) -> set[str]:
    """The species that some rate divides by, alone or in a sum."""
    found = set()
    for rate in (*symbols.laws.values(), *map(symbols.formula, symbols.rate_rules.values())):
        while (group := (may_run_out - found) & names(rate)) and pilot.breaks_without(rate, group):
            for name in sorted(group):
                if pilot.breaks_without(rate, group - {name}):
                    group.remove(name)
            found |= group
    return found


def _as_jump(
    element: Element, symbols: Symbols, pilot: Pilot, split: bool, negative: set[str]
) -> _Jump | None:
    """The reaction as the reader would build it, or None if it cannot be a jump."""
    try:
        parts = directions(element, symbols, split=split)
        reactions = as_jumps(element, symbols, Steps(()), following_signs(parts, symbols, negative))
    except Refusal:
        return None
    changed = _changed(element.getId(), symbols)
    consumed = (
        changed if len(reactions) > 1 else changed & counts(element.getId(), symbols)[0].keys()
    )
    return _Jump(changed, consumed, sum(pilot.total(law) for law in parts[:2] if law))


def _changed(reaction: str, symbols: Symbols) -> set[str]:
    left, right = symbols.sides[reaction]
    return {name for name in left | right if left.get(name) != right.get(name)}


def _can_count(amounts: np.ndarray, size: float | None) -> bool:
    is_in_range = amounts.max() < largest_count() / 2
    return bool(is_in_range and (size is not None or is_nearly_whole(amounts[0])))
