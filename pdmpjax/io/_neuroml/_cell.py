"""From `<cell>` to the capacitance, start and channel populations of one compartment."""

import math
from typing import NamedTuple

from ._document import Document
from ._element import Element, by_name
from ._placement import PLACEMENTS

MAX_POPULATIONS = 100

CELL_KINDS = ("cell", "cell2CaPools", "pointCellCondBased")


class Cell(NamedTuple):
    area: float
    capacitance: float
    v0: float
    placements: dict[str, Element]
    species: list[Element]


def read_cell(document: Document, cell: Element) -> Cell:
    read = document.units.read
    if cell.kind == "pointCellCondBased":
        cell.allow_children("channelPopulation")
        capacitance, v0 = read(cell, "C", "capacitance"), read(cell, "v0", "voltage")
        return Cell(math.nan, capacitance, v0, _placements(cell.children()), [])
    physics, surface, inside = (
        f"{part}Properties{cell.kind.removeprefix('cell')}"
        for part in ("biophysical", "membrane", "intracellular")
    )
    cell.allow_children("morphology", physics)
    soma = _Soma(document, _part(document, cell, "morphology"))
    biophysics = _part(document, cell, physics)
    biophysics.allow_children(surface, inside)
    membrane = biophysics.child(surface)
    membrane.allow_children(*PLACEMENTS, "specificCapacitance", "initMembPotential", "spikeThresh")
    species = []
    for interior in biophysics.children(inside):
        interior.allow_children("resistivity", "species")  # one compartment has no axial current
        species += soma.covered_by(interior.children("species"))
    specific = read(soma.one(membrane, "specificCapacitance"), "value", "specificCapacitance")
    return Cell(
        soma.area,
        specific * soma.area,
        read(soma.one(membrane, "initMembPotential"), "value", "voltage"),
        _placements(soma.covered_by(membrane.children(*PLACEMENTS))),
        species,
    )


def _part(document: Document, cell: Element, tag: str) -> Element:
    """A part stands in the cell, or beside it under an id."""
    if cell.get(tag) and not cell.children(tag):
        return document.follow(cell, tag, tag)
    return cell.child(tag)


def _placements(elements: list[Element]) -> dict[str, Element]:
    if len(elements) > MAX_POPULATIONS:
        raise elements[-1].error(f"passes the limit of {MAX_POPULATIONS} channels in a cell.")
    return by_name(elements)


class _Soma:
    """The one segment of a morphology."""

    def __init__(self, document: Document, morphology: Element) -> None:
        morphology.allow_children("segment", "segmentGroup")
        if len(segments := morphology.children("segment")) > 1:
            raise segments[1].error(
                f"is not supported: a cell must be one compartment, and this has {len(segments)} "
                "segments. Its channels can be read one by one, with `channel=`."
            )
        self.segment = morphology.child("segment")
        self.groups = by_name(morphology.children("segmentGroup"))
        self.area = _area(document, self.segment)
        for group in self.groups.values():
            group.allow_children("member", "include")
            for remark in group.children("property"):
                if remark.get("tag") == "numberInternalDivisions" and remark.get("value") != "1":
                    raise group.error("divides its segment: a cell must be one compartment.")

    def covered_by(self, elements: list[Element]) -> list[Element]:
        return [element for element in elements if self._covers(element)]

    def one(self, parent: Element, tag: str) -> Element:
        found = self.covered_by(parent.children(tag))
        if len(found) != 1:
            raise parent.error(f"needs one <{tag}> for its segment, and has {len(found)}.")
        return found[0]

    def _covers(self, element: Element) -> bool:
        """Whether its `segment` or `segmentGroup` holds the segment. A group may be empty."""
        pending, seen = [element], set()
        while pending:
            each = pending.pop()
            if name := each.get("segment"):
                if name != self.segment.id:
                    raise each.error(f"names the segment {name}, which the cell does not have.")
                return True
            name = each.get("segmentGroup") or "all"
            if name not in self.groups:
                if name == "all":
                    return True
                raise each.error(f"names the segmentGroup `{name}`, which the cell does not have.")
            if name not in seen:
                seen.add(name)
                pending += self.groups[name].children()
        return False


def _area(document: Document, segment: Element) -> float:
    """In µm²: that of a sphere if the ends coincide, and else the side of a truncated cone."""
    segment.allow_children("proximal", "distal")
    (*start, near), (*end, far) = (
        [document.units.read(segment.child(tag), name) for name in ("x", "y", "z", "diameter")]
        for tag in ("proximal", "distal")
    )
    length = math.dist(start, end)
    if min(near, far) < 0 or max(near, far) == 0 or (length == 0 and near != far):
        raise segment.error("needs positive diameters, and equal ones if its ends coincide.")
    if length == 0:
        return math.pi * near * near
    area = math.pi * (near + far) / 2 * math.hypot(length, (near - far) / 2)
    if near != far:
        document.warnings.append(
            f"{segment} tapers. Its area is taken as the side of a truncated cone, {area:.6g} µm², "
            "as in NEURON. jNeuroML takes a cylinder of the distal diameter, "
            f"{math.pi * far * length:.6g} µm². Give both ends one diameter to agree with both."
        )
    return area
