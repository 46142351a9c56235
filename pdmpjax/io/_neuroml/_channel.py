"""From `<ionChannel>` and its gates to a mean-field `Channel`."""

import dataclasses
import itertools

from ...models._membrane import Channel, Gate, KineticScheme
from .._formula import Formula, Name, call, names, substitute
from ._component_type import GATE_BASES
from ._components import DIMENSIONS, Components, to_si
from ._document import Document
from ._element import Element, by_name, unused_name
from ._expression import parse
from ._kinetics import Definition, in_order

MAX_GATES = 16
MAX_INSTANCES = 100
MAX_TRANSITIONS = 500
MAX_SUBGATES = 4

# What a channel may take from the cell around it.
CONDITIONS = ("temperature", "calcium", "calcium_outside", "calcium2", "calcium2_outside")

CHANNEL_KINDS = (
    "ionChannel",
    "ionChannelHH",
    "ionChannelKS",
    "ionChannelPassive",
    "ionChannelVShift",
)

# For each part of a gate: what it exposes, and the name under which the other parts read it.
_PARTS = {
    "forwardRate": ("r", "alpha"),
    "reverseRate": ("r", "beta"),
    "timeCourse": ("t", "timeCourse"),
    "steadyState": ("x", "inf"),
}
_HH_GATES = {
    "gateHHrates": ("forwardRate", "reverseRate"),
    "gateHHtauInf": ("timeCourse", "steadyState"),
    "gateHHratesTau": ("forwardRate", "reverseRate", "timeCourse"),
    "gateHHratesInf": ("forwardRate", "reverseRate", "steadyState"),
    "gateHHratesTauInf": ("forwardRate", "reverseRate", "timeCourse", "steadyState"),
}
_GATE_KINDS = (*_HH_GATES, "gateKS", "gateFractional", "gateHHInstantaneous")
_STATES = ("closedState", "openState")
_TRANSITIONS = ("forwardTransition", "reverseTransition", "tauInfTransition", "vHalfTransition")
_V_HALF = {"vHalf": "voltage", "z": "none", "gamma": "none", "tau": "time", "tauMin": "time"}

Definitions = dict[str, Definition]
Edge = tuple[str, str]


@dataclasses.dataclass(frozen=True)
class IonChannel:
    """A channel as its file defines it, before a cell gives it a number and a reversal."""

    element: Element
    channel: Channel
    conductance: float | None
    conditions: frozenset[str]


def read_channel(document: Document, element: Element) -> IonChannel:
    parts = element.children()
    if len(parts) > MAX_GATES:
        raise element.error(f"has more gates than the limit of {MAX_GATES}.")
    if parts and "ionChannelPassive" in (element.tag, element.kind):
        raise parts[0].error("stands in a passive channel: make that an ionChannelHH.")
    components = Components(document)
    scalings = [each for each in parts if "conductancescaling" in each.tag.lower()]
    applied = scalings
    if scalings and element.kind == "ionChannelKS":
        applied = []
        document.warnings.append(
            f"{scalings[0]} changes nothing: in NeuroML, and so in jNeuroML, an ionChannelKS does "
            "not apply its conductance scaling."
        )
    factors = _numbered(components, applied, "factor", "scaling")
    gates = {}
    for name, gate in by_name([each for each in parts if each not in scalings]).items():
        with gate.blamed():
            if gate.kind == "gateHHInstantaneous":
                factors |= _instantaneous(components, gate)
            elif gate.kind in document.types and document.base_of(gate.kind) in GATE_BASES:
                factors |= _derived(components, gate)
            else:
                gates[name] = _gate(components, gate)
    with element.blamed():
        product = call("times", *(Name(name) for name in factors if "/" not in name))
        factor = components.function(factors | {"factor": product}, "factor") if factors else None
        constants = {k: v for k, v in components.constants.items() if k in components.inputs}
        if "vShift" in components.inputs:
            constants["vShift"] = _optional(document, element, "vShift", "voltage") or 0.0
        return IonChannel(
            element,
            Channel(gates, factor=factor, constants=constants),
            _optional(document, element, "conductance", "conductance"),
            frozenset(components.inputs & set(CONDITIONS)),
        )


def _optional(document: Document, element: Element, attribute: str, dimension: str) -> float | None:
    return document.units.read(element, attribute, dimension) if element.get(attribute) else None


