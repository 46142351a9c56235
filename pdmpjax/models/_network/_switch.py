"""The steps in a network's functions, held as variables that change only at an instant.

A function that reads the variable is smooth along a leg, and the engine lands where the variable
stops being true to its definition. So no step is passed over, however brief.
"""

import abc
import functools
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from ..._model import Scalar
from ..._parameters import as_real
from ._quantity import Function, Values, value

# How far a level is past zero, and whether it counts as having crossed.
Gap = tuple[Scalar, Bool[Array, ""]]


class Switch(eqx.Module):
    """A variable's definition. It may read the switches that come before it."""

    name: str = eqx.field(static=True)
    n_gaps: ClassVar[int] = 1

    @property
    @abc.abstractmethod
    def reads(self) -> tuple[str, ...]: ...

    @abc.abstractmethod
    def current(self, values: Values) -> Scalar:
        """The value that the variable should have."""

    @abc.abstractmethod
    def gaps(self, values: Values) -> list[Gap]:
        """One for each way in which the held value can become wrong."""


class Comparison(Switch):
    """1 while `high > low`, or `high >= low` if it is not strict, and otherwise 0."""

    high: Function
    low: Function
    strict: bool = eqx.field(static=True)

    @property
    def reads(self) -> tuple[str, ...]:
        return self.high.reads + self.low.reads

    def current(self, values: Values) -> Scalar:
        high, low = value(self.high, values), value(self.low, values)
        return as_real(high > low if self.strict else high >= low)

    def gaps(self, values: Values) -> list[Gap]:
        held, excess = values[self.name], value(self.high, values) - value(self.low, values)
        return [((1 - 2 * held) * excess, self.current(values) != held)]


class Floor(Switch):
    """The whole number at or below a value."""

    of: Function
    n_gaps: ClassVar[int] = 2

    @property
    def reads(self) -> tuple[str, ...]:
        return self.of.reads

    def current(self, values: Values) -> Scalar:
        whole = jnp.floor(value(self.of, values))
        # NaN in the state would fail the path, even from a branch that is not in use.
        return jnp.where(jnp.isnan(whole), jnp.inf, whole)

    def gaps(self, values: Values) -> list[Gap]:
        held, exact, whole = values[self.name], value(self.of, values), self.current(values)
        return [(exact - (held + 1), whole > held), (held - exact, whole < held)]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def levels(gaps: Callable[..., list[Gap]], *inputs: PyTree) -> list[Scalar]:
    """Gaps as levels. They are never zero, so that a tie falls on the side that its gap says."""
    return [jnp.where(crossed, 1, -1) * _size(gap) for gap, crossed in gaps(*inputs)]


@levels.defjvp
def _slopes_of_gaps(gaps: Callable[..., list[Gap]], inputs: tuple, tangents: tuple) -> tuple:
    sizes, slopes = jax.jvp(lambda *given: [gap for gap, _ in gaps(*given)], inputs, tangents)
    finite = [jnp.where(jnp.isfinite(s), slope, 0) for s, slope in zip(sizes, slopes, strict=True)]
    return levels(gaps, *inputs), finite


def _size(gap: Scalar) -> Scalar:
    least = 4 * jnp.finfo(gap.dtype).tiny
    return jnp.where(jnp.isfinite(gap), jnp.maximum(jnp.abs(gap), least), 1)
