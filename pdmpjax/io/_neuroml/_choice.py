"""Which of a file's cells or channels to read."""

import re
from typing import NamedTuple

from ..._checks import listed
from ._cell import CELL_KINDS
from ._channel import CHANNEL_KINDS
from ._document import Document
from ._element import Element, by_name
from ._network import NETWORK_KINDS, Member, Network, member_named, the_network

# The core types of cell have the word in their names, but for those from PyNN.
_A_CELL = re.compile("cell|^E?IF_|^HH_cond", re.IGNORECASE)


class Selection(NamedTuple):
    """A cell or a channel and, for a cell of a network, its place there."""

    element: Element
    network: Network | None = None
    member: Member | None = None


def choose_channel(document: Document, name: str | None) -> Selection:
    channels = by_name(document.of_kind(*CHANNEL_KINDS))
    if name is not None:
        return Selection(_named(document, channels, name, "channel"))
    if not channels:
        _refuse_other_cells(document)
        raise ValueError(f"{document.path} holds no cell and no ion channel.")
    _note_the_first(document, list(channels), "channel")
    return Selection(next(iter(channels.values())))


def choose(document: Document, name: str | None) -> Selection:
    """A cell, by its id or its place in the network. Failing that, a channel."""
    cells = by_name(document.of_kind(*CELL_KINDS))
    if name not in cells and any(c.get("id") == name for c in document.of_kind(*CHANNEL_KINDS)):
        return choose_channel(document, name)
    if (element := the_network(document)) is not None:
        network = Network(document, element)
        if member := _member(network, name):
            population = network.populations[member.population]
            return Selection(document.follow(population, "component", *CELL_KINDS), network, member)
    if name is not None:
        return Selection(_named(document, cells, name, "cell"))
    _refuse_other_cells(document)
    if not cells:
        return choose_channel(document, None)
    _note_the_first(document, list(cells), "cell")
    return Selection(next(iter(cells.values())))


def _refuse_other_cells(document: Document) -> None:
    """If neither the user nor a network names a model, one that we cannot read may be meant."""
    for element in document.elements:
        kinds = (element.kind, document.base_of(element.kind))
        is_model = any(map(_A_CELL.search, kinds)) or element.children(*NETWORK_KINDS)
        if is_model and element.kind not in CELL_KINDS:
            raise element.error(
                "is not supported. If the model does not need it, name the cell or channel to "
                "read, with `cell=` or `channel=`."
            )


def _member(network: Network, name: str | None) -> Member | None:
    if name is not None and (member := member_named(name)):
        if member not in network:
            raise network.element.error(f"has no cell {member}.")
        return member
    numbers = {
        population: network.numbers[population]
        for population, element in network.populations.items()
        if name in (None, population, element.get("component")) and network.numbers[population]
    }
    firsts = [Member(population, next(iter(each))) for population, each in numbers.items()]
    labels = [
        f"{first} ({network.populations[first.population].get('component')})" for first in firsts
    ]
    _note_the_first(network.document, labels, "cell", sum(map(len, numbers.values())))
    return firsts[0] if firsts else None


def _named(document: Document, elements: dict[str, Element], name: str, what: str) -> Element:
    if name in elements:
        return elements[name]
    for element in document.elements:
        if element.get("id") == name:
            raise element.unsupported(
                f"A {what} may be", CELL_KINDS if what == "cell" else CHANNEL_KINDS
            )
    raise ValueError(
        f"{document.path} has no {what} `{name}`. It has: {listed(elements, 20) or 'none'}."
    )


def _note_the_first(document: Document, labels: list[str], what: str, total: int = 0) -> None:
    if (total := total or len(labels)) > 1:
        document.warnings.append(
            f"{document.path} holds {total} {what}s, among them {listed(labels, 20)}. This is the "
            f"first: pick one with `{what}=`."
        )
