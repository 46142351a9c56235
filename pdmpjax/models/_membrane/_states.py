"""The Markov chain of a whole channel, from its gates: m³h has 8 states and 20 transitions."""

import functools
import itertools
import math
from collections import Counter
from typing import NamedTuple

from ._gates import Diagram

# Each state is a leaf of `y` and each transition is unrolled, so compile time grows with them.
MOST_STATES = 200

NamedDiagrams = tuple[tuple[str, Diagram], ...]
# For each gate, the state of each of its instances. Their order does not matter, so it is sorted.
Configuration = tuple[tuple[str, ...], ...]


class Transition(NamedTuple):
    """One channel moves at `ways` times the rate of an `edge` of a `gate`."""

    source: str
    target: str
    gate: str
    edge: int
    ways: int


class Chain(NamedTuple):
    states: dict[str, Configuration]
    open: dict[str, float]  # each conducting state, and its share of the conductance
    transitions: tuple[Transition, ...]


def count_states(gates: NamedDiagrams) -> int:
    return math.prod(
        math.comb(gate.instances + len(gate.states) - 1, len(gate.states) - 1) for _, gate in gates
    )


def arrangements(instances: tuple[str, ...]) -> int:
    """In how many orders the instances of a gate can be in these states."""
    repeats = math.prod(map(math.factorial, Counter(instances).values()))
    return math.factorial(len(instances)) // repeats


@functools.lru_cache(maxsize=256)
def chain_of(gates: NamedDiagrams) -> Chain:
    each = [
        itertools.combinations_with_replacement(sorted(gate.states), gate.instances)
        for _, gate in gates
    ]
    states = {_label(gates, state): state for state in itertools.product(*each)}
    shares = {label: _share(gates, state) for label, state in states.items()}
    conducting = {label: share for label, share in shares.items() if share}
    transitions = [move for state in states.values() for move in _moves_from(gates, state)]
    return Chain(states, conducting, tuple(transitions))


def _share(gates: NamedDiagrams, state: Configuration) -> float:
    parts = zip(gates, state, strict=True)
    return math.prod(dict(gate.open).get(each, 0) for (_, gate), part in parts for each in part)


def _moves_from(gates: NamedDiagrams, state: Configuration) -> list[Transition]:
    moves = []
    for position, (name, gate) in enumerate(gates):
        for edge, (old, new) in enumerate(gate.edges):
            if ways := state[position].count(old):
                part = list(state[position])
                part[part.index(old)] = new
                after = (*state[:position], tuple(sorted(part)), *state[position + 1 :])
                moves.append(
                    Transition(_label(gates, state), _label(gates, after), name, edge, ways)
                )
    return moves


def _label(gates: NamedDiagrams, state: Configuration) -> str:
    """Such as `h1 m2`, for one open h and two open m, or `C1+O` for two instances of a scheme."""
    return " ".join(
        f"{name}{part.count('open')}" if gate.states == ("closed", "open") else "+".join(part)
        for (name, gate), part in zip(gates, state, strict=True)
    )
