"""From a file and the user's choices to a membrane or a channel."""

import dataclasses
import os
import warnings
from collections.abc import Collection, Mapping

from ..._checks import check_count, check_finite, check_positive, is_traced
from ...models._membrane import Channel, Membrane
from ...models._membrane._rate_functions import names_read
from ._cell import read_cell
from ._channel import CHANNEL_KINDS, CONDITIONS, read_channel
from ._choice import Selection, choose, choose_channel
from ._document import Document
from ._element import Element
from ._placement import Counts, channel_of, placed
from ._species import IONS, read_interior
from ._units import ZERO_CELSIUS

DEFAULT_COUNT = 100
# Hodgkin and Huxley's temperature, and usual concentrations at rest.
_DEFAULTS = {
    "temperature": (6.3, "°C"),
    **dict.fromkeys(IONS.values(), (5e-5, "mM")),
    **{f"{ion}_outside": (2.0, "mM") for ion in IONS.values()},
}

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
        calcium: The internal calcium concentration, in mM, to hold it fixed. By default it
            follows the cell's concentration model, or with none, is 5e-5.
        counts: Numbers of channels, by the id of their `channelDensity` or `channelPopulation`,
            or of a channel that is read alone. `None` makes one mean-field, and `"all"` stands
            for those not named. By default a cell's follow from the single-channel conductance,
            and a lone channel's is 100.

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
        model = _lone_channel(document, choice.element, conditions, counts)
    else:
        model = _membrane(document, choice, conditions, counts)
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
    count = counts.get(element.id, counts.get("all", DEFAULT_COUNT))
    single = ion.conductance
    constants = ion.channel.constants | _settled(document, element, ion.conditions, conditions, {})
    with element.blamed():
        return dataclasses.replace(
            ion.channel,
            count=count if ion.channel.gates else None,
            conductance=None if single is None else single * (count or DEFAULT_COUNT),
            constants=constants,
            borrowed=ion.conditions,
            name=element.id,
            ion=IONS.get(element.get("species") or ""),
        )


def _membrane(
    document: Document, choice: Selection, conditions: Conditions, counts: Counts
) -> Membrane:
    cell = read_cell(document, choice.element)
    _check_ids(counts, cell.placements)
    held = conditions["calcium"] is not None
    pools, fixed = read_interior(document, cell.species, cell.area, cell.v0, hold_calcium=held)
    needed = set().union(*(names_read(pool.flow, [*CONDITIONS, *fixed]) for pool in pools.values()))
    channels = {}
    for name, element in cell.placements.items():
        read = read_channel(document, channel_of(document, element))
        with element.blamed():
            channel = placed(document, element, read, cell.area, counts)
        needed |= read.conditions
        if channel.drive is not None:
            needed |= {"temperature", f"{channel.ion}", f"{channel.ion}_outside"}
        elif channel.ion not in pools:
            channel = dataclasses.replace(channel, ion=None)
        if "calcium" in pools and read.element.get("species") == "ca" and not element.get("ion"):
            document.warnings.append(f'{element} does not fill the pool, as it lacks ion="ca".')
        channels[name] = channel
    stimulus, from_file = None, dict[str, float | None](fixed)
    if choice.network is not None and choice.member is not None:
        stimulus = choice.network.stimulus(choice.member)
        from_file["temperature"] = choice.network.temperature()
    with choice.element.blamed():
        return Membrane(
            channels,
            capacitance=cell.capacitance,
            stimulus=stimulus or None,
            v0=cell.v0,
            pools=pools,
            constants=_settled(
                document, choice.element, needed - set(pools), conditions, from_file
            ),
            current_unit="pA",
        )


def _check_ids(counts: Counts, known: Collection[str]) -> None:
    for name in counts:
        if name not in known and name != "all":
            raise ValueError(f"A count is given for `{name}`, but the ids are: {', '.join(known)}.")


def _settled(
    document: Document,
    model: Element,
    needed: Collection[str],
    given: Conditions,
    from_file: Conditions,
) -> dict[str, float]:
    """The temperature and concentrations that are needed: the user's, the file's or a default."""
    settled = {}
    for name in sorted(needed, reverse=True):
        value = from_file.get(name) if given.get(name) is None else given[name]
        if value is None:
            value, unit = _DEFAULTS[name]
            document.warnings.append(
                f"`{model.id}` depends on the {name}, which {document.path.name} does not give. "
                f"It is {value:g} {unit} unless you set `{name}`."
            )
        settled[name] = value
    if "temperature" not in needed and given["temperature"] is not None:
        document.warnings.append(f"No rate of `{model.id}` depends on the temperature.")
    return settled
