"""A population of identical ion channels."""

import dataclasses
import math
import warnings
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..._checks import check_count, check_finite, check_positive, is_traced
from ..._model import PDMP
from ..._parameters import float_dtype
from ._gates import Gating, check_name
from ._populations import MeanField, diagrams_of
from ._rate_functions import Constants, OfVoltage, check_of_voltage, names_read
from ._states import MOST_STATES, count_states


def traced_count(count: Any, name: str = "count") -> Any:
    """A count as an integer array, so that changing it does not recompile."""
    if count is None:
        return None
    check_count(name, count)
    return jnp.round(count).astype(np.int32) if is_traced(count) else np.asarray(count, np.int32)


def check_constants(constants: Any) -> None:
    if not isinstance(constants, dict):
        raise TypeError(f"`constants` must be a dict of numbers by name, not {constants!r}.")
    for name, value in constants.items():
        check_finite(name, value)


def _named_gates(gates: Any) -> dict[str, Gating]:
    named = {"gate": gates} if isinstance(gates, Gating) else gates
    if not isinstance(named, Mapping) or not all(isinstance(g, Gating) for g in named.values()):
        raise TypeError(
            "`gates` must be a Gate, a KineticScheme or a dict of them by name, "
            f'such as {{"m": Gate(...), "h": Gate(...)}}, not {gates!r}.'
        )
    return dict(named)


class Channel(eqx.Module):
    """A population of identical ion channels. One conducts when all its gates are open.

    Attributes:
        gates: A `Gate` or `KineticScheme`, or a dict of them by name. With none, this is a leak.
        count: The number of channels, each of which opens and closes at random. With `None` the
            population is mean-field: its gates follow their differential equations.
        conductance: That of the whole population when all of it is open. So `count` sets the
            noise, and leaves the mean alone.
        reversal: The reversal potential, in mV.
        factor: A function of V that multiplies the conductance at once, such as an instantaneous
            gate or a magnesium block. The observed open fraction includes it.
        constants: Numbers by name, which go to those functions of V that name them as arguments.
        borrowed: The names of those constants that describe the channel's surroundings, such as
            the temperature. A membrane that has them replaces them with its own.
    """

    gates: dict[str, Gating] = eqx.field(default_factory=dict, converter=_named_gates)
    _: dataclasses.KW_ONLY
    count: Int[ArrayLike, ""] | None = eqx.field(default=None, converter=traced_count)
    conductance: float | None = None
    reversal: float | None = None
    factor: OfVoltage | None = None
    constants: dict[str, float] = eqx.field(default_factory=dict)
    borrowed: tuple[str, ...] = eqx.field(
        static=True, default=(), converter=lambda names: tuple(sorted(names))
    )

    def __check_init__(self) -> None:
        for name in self.gates:
            check_name("gate", name)
        if self.conductance is not None:
            check_finite("conductance", self.conductance)
            check_positive("conductance", self.conductance, or_zero=True)
        if self.reversal is not None:
            check_finite("reversal", self.reversal)
        if self.factor is not None:
            check_of_voltage("factor", self.factor)
        check_constants(self.constants)
        if self.count is None:
            return
        check_count("count", self.count)
        if (states := count_states(diagrams_of(self.gates))) > MOST_STATES:
            raise ValueError(
                f"These gates give a channel of {states:,} states, and a random one may have "
                f"{MOST_STATES}. Make it mean-field, with a count of None."
            )

    def mean_field(self) -> "Channel":
        """The same population in the limit of many channels."""
        return dataclasses.replace(self, count=None)

    def steady_state(self, voltage: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """The probability that a channel is open after a long time at each voltage, in mV."""
        population = MeanField(self, {})
        at = lambda v: population.conducting(v, population.at_rest(v))
        return jnp.vectorize(at)(jnp.asarray(voltage, float_dtype()))

    def under_voltage_step(
        self,
        *,
        holding: float = -80.0,
        voltage: float = 0.0,
        start: float = 0.0,
        duration: float = math.inf,
    ) -> PDMP:
        """A model of these channels, at rest at one voltage and then clamped to another.

        It observes `V` and the fraction `open`. The arguments become its parameters.

        Args:
            holding: The voltage before and after the step, in mV.
            voltage: The voltage during the step, in mV.
            start: When the step starts, in ms.
            duration: How long it lasts, in ms.
        """
        from ._voltage_clamp import VoltageStep  # which is itself built on this module

        return VoltageStep(
            channel=self, holding=holding, voltage=voltage, start=start, duration=duration
        )


def surrounded(channels: dict[str, Channel], shared: Constants) -> dict[str, Channel]:
    """Each channel with a copy of the shared constants that it reads, so that it works alone."""
    check_channels(channels)
    placed = dict(channels)
    for name, channel in channels.items():
        functions = jax.tree.leaves((channel.gates, channel.factor), is_leaf=callable)
        read = set().union(*(names_read(function, shared) for function in functions))
        own = set(channel.constants) - set(channel.borrowed)
        for hidden in sorted(read & own & {"temperature", "calcium"}):
            warnings.warn(
                f"The channel `{name}` has its own `{hidden}`, so it ignores the membrane's. To "
                f'follow the membrane, give the channel `borrowed=["{hidden}"]`.',
                stacklevel=2,
            )
        if copies := {key: shared[key] for key in sorted(read - own)}:
            placed[name] = dataclasses.replace(
                channel, constants=channel.constants | copies, borrowed={*channel.borrowed, *copies}
            )
    return placed


def copies_in(channels: dict[str, Channel], sources: Mapping[str, str]) -> dict[str, str]:
    """For each borrowed constant, the parameter of the membrane that it follows."""
    return {
        f"channels.{name}.constants.{key}": sources[key]
        for name, channel in channels.items()
        for key in channel.borrowed
        if key in sources
    }


def check_channels(channels: Any) -> None:
    if not isinstance(channels, dict) or not all(isinstance(c, Channel) for c in channels.values()):
        raise TypeError(
            '`channels` must be a dict of Channel by name, such as {"k": Channel(...)}, '
            f"not {channels!r}."
        )
    for name in channels:
        check_name("channel", name)
    if "V" in channels:
        raise ValueError("`V` names the voltage: give the channel another name.")