def _numbered(
    components: Components, elements: list[Element], exposure: str, prefix: str
) -> Definitions:
    """Elements that need no id, of which there is usually one."""
    if len(elements) > MAX_GATES:
        raise elements[-1].error(f"passes the limit of {MAX_GATES} of its kind.")
    definitions: Definitions = {}
    for element in elements:
        name = unused_name(prefix, definitions)
        definitions[name] = components.read(element, exposure, name)
    return definitions


def _instances(gate: Element) -> int:
    if (instances := gate.whole_number("instances", least=1)) > MAX_INSTANCES:
        raise gate.error(f"has more instances than the limit of {MAX_INSTANCES}.")
    return instances


def _instantaneous(components: Components, gate: Element) -> Definitions:
    gate.allow_children("steadyState")
    inf = components.read(gate.child("steadyState"), "x", f"{gate.id}.steadyState")
    power = call("power", Name(f"{gate.id}/inf"), _instances(gate))
    return {f"{gate.id}/inf": inf, f"{gate.id}.power": power}


def _derived(components: Components, gate: Element) -> Definitions:
    """A type of the file's own that has no state: its `fcond` multiplies the conductance."""
    gate.allow_children(*_PARTS, "q10Settings")
    paths = {f"{part}/{exposure}": (part, exposure) for part, (exposure, _) in _PARTS.items()}
    offered = {
        path: to_si(Name(f"{gate.id}/{part}"), DIMENSIONS.get(exposure, "none"))
        for path, (part, exposure) in paths.items()
    }
    power = components.custom(gate, "fcond", gate.id, offered)
    # A part that `fcond` does not read may be a dummy, such as a time constant of 0.
    parts = {
        name: components.read(gate.child(part), exposure, f"{gate.id}.{part}")
        for part, exposure in paths.values()
        if (name := f"{gate.id}/{part}") in names(power)
    }
    return parts | {f"{gate.id}.power": power}


def _gate(components: Components, gate: Element) -> Gate | KineticScheme:
    if gate.kind not in _GATE_KINDS:
        raise gate.unsupported("A gate may be", _GATE_KINDS)
    q10s = _numbered(components, gate.children("q10Settings"), "q10", f"{gate.id}.q10Settings")
    definitions = q10s | {"rateScale": call("times", *map(Name, q10s))}
    schemes = {"gateKS": _kinetic_scheme, "gateFractional": _fractional}
    return schemes.get(gate.kind, _hodgkin_huxley)(components, gate, definitions)


def _fractional(components: Components, gate: Element, definitions: Definitions) -> KineticScheme:
    """Every instance holds each subgate, and conducts the sum of its open ones' fractions."""
    gate.allow_children("subGate", "q10Settings")
    subgates = by_name(gate.children("subGate"))
    if not 0 < len(subgates) <= MAX_SUBGATES:
        raise gate.error(f"needs from 1 to {MAX_SUBGATES} <subGate>s, and has {len(subgates)}.")
    fractions, rates = {}, {}
    for name, subgate in subgates.items():
        subgate.allow_children("steadyState", "timeCourse")
        fractions[name] = components.document.units.read(subgate, "fractionalConductance")
        own = definitions | {"tau": parse("timeCourse / rateScale")}
        for part in ("steadyState", "timeCourse"):
            exposure, alias = _PARTS[part]
            prefix, offered = f"{gate.id}.{name}.{part}", ("rateScale", "inf", "tau")
            own[alias] = components.read(subgate.child(part), exposure, prefix, offered)
        own |= {"opening": parse("inf / tau"), "closing": parse("(1 - inf) / tau")}
        rates[name] = [components.function(own, goal) for goal in ("opening", "closing")]
    states = [
        dict(zip(subgates, bits, strict=True))
        for bits in itertools.product((0, 1), repeat=len(subgates))
    ]
    label = lambda state: "_".join(f"{name}{bit}" for name, bit in state.items())
    return KineticScheme(
        {
            (label(state), label(state | {name: 1 - bit})): rates[name][bit]
            for state in states
            for name, bit in state.items()
        },
        open={label(s): sum(fractions[name] * s[name] for name in s) for s in states[1:]},
        instances=_instances(gate),
    )


