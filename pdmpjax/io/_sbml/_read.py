"""An SBML model, put together as a reaction network."""

import os
import warnings
from collections.abc import Collection
from typing import Any

from ...models._network import ReactionNetwork
from ...models._network._counts import check_start
from ...models._network._quantity import Function, value
from ...models._network._reaction import counted_species
from ...models._network._switched import SwitchedNetwork
from .._xml import read_xml
from ._conditions import Steps
from ._document import parse
from ._events import read_events
from ._math import function
from ._reactions import read_reaction
from ._refusals import Element, about
from ._symbols import Symbols, amount_of
from ._units import COUNTS, declared_units


def read_sbml(
    path: str | os.PathLike[str],
    *,
    flow: bool | Collection[str] = False,
    split_reversible: bool = False,
) -> ReactionNetwork:
    """Read a model from an SBML file of Level 2 or 3. Needs the extra `sbml`.

    Each reaction is a jump whose propensity is its kinetic law, and amounts are numbers of
    molecules. The model observes each species' amount under its id. `with_parameters` and
    `sensitivity` know a parameter or a compartment's size by its id, a local parameter as
    `reaction.id`, and a species' initial amount or concentration by the species' id.

    Args:
        path: The file.
        flow: The ids of the reactions that are deterministic, or True for all of them.
        split_reversible: Whether a reversible law such as `kf * A - kr * B` becomes two jumps,
            with its added and its subtracted terms as their propensities. Otherwise it is refused.

    Raises:
        ValueError: If the file is not valid SBML, or uses anything that is not supported. The
            message names the element, its id and its line.
    """
    text = read_xml(path)
    try:
        document = parse(text)
        symbols = Symbols(document.getModel())
        network = _network(document.getModel(), symbols, flow, split_reversible)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    _warn_of_units(network, path)
    if symbols.guessed:
        warnings.warn(
            f"{path}: the split of {', '.join(symbols.guessed[:10])} into two directions is a "
            "guess: the net rate is right, but the noise may not be. To be sure, write each "
            "direction as a reaction of its own.",
            stacklevel=2,
        )
    return network


def _network(
    model: Element, symbols: Symbols, flow: bool | Collection[str], split: bool
) -> ReactionNetwork:
    flowing = _flowing_reactions(model, flow)
    steps = Steps(symbols.state.values())
    reactions = [
        reaction
        for each in model.getListOfReactions()
        for reaction in read_reaction(each, symbols, steps, each.getId() in flowing, split)
    ]
    events, slopes = read_events(model, symbols, steps), {}
    for name, rule in symbols.rate_rules.items():
        with about(rule):
            slopes[symbols.state[name]] = function(steps.in_rate(symbols.formula(rule)))
    species, variables = _starts(symbols)
    observables = _observables(symbols)
    if not (species or variables or observables):
        raise ValueError("<model> has no species, and nothing in it changes.")
    _check_counts(symbols, species, counted_species(reactions, slopes))
    parts: dict[str, Any] = {
        "variables": variables,
        "derivatives": slopes,
        "observables": observables,
        "observed": [n for n in (*species, *variables, *observables) if n in symbols.elements],
        "breakpoints": list(map(function, steps.breakpoints)),
        "units": declared_units(model),
    }
    if not (events or steps.switches):
        return ReactionNetwork(species, reactions, symbols.parameters, **parts)
    parts |= {"switches": list(steps.switches.values()), "events": events}
    return SwitchedNetwork(species, reactions, symbols.parameters, **parts)


def _flowing_reactions(model: Element, flow: bool | Collection[str]) -> set[str]:
    known = [reaction.getId() for reaction in model.getListOfReactions()]
    if isinstance(flow, bool):
        return set(known if flow else ())
    chosen = {flow} if isinstance(flow, str) else set(flow)
    if unknown := chosen.difference(known):
        raise ValueError(
            f"`flow` names `{unknown.pop()}`, which is not a reaction. "
            f"The reactions are: {', '.join(known[:40]) or 'none'}."
        )
    return chosen


def _starts(symbols: Symbols) -> tuple[dict[str, Function], dict[str, Function]]:
    """The start of the amounts, and of the rest of the state."""
    species, variables = {}, {}
    for name, held in symbols.state.items():
        with about(symbols.elements[name]):
            if symbols.holds_amount(name):
                species[held] = function(symbols.start(amount_of(name)))
            else:
                variables[held] = function(symbols.start(name))
    return species, variables


def _check_counts(symbols: Symbols, starts: dict[str, Function], counted: list[str]) -> None:
    """The network would refuse these too, but could not name the line."""
    for name in counted:
        with about(symbols.species[name]):
            check_start(name, value(starts[name], symbols.parameters), whole=True)


def _observables(symbols: Symbols) -> dict[str, Function]:
    """The amounts and the results of assignment rules that are not in the state."""
    observables = {}
    for name in dict.fromkeys([*symbols.species, *symbols.assignment_rules]):
        if symbols.state.get(name) != name:
            with about(symbols.elements[name]):
                formula = symbols.now(amount_of(name) if name in symbols.species else name)
            observables[name] = function(formula)
    return observables


def _warn_of_units(network: ReactionNetwork, path: str | os.PathLike[str]) -> None:
    units = network.units()
    for reaction in network.reactions:
        for name, _ in () if reaction.flow else reaction.reactants + reaction.products:
            if units.get(name, "item") not in COUNTS:
                warnings.warn(
                    f"{path}: <species> `{name}` is measured in {units[name]}, and a jump changes "
                    "it by whole units as if they were molecules. Convert the model to items, or "
                    "pass `flow=True` for its rate equations.",
                    stacklevel=3,
                )
                return
