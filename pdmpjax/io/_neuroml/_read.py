"""From a file and the user's choices to a membrane or a channel."""

import dataclasses
import os
import warnings
from collections.abc import Collection, Mapping

from ..._checks import LARGEST_COUNT, check_count, check_finite, check_positive, is_traced
from ...models._membrane import Channel, Membrane
from ._cell import Placement, read_cell
from ._channel import CHANNEL_KINDS, IonChannel, read_channel
from ._choice import Choice, choose, choose_channel, refuse_the_rest
from ._document import Document
from ._element import Element
from ._units import ZERO_CELSIUS

DEFAULT_COUNT = 100
# Hodgkin and Huxley's temperature, and a usual resting concentration.
_DEFAULTS = {"temperature": (6.3, "°C"), "calcium": (5e-5, "mM")}

Counts = Mapping[str, int | None]
Conditions = dict[str, float | None]


def read_neuroml(
    path: str | os.PathLike[str],
    *,
    cell: str | None = None,
    channel: str | None = None,
    temperature: float | None = None,
    calcium: float | None = None,
    counts: Counts | None = None,
) -> Membrane | Channel:
    """Read a single-compartment cell, or an ion channel, from a NeuroML 2 or LEMS file.

    A cell comes with the inputs that the file's network gives it, in mV, ms, pF, nS and pA.
    Whatever has to be assumed, such as a temperature, is reported as a `UserWarning`.

    Args:
        path: The file. Its includes are looked for beside it.
        cell: The id of a cell or a population, or one of its cells, such as `"pop[3]"`. By
            default, the first.
        channel: The id of an ion channel, to read that alone.
        temperature: In °C. By default the network's, or else 6.3.
        calcium: The internal calcium concentration, in mM, which stays fixed. By default 5e-5.
        counts: Numbers of channels, by the id of their `channelDensity` or `channelPopulation`,
            or of a channel that is read alone. `None` makes one mean-field. By default a cell's
            follow from the single-channel conductance, and a lone channel's is 100.

    Returns:
        A `Membrane` or, if the file holds no cell or `channel` is given, a `Channel`.

    Raises:
        ValueError: If the file is malformed, passes a limit or needs what is not supported. The
            message names the file, the line, the element and its id.
    """
    conditions = {"temperature": temperature, "calcium": calcium}
    counts = {} if counts is None else counts
    _check_arguments(cell, channel, conditions, counts)
    document = Document(path)
    choice = choose(document, cell) if channel is None else choose_channel(document, channel)
    if choice.element.kind in CHANNEL_KINDS:
        model, used = _lone_channel(document, choice.element, conditions, counts), ()
    else:
        model, used = _membrane(document, choice, conditions, counts)
    if cell is None and channel is None:
        refuse_the_rest(document, used)
    for message in dict.fromkeys(document.warnings):
        warnings.warn(message, stacklevel=2)
    return model


def _check_arguments(
    cell: str | None, channel: str | None, conditions: Conditions, counts: Counts
) -> None:
    for name, value in (("cell", cell), ("channel", channel)):
        if value is not None and not isinstance(value, str):
            raise TypeError(f"`{name}` must be an id, as a string, not {value!r}.")
    if cell is not None and channel is not None:
        raise ValueError("Pass `cell` or `channel`, not both.")
    for name, value in conditions.items():
        if value is not None:
            check_finite(name, value)
    if conditions["calcium"] is not None:
        check_positive("calcium", conditions["calcium"], or_zero=True)
    temperature = conditions["temperature"]
    if temperature is not None and not is_traced(temperature) and not -100 < temperature < 100:
        raise ValueError(
            f"`temperature` is in °C, from -100 to 100, not {temperature}. "
            f"From kelvin, subtract {ZERO_CELSIUS}."
        )
    if not isinstance(counts, Mapping):
        raise TypeError(f'`counts` must be a dict by id, such as {{"na": 600}}, not {counts!r}.')
    for name, count in counts.items():
        if count is not None:
            check_count(f"counts[{name!r}]", count)


def _lone_channel(
    document: Document, element: Element, conditions: Conditions, counts: Counts
) -> Channel:
    _check_ids(counts, [element.id])
    ion = read_channel(document, element)
    count = counts.get(element.id, DEFAULT_COUNT)
    single = ion.conductance
    constants = ion.channel.constants | _settled(document, element, ion.conditions, conditions)
    with element.blamed():
        return dataclasses.replace(
            ion.channel,
            count=count if ion.channel.gates else None,
            conductance=None if single is None else single * (count or DEFAULT_COUNT),
            constants=constants,
            borrowed=ion.conditions,
        )