def _hodgkin_huxley(components: Components, gate: Element, definitions: Definitions) -> Gate:
    parts = _HH_GATES[gate.kind]
    gate.allow_children(*parts, "q10Settings")
    has_rates = "forwardRate" in parts
    offered = ("rateScale", "inf", "tau", *(("alpha", "beta") if has_rates else ()))
    definitions["inf"] = parse("alpha / (alpha + beta)")
    definitions["timeCourse"] = parse("1 / (alpha + beta)")
    definitions["tau"] = parse("timeCourse / rateScale")
    for part in parts:
        exposure, name = _PARTS[part]
        definitions[name] = components.read(
            gate.child(part), exposure, f"{gate.id}.{part}", offered
        )
    if gate.kind == "gateHHrates":
        # The same as inf / τ and (1 - inf) / τ, but cheaper, and finite where both rates vanish.
        definitions["opening"] = parse("alpha * rateScale")
        definitions["closing"] = parse("beta * rateScale")
        opening, closing = (components.function(definitions, n) for n in ("opening", "closing"))
        return Gate(opening, closing, instances=_instances(gate))
    inf, tau = (components.function(definitions, name) for name in ("inf", "tau"))
    return Gate(steady_state=inf, time_constant=tau, instances=_instances(gate))


def _kinetic_scheme(
    components: Components, gate: Element, definitions: Definitions
) -> KineticScheme:
    gate.allow_children(*_STATES, *_TRANSITIONS, "q10Settings")
    states = by_name(gate.children(*_STATES))
    transitions = gate.children(*_TRANSITIONS)
    if len(transitions) > MAX_TRANSITIONS:
        raise gate.error(f"has more transitions than the limit of {MAX_TRANSITIONS}.")
    terms: dict[Edge, list[Formula]] = {}
    prefixes: set[str] = set()
    for transition in transitions:
        edge = (transition.text("from"), transition.text("to"))
        if unknown := [state for state in edge if state not in states]:
            raise transition.error(f"names the state `{unknown[0]}`, which the gate does not have.")
        prefix = unused_name(f"{gate.id}.{transition.get('id') or '_to_'.join(edge)}", prefixes)
        prefixes.add(prefix)
        rates = _transition(components, transition, prefix, definitions)
        for direction, rate in zip((edge, (edge[1], edge[0])), rates, strict=True):
            if rate is not None:
                terms.setdefault(direction, []).append(rate)
    _check_states(gate, states, list(terms))
    goals = {edge: " to ".join(edge) for edge in terms}
    definitions |= {goals[edge]: call("plus", *terms[edge]) for edge in terms}
    scaled = any("rateScale" in in_order(definitions, goal) for goal in goals.values())
    if gate.children("q10Settings") and not scaled:
        components.document.warnings.append(
            f"{gate} has q10Settings that change nothing: in NeuroML a gateKS leaves it to its "
            "rates to apply `rateScale`, and none does."
        )
    return KineticScheme(
        {edge: components.function(definitions, goal) for edge, goal in goals.items()},
        open=[name for name, state in states.items() if state.tag == "openState"],
        instances=_instances(gate),
    )


def _check_states(gate: Element, states: dict[str, Element], edges: list[Edge]) -> None:
    if not gate.children("openState"):
        raise gate.error("needs an <openState>.")
    joined = set(edges[0]) if edges else set()
    while reached := {s for edge in edges if joined & set(edge) for s in edge} - joined:
        joined |= reached
    for name, state in states.items():
        state.allow_attributes()
        state.allow_children()
        if name not in joined:
            raise state.error("is joined to the other states by no transition.")


def _transition(
    components: Components, transition: Element, prefix: str, definitions: Definitions
) -> tuple[Formula | None, Formula | None]:
    """The forward and the reverse rate, in terms of what is added to `definitions`."""

    def part(tag: str, exposure: str, name: str) -> Name:
        definitions[name] = components.read(transition.child(tag), exposure, name, ["rateScale"])
        return Name(name)

    if transition.tag == "vHalfTransition":
        transition.allow_children()
        meanings = components.parameters(transition, prefix, _V_HALF, "from", "to")
        forward = "1 / (tau * exp(-z * gamma * (v - vHalf) / 25.3) + tauMin)"
        reverse = "1 / (tau * exp(z * (1 - gamma) * (v - vHalf) / 25.3) + tauMin)"
        return substitute(parse(forward), meanings), substitute(parse(reverse), meanings)
    if transition.tag == "tauInfTransition":
        transition.allow_children("steadyState", "timeCourse")
        inf = part("steadyState", "x", f"{prefix}.steadyState")
        tau = part("timeCourse", "t", f"{prefix}.timeCourse")
        return call("divide", inf, tau), call("divide", call("minus", 1, inf), tau)
    transition.allow_children("rate")
    rate = part("rate", "r", prefix)
    return (rate, None) if transition.tag == "forwardTransition" else (None, rate)
