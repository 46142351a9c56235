"""The instants that a path must land on exactly: save times, breakpoints and `t1`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._model import Scalar
from .time import Time
from .trees import Flag, select

_FEW_TIMES = 32


class Stops(NamedTuple):
    """How far along its schedule a path is. None stands for a kind not in use."""

    next_save: Int[Array, ""] | None
    next_break: Int[Array, ""] | None
    pause: Time | None = None  # this path's own, at which it ends until it is resumed


class Schedule(NamedTuple):
    t0: Time
    t1: Time | None
    ts: Time | None
    n_times: Int[Array, ""] | None  # of `ts`, whose other rows repeat the last
    breakpoints: Float[Array, " breakpoints"] | None  # sorted and distinct, from -inf to inf

    def first_stops(self) -> Stops:
        next_break = None
        if self.breakpoints is not None:
            next_break = jnp.sum(self.breakpoints <= self.t0.high, dtype=jnp.int32)
        return Stops(None if self.ts is None else jnp.int32(0), next_break)

    def save_time(self, stops: Stops) -> Time | None:
        if self.ts is None or self.n_times is None or stops.next_save is None:
            return None
        index = jnp.where(stops.next_save < self.n_times, stops.next_save, len(self.ts.high))
        row = lambda part, fill: jnp.asarray(part).at[index].get(mode="fill", fill_value=fill)
        return Time(row(self.ts.high, jnp.inf), row(self.ts.low, 0))

    def break_time(self, stops: Stops) -> Time | None:
        if self.breakpoints is None:
            return None
        return Time(self.breakpoints[stops.next_break], jnp.zeros(()))

    def next_stop(self, stops: Stops) -> Time | None:
        """The nearest stop ahead, or None if this run has no stops at all."""
        nearest = self.t1
        for time in (self.save_time(stops), self.break_time(stops), stops.pause):
            if time is not None:
                nearest = time if nearest is None else select(_before(time, nearest), time, nearest)
        return nearest

    def within_span(self, t: Scalar) -> Scalar:
        """Model functions never see a time outside [t0, t1]."""
        return jnp.clip(t, self.t0.high, None if self.t1 is None else self.t1.high)

    def within_piece(self, t: Scalar, stops: Stops) -> Scalar:
        """The flow and the rates never see a breakpoint itself, only the side that they are on."""
        if self.breakpoints is not None and stops.next_break is not None:
            earliest = _nudge(self.breakpoints[stops.next_break - 1], 1)
            t = jnp.clip(t, earliest, _nudge(self.breakpoints[stops.next_break], -1))
        return self.within_span(t)


def sort_breakpoints(times: Float[Array, " breakpoints"]) -> Float[Array, " padded"] | None:
    if len(times) == 0:
        return None
    times = _sorted(jnp.concatenate([jnp.array([-jnp.inf, jnp.inf]), times]))
    repeated = jnp.concatenate([jnp.array([False]), times[1:] == times[:-1]])
    return _sorted(jnp.where(repeated, jnp.inf, times))


def _sorted(times: Float[Array, " times"]) -> Float[Array, " times"]:
    """A few are ranked by comparing all pairs, as XLA's sort cannot be part of a single kernel."""
    if len(times) > _FEW_TIMES:
        return jnp.sort(times)
    places, others = jnp.arange(len(times)), times[:, None]
    ranks = jnp.sum((others < times) | ((others == times) & (places[:, None] < places)), axis=0)
    return jnp.sum(jnp.where(ranks == places[:, None], times, 0), axis=1)


def has_reached(t: Time, stop: Time | None) -> Flag:
    return False if stop is None else ~_before(t, stop)


def _before(a: Time, b: Time) -> Array:
    return (a.high < b.high) | ((a.high == b.high) & (a.low < b.low))


def _nudge(t: Scalar, direction: int) -> Scalar:
    """A neighbouring float. Subnormal numbers will not do, as CPUs flush them to zero."""
    kind = jnp.finfo(t.dtype)
    spacing = jnp.clip(jnp.abs(jax.lax.stop_gradient(t)) * kind.eps, kind.tiny, kind.max)
    return t + direction * spacing
