"""Whether the parts of a network fit together."""

import difflib
import itertools
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, TypeVar

from ..._checks import listed
from ._quantity import TIME, Function, Quantity

# A `ReactionNetwork`, whose module imports this one.
Network = Any

Item = TypeVar("Item")

MAX_PARTS = 100_000  # reactions, and likewise species


def by_name(what: str, given: Any, convert: Callable[[str, Any], Item]) -> dict[str, Item]:
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise TypeError(f"`{what}` must be a dict from names to values, not {given!r}.")
    check_size(what, len(given))
    return {name: convert(name, entry) for name, entry in given.items()}


def all_of(what: str, given: Any, kind: type[Item]) -> tuple[Item, ...]:
    items = tuple(itertools.islice(given, MAX_PARTS + 1)) if isinstance(given, Iterable) else None
    if items is None or not all(isinstance(item, kind) for item in items):
        raise TypeError(f"`{what}` must be a list of `{kind.__name__}`s, not {given!r}.")
    check_size(what, len(items))
    return items


def check_size(what: str, size: int) -> None:
    if size > MAX_PARTS:
        raise ValueError(
            f"A network may have at most {MAX_PARTS:,} {what}. Write a larger model as a `PDMP` "
            "whose state is an array."
        )


def check_names(network: Network) -> None:
    """Every name is defined once, and every name that is used is defined."""
    state, parameters = [*network.species, *network.variables], network.parameters
    # No function reads an observable, so one may show a parameter under its own name.
    for name, count in Counter([*state, *{**network.parameters, **network.observables}]).items():
        if count > 1:
            raise ValueError(f"The network defines `{name}` twice: rename one.")
    _check_definitions(network, set(state))
    _check_known("`observed`", network._observed, {*state, *network.observables}, "a value")
    for user, of in _of_parameters(network):
        _check_known(user, _reads(of), parameters, "a parameter")
    readable = {*state, *parameters, "t", TIME}
    for user, of in _of_anything(network):
        _check_known(user, _reads(of), readable, "a species, a variable, a parameter or `t`")


def _check_definitions(network: Network, state: set[str]) -> None:
    for reaction in network.reactions:
        species = dict(reaction.reactants + reaction.products)
        _check_known(f"Reaction `{reaction.name}`", species, network.species, "a species")
    for event in network.events:
        _check_known(f"Event `{event.name}`", event.targets, state, "a species or a variable")
    _check_known("`derivatives`", network.derivatives, state, "a species or a variable")


def _of_parameters(network: Network) -> Iterable[tuple[str, Quantity | None]]:
    for name, start in {**network.species, **network.variables}.items():
        yield f"The start of `{name}`", start
    for event in network.events:
        yield f"The time of event `{event.name}`", event.at
    for time in network.break_times:
        yield "A breakpoint", time


def _of_anything(network: Network) -> Iterable[tuple[str, Quantity | None]]:
    for reaction in network.reactions:
        yield f"Reaction `{reaction.name}`", reaction.law
    for event in network.events:
        yield from ((f"Event `{event.name}`", of) for of in (event.when, *event.new_values))
    for name, of in network.derivatives.items():
        yield f"The derivative of `{name}`", of
    for name, of in network.observables.items():
        yield f"The observable `{name}`", of


def _reads(of: Quantity | None) -> tuple[str, ...]:
    return of.reads if isinstance(of, Function) else ()


def _check_known(user: str, used: Iterable[str], known: Collection[str], kind: str) -> None:
    for name in used:
        if name not in known:
            close = difflib.get_close_matches(name, list(known), n=1)
            hint = f" Did you mean `{close[0]}`?" if close else ""
            if not name.isidentifier():
                hint = " A string is a single name: write a formula as a function."
            raise ValueError(f"{user} uses `{name}`, which is not {kind} of the network.{hint}")


def check_parts(given: tuple[Any, Any], expected: tuple[Any, Any]) -> None:
    """`x` and `y` hold the right names."""
    for part, has, needs in zip("xy", given, expected, strict=True):
        fits = isinstance(has, dict) and set(has) == set(needs) if needs else has is None
        if not fits:
            wanted = f"a dict of {listed(needs, 40)}" if needs else "None"
            raise ValueError(f"In `initial=(x, y)` for this network, {part} must be {wanted}.")
