"""From a generator or a clamp to a stimulus."""

import math

from jaxtyping import PyTree

from ...models._membrane import Electrode, Pulse, Ramp, Sine
from ._document import Document
from ._element import Element, unused_name

MAX_PARTS = 100

INPUT_KINDS = (
    "pulseGenerator",
    "rampGenerator",
    "sineGenerator",
    "voltageClamp",
    "voltageClampTriple",
    "compoundInput",
)


def read_input(document: Document, element: Element, weight: float) -> PyTree:
    if element.kind == "compoundInput":
        return _compound(document, element, weight)
    element.allow_children()
    read = document.units.read
    start, duration = read(element, "delay", "time"), read(element, "duration", "time")
    current = lambda attribute: weight * read(element, attribute, "current")
    with element.blamed():
        match element.kind:
            case "pulseGenerator":
                return Pulse(start, duration, current("amplitude"))
            case "rampGenerator":
                levels = map(current, ("startAmplitude", "finishAmplitude", "baselineAmplitude"))
                return Ramp(start, duration, *levels)
            case "sineGenerator":
                period, phase = read(element, "period", "time"), read(element, "phase")
                return Sine(start, duration, current("amplitude"), period, phase)
            case _:
                return _clamp(document, element, weight, start, duration)


def _compound(document: Document, element: Element, weight: float) -> PyTree:
    if sum(1 for _ in element.node.iterdescendants()) > MAX_PARTS:
        raise element.error(f"has more parts than the limit of {MAX_PARTS}.")
    parts = {}
    for part in element.children():
        if part.kind not in INPUT_KINDS:
            raise part.unsupported("An input may be", INPUT_KINDS)
        parts[unused_name(part.get("id") or part.kind, parts)] = read_input(document, part, weight)
    return parts


def _clamp(
    document: Document, element: Element, weight: float, start: float, duration: float
) -> PyTree:
    read = document.units.read
    if (resistance := read(element, "simpleSeriesResistance", "resistance")) <= 0:
        raise element.error("needs a positive simpleSeriesResistance.")
    conductance = weight * 1e9 / resistance  # in nS, from ohms

    def holding(attribute: str, start: float, duration: float) -> Electrode:
        return Electrode(start, duration, read(element, attribute, "voltage"), conductance)

    if element.kind == "voltageClamp":
        return holding("targetVoltage", start, duration)
    if read(element, "active") != 1:
        return {}
    return {
        "conditioning": holding("conditioningVoltage", 0.0, start),
        "testing": holding("testingVoltage", start, duration),
        "return": holding("returnVoltage", start + duration, math.inf),
    }