def _membrane(
    document: Document, choice: Choice, conditions: Conditions, counts: Counts
) -> tuple[Membrane, tuple[str, ...]]:
    """The membrane, and the ids of the concentration models that `calcium` stands in for."""
    cell = read_cell(document, choice.element)
    _check_ids(counts, cell.placements)
    for species in cell.species:
        if (species.get("ion") or species.id) != "ca":
            raise species.error("is not supported: the only species is calcium.")
        if conditions["calcium"] is None:
            raise species.error(
                "has a concentration that changes, which is not supported. Hold it fixed with "
                "`calcium=`, in mM."
            )
    channels, needed = {}, set()
    for name, placement in cell.placements.items():
        ion = read_channel(document, placement.ion_channel)
        needed |= ion.conditions
        with placement.element.blamed():
            channels[name] = _placed(document, ion, placement, counts)
    stimulus, defaults = None, {}
    if choice.network is not None and choice.member is not None:
        stimulus = choice.network.stimulus(choice.member)
        defaults = {"temperature": choice.network.temperature()}
    with choice.element.blamed():
        membrane = Membrane(
            channels,
            capacitance=cell.capacitance,
            stimulus=stimulus or None,
            v0=cell.v0,
            constants=_settled(document, choice.element, needed, conditions, **defaults),
            current_unit="pA",
        )
    return membrane, tuple(each.get("concentrationModel") or "" for each in cell.species)


def _placed(document: Document, ion: IonChannel, placement: Placement, counts: Counts) -> Channel:
    element, conductance = placement.element, placement.conductance
    if conductance is None:
        if ion.conductance is None:
            raise placement.ion_channel.error("needs a `conductance`, for a channelPopulation.")
        conductance = ion.conductance * (placement.number or 0)
    constants = dict(ion.channel.constants)
    if element.get("vShift"):
        constants |= _shift(document, placement, constants.get("vShift"))
    count = None
    if ion.channel.gates:
        count = counts[element.id] if element.id in counts else _count(ion, placement, conductance)
    return dataclasses.replace(
        ion.channel,
        count=count,
        conductance=conductance,
        reversal=placement.reversal,
        constants=constants,
    )


def _shift(document: Document, placement: Placement, own: float | None) -> dict[str, float]:
    """A formula reads the nearest `vShift`: its channel's, and failing that its density's."""
    element = placement.element
    shift = document.units.read(element, "vShift", "voltage")
    if own is None:
        if shift:
            document.warnings.append(
                f"{element} has a vShift that no formula of its channel reads."
            )
        return {}
    if not placement.ion_channel.get("vShift"):
        return {"vShift": shift}
    if shift != own:
        document.warnings.append(
            f"{element} has a vShift of {shift:g} mV, which changes nothing: as in jNeuroML, its "
            f"channel's own {own:g} mV hides it."
        )
    return {}


def _count(ion: IonChannel, placement: Placement, conductance: float) -> int:
    cure = f'Give their number, or None for mean-field: counts={{"{placement.element.id}": ...}}.'
    if ion.conductance is None or ion.conductance <= 0:
        raise placement.element.error(f"has channels of no single-channel conductance. {cure}")
    if (count := conductance / ion.conductance) > LARGEST_COUNT:
        raise placement.element.error(f"has {count:.3g} channels, over {LARGEST_COUNT:,}. {cure}")
    return max(round(count), 1)


def _check_ids(counts: Counts, known: Collection[str]) -> None:
    for name in counts:
        if name not in known:
            raise ValueError(f"`counts` names `{name}`, but the ids are: {', '.join(known)}.")


def _settled(
    document: Document,
    model: Element,
    needed: Collection[str],
    given: Conditions,
    **from_file: float | None,
) -> dict[str, float]:
    """The temperature and calcium that the rates need: the user's, the file's or a default."""
    settled = {}
    for name, (default, unit) in _DEFAULTS.items():
        value = from_file.get(name) if given[name] is None else given[name]
        if name in needed:
            settled[name] = default if value is None else value
        if name in needed and value is None:
            document.warnings.append(
                f"`{model.id}` depends on the {name}, which {document.path.name} does not give. "
                f"It is {default:g} {unit} unless you set `{name}`."
            )
        if name == "temperature" and name not in needed and given[name] is not None:
            document.warnings.append(f"No rate of `{model.id}` depends on the temperature.")
    return settled
