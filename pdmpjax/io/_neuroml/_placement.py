"""From a density or a population of channels to a `Channel` of a membrane."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

from ..._checks import LARGEST_COUNT
from ..._model import Scalar
from ...models._membrane import GHK, Channel, Nernst, exp_linear
from ...models._membrane._pools import Drive
from ._channel import CHANNEL_KINDS, IonChannel
from ._document import Document
from ._element import Element
from ._species import IONS

Counts = Mapping[str, int | None]


class ScaledGHK(Drive):
    """That of channelDensityGHK2: it tends to V below 0 mV, and so multiplies a conductance."""

    def _force(self, voltage: Scalar, inside: Scalar, outside: Scalar, kelvin: Scalar) -> Scalar:
        thermal = 25 * kelvin / (293.15 * self.valence)
        u = voltage / thermal
        return thermal * (inside / outside * exp_linear(u) - exp_linear(-u))


class _Kind(NamedTuple):
    amount: str  # the attribute that says how many channels there are
    drive: type[Drive] | None = None
    ion: str | None = None  # the one whose concentrations the drive reads


PLACEMENTS = {
    "channelDensity": _Kind("condDensity"),
    "channelDensityVShift": _Kind("condDensity"),
    "channelDensityNernst": _Kind("condDensity", Nernst, "ca"),
    "channelDensityNernstCa2": _Kind("condDensity", Nernst, "ca2"),
    "channelDensityGHK": _Kind("permeability", GHK, "ca"),
    "channelDensityGHK2": _Kind("condDensity", ScaledGHK, "ca"),
    "channelPopulation": _Kind("number"),
    "channelPopulationNernst": _Kind("number", Nernst, "ca"),
}


def channel_of(document: Document, element: Element) -> Element:
    """The ion channel that an element places, once the element is seen to be in order."""
    element.allow_children()
    if element.kind != element.tag:
        raise element.unsupported("Channels may be placed by", PLACEMENTS)
    kind = PLACEMENTS[element.tag]
    own = [kind.amount, *(["erev"] if kind.drive is None else [])]
    own += ["vShift"] if element.tag == "channelDensityVShift" else []
    element.allow_attributes(*own, "ionChannel", "ion", "segment", "segmentGroup")
    channel = document.follow(element, "ionChannel", *CHANNEL_KINDS)
    if kind.ion is not None and element.get("ion") != kind.ion:
        raise element.error(f'needs ion="{kind.ion}": NeuroML defines it for that ion alone.')
    return channel


def placed(
    document: Document, element: Element, read: IonChannel, area: float, counts: Counts
) -> Channel:
    kind = PLACEMENTS[element.tag]
    conductance = _conductance(document, element, read, area)
    constants = dict(read.channel.constants)
    if element.get("vShift"):
        constants |= _shift(document, element, read)
    count = None
    if read.channel.gates:
        asked = [counts[name] for name in (element.id, "all") if name in counts]
        count = asked[0] if asked else _count(document, element, read, conductance)
    return dataclasses.replace(
        read.channel,
        count=count,
        conductance=conductance,
        reversal=None if kind.drive else document.units.read(element, "erev", "voltage"),
        drive=kind.drive(2.0) if kind.drive else None,
        ion=IONS.get(element.get("ion") or ""),
        constants=constants,
    )


def _conductance(document: Document, element: Element, read: IonChannel, area: float) -> float:
    """In nS, or for a permeability, in nL/s."""
    match PLACEMENTS[element.tag].amount:
        case "condDensity":
            return document.units.read(element, "condDensity", "conductanceDensity") * area
        case "permeability":
            return document.units.read(element, "permeability", "permeability") * area
    if read.conductance is None:
        raise read.element.error("needs a `conductance`, for a channelPopulation.")
    return read.conductance * element.whole_number("number")


def _shift(document: Document, element: Element, read: IonChannel) -> dict[str, float]:
    """A formula reads the nearest `vShift`: its channel's, and failing that its density's."""
    shift = document.units.read(element, "vShift", "voltage")
    own = read.channel.constants.get("vShift")
    if own is None:
        if shift:
            document.warnings.append(
                f"{element} has a vShift that no formula of its channel reads."
            )
        return {}
    if not read.element.get("vShift"):
        return {"vShift": shift}
    if shift != own:
        document.warnings.append(
            f"{element} has a vShift of {shift:g} mV, which changes nothing: as in jNeuroML, its "
            f"channel's own {own:g} mV hides it."
        )
    return {}


def _count(
    document: Document, element: Element, read: IonChannel, conductance: float
) -> int | None:
    cure = (
        f'Give their number, or None for mean-field: counts={{"{element.id}": ...}}, or '
        f"--count {element.id}=... to the command."
    )
    if element.get("permeability"):
        document.warnings.append(
            f"{element} gives a permeability and so no number of channels: they are mean-field. "
            + cure
        )
        return None
    if read.conductance is None or read.conductance <= 0:
        raise element.error(f"has channels of no single-channel conductance. {cure}")
    if (count := conductance / read.conductance) > LARGEST_COUNT:
        raise element.error(f"has {count:.3g} channels, over {LARGEST_COUNT:,}. {cure}")
    return max(round(count), 1)
