"""Forced changes of a network's state."""

from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._parameters import as_real
from ._quantity import TIME, Function, Given, Quantity, Values, quantity, raw_value, value


class Event(eqx.Module):
    """A forced change in a `ReactionNetwork`. Give either `at` or `when`.

    Events that come due at one instant all happen, in their order in the network, each on the
    state that the last one left.

    Args:
        assign: The new values of species and variables: numbers, names or functions. All are
            computed from the state before the event.
        at: A time: a number, the name of a parameter, or a function of parameters.
        when: A function of the state and `t`. The event happens each time that it turns true
            or, if it gives a number, rises to zero.
        fire_at_start: Whether the event also happens if `when` holds from the start.
        name: What errors and `event_names` call it.
    """

    at: Quantity | None
    when: Quantity | None
    new_values: tuple[Quantity, ...]
    targets: tuple[str, ...] = eqx.field(static=True)
    fire_at_start: bool = eqx.field(static=True)
    name: str = eqx.field(static=True)

    def __init__(
        self,
        *,
        assign: Mapping[str, Given],
        at: Given | None = None,
        when: Given | None = None,
        fire_at_start: bool = False,
        name: str | None = None,
    ) -> None:
        if not isinstance(assign, Mapping):
            raise TypeError(f"`assign` must be a dict from names to new values, not {assign!r}.")
        self.name = name or f"assign {', '.join(assign)}"
        if (at is None) == (when is None):
            raise TypeError(f"Event `{self.name}` takes one of `at`, a time, and `when`.")
        if when is not None and not (callable(when) or isinstance(when, Function)):
            raise TypeError(f"`when` must be a function, such as `lambda X: X > 30`, not {when!r}.")
        self.at = None if at is None else quantity("at", at)
        self.when = None if when is None else quantity("when", when)
        self.targets = tuple(assign)
        self.new_values = tuple(quantity(target, new) for target, new in assign.items())
        self.fire_at_start = bool(fire_at_start)


def level(event: Event, values: Values) -> Array:
    """Positive where the event's condition holds, and negative elsewhere."""
    if event.at is not None:
        gap = values[TIME] - value(event.at, values)
    else:
        assert event.when is not None
        result = raw_value(event.when, values)
        gap = as_real(jnp.where(result, 1, -1) if result.dtype == bool else result)
    # Zero counts as true. Left at zero at the start, the engine would fire it on the way up.
    return jnp.where(gap == 0, gap + jnp.finfo(gap.dtype).tiny, gap)


def due_at_start(event: Event, values: Values) -> Bool[Array, ""]:
    if event.at is not None:
        return value(event.at, values) == values[TIME]
    return (level(event, values) > 0) & event.fire_at_start


def assigned(event: Event, values: Values) -> dict[str, Array]:
    pairs = zip(event.targets, event.new_values, strict=True)
    return {target: value(new, values) for target, new in pairs}
