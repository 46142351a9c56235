"""SBML's reactions as a network's. A reversible law is a net rate, and a propensity is not."""

from collections import defaultdict
from collections.abc import Iterable

from ...models._network import Reaction
from .._formula import Number
from ._conditions import Steps
from ._directions import Directions, Splitter
from ._math import function
from ._refusals import Element, about
from ._symbols import Symbols, stoichiometry


def read_reaction(
    element: Element, symbols: Symbols, steps: Steps, flow: bool, split: bool
) -> list[Reaction]:
    name = element.getId()
    with about(element):
        left = _side(element.getListOfReactants(), symbols)
        right = _side(element.getListOfProducts(), symbols)
        law = symbols.laws[name]
        parts = Directions(law, None)
        if element.getReversible() and not flow:
            parts = Splitter(steps.state, right).split(law)
        forward = function(steps.in_rate(parts.forward or Number(0)))
        if parts.backward is None:
            return [Reaction((left, right), propensity=forward, flow=flow, name=name)]
        if not split:
            raise ValueError(
                "it is reversible and its rate law can be negative, so it cannot be a propensity. "
                "Pass `split_reversible=True` if the law's added and subtracted terms are the "
                f'rates of the two directions, or `flow=["{name}"]` to make it deterministic. '
                'If the law is never negative, give the reaction reversible="false"'
            )
        if parts.is_guess:
            symbols.guessed.append(name)
        backward = function(steps.in_rate(parts.backward))
        return [
            Reaction((left, right), propensity=forward, name=name),
            Reaction((right, left), propensity=backward, name=f"{name} backward"),
        ]


def _side(references: Iterable[Element], symbols: Symbols) -> dict[str, float]:
    counts: dict[str, float] = defaultdict(float)
    for reference in references:
        if not symbols.species[reference.getSpecies()].getBoundaryCondition():
            counts[reference.getSpecies()] += stoichiometry(reference)
    return counts
