"""What a `<network>` says about one of its cells: its inputs and its temperature."""

import re
from typing import NamedTuple

from jaxtyping import PyTree

from ._document import Document
from ._element import Element, by_name, unused_name
from ._inputs import INPUT_KINDS, read_input

MAX_INPUTS = 1000

NETWORK_KINDS = ("network", "networkWithTemperature")
_TARGET = re.compile(r"(?:\.\./|\./)?(\w+)(?:\[(\d{1,12})\]|/(\d{1,12})(?:/\w+)?/?)")


class Member(NamedTuple):
    """One cell of a population."""

    population: str
    number: int

    def __str__(self) -> str:
        return f"{self.population}[{self.number}]"


def member_named(text: str) -> Member | None:
    """From `pop[0]` or `../pop/0/cell`."""
    match = _TARGET.fullmatch(text)
    return Member(match[1], int(match[2] or match[3])) if match else None


def the_network(document: Document) -> Element | None:
    """The one that the file's simulation runs, or its only one."""
    simulations = document.of_kind("Simulation")
    if targets := document.tagged("Target"):
        simulations = [document.follow(targets[0], "component", "Simulation")]
    if len(simulations) == 1:
        return document.follow(simulations[0], "target", *NETWORK_KINDS)
    networks = document.of_kind(*NETWORK_KINDS)
    if len(networks) > 1:
        raise networks[1].error("is a second network: keep one, or read the cell's own file.")
    return networks[0] if networks else None


class Network:
    def __init__(self, document: Document, element: Element) -> None:
        # Connections are refused: a cell that has them cannot be simulated alone.
        element.allow_children("population", "explicitInput", "inputList")
        self.document = document
        self.element = element
        self.populations = by_name(element.children("population"))
        self.numbers = {name: _numbers(each) for name, each in self.populations.items()}

    def __contains__(self, member: Member) -> bool:
        return member.number in self.numbers.get(member.population, ())

    def temperature(self) -> float | None:
        if not self.element.get("temperature"):
            return None
        return self.document.units.celsius(self.element, "temperature")

    def stimulus(self, member: Member) -> dict[str, PyTree]:
        """The inputs of one cell, by the ids of their generators."""
        parts: dict[str, PyTree] = {}
        for connection, source, attribute in self._connections():
            target = member_named(connection.text("target"))
            if target is None or target not in self:
                raise connection.error(
                    f'has target="{connection.get("target")}", which is no cell of the network.'
                )
            if target != member:
                continue
            if len(parts) == MAX_INPUTS:
                raise connection.error(f"passes the limit of {MAX_INPUTS:,} inputs to a cell.")
            generator = self.document.follow(source, attribute, *INPUT_KINDS)
            weight = (
                self.document.units.read(connection, "weight") if connection.get("weight") else 1
            )
            parts[unused_name(generator.id, parts)] = read_input(self.document, generator, weight)
        return parts

    def _connections(self) -> list[tuple[Element, Element, str]]:
        """Each input, with the element and the attribute that name its generator."""
        found = [(each, each, "input") for each in self.element.children("explicitInput")]
        for group in self.element.children("inputList"):
            group.allow_children("input", "inputW")
            found += [(each, group, "component") for each in group.children()]
        return found


def _numbers(population: Element) -> range | dict[int, None]:
    population.allow_children("instance", "layout")
    if instances := population.children("instance"):
        return dict.fromkeys(instance.whole_number("id") for instance in instances)
    return range(min(population.whole_number("size"), 10**12))
