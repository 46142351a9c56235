"""The first half of a pass: try a leg, and move the path to its end if it is sound."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._compile.fusion import computed_once
from .._model import Scalar
from .._status import Outcome
from . import levels, trees
from .leg import Point, Trial
from .levels import Watch
from .method import Verdict
from .problem import State, Sums
from .search import Levels
from .segment import Segment
from .stops import has_reached
from .trees import Flag, add, first_outcome, largest, magnitude, negate, select


class Attempt(NamedTuple):
    trial: Trial
    verdict: Verdict
    rates: Float[Array, " events"]  # at the trial's end
    levels: Levels | None  # there too
    watch: Watch | None


def try_leg(segment: Segment) -> Attempt:
    method, state = segment.problem.method, segment.state
    watch = state.watch
    leg = method.plan(segment, state.memory)
    if watch is not None:
        leg = watch.search.redirect(leg, segment.origin)
    trial = method.take(segment, leg)
    verdict = method.judge(segment, state.memory, leg, trial)
    attempt = Attempt(trial, verdict, segment.rates_at(trial.end), None, watch)
    if watch is not None:
        attempt = _search_levels(segment, attempt, watch)
    return attempt._replace(verdict=_checked(segment, attempt))


def move(segment: Segment, attempt: Attempt) -> State:
    state, trial, verdict = segment.state, attempt.trial, attempt.verdict
    t = state.t.plus(jnp.maximum(trial.end.t, 0))
    if segment.stop is not None:
        t = select(trial.end.t >= segment.gap, segment.stop, t)
    t = select(verdict.accept, t, state.t)
    sums, residue = select(verdict.accept, _summed(state, trial.end), (state.sums, state.residue))
    peak = state.peak_rate
    if peak is not None:
        rate = trees.total(attempt.rates) / jnp.maximum(1, largest(magnitude(sums.x)))
        peak = jnp.where(verdict.accept & (rate > peak), rate, peak)
    state = state._replace(
        t=t,
        peak_rate=peak,
        sums=sums,
        residue=residue,
        n_steps=state.n_steps + select(state.running, trial.steps, 0),
        memory=verdict.memory,
        watch=attempt.watch,
        record=state.record.with_leg(verdict.accept, trial),
    ).ended_by(verdict.outcome)
    if attempt.levels is not None:
        state = take_in_levels(segment, state, verdict.accept, attempt.levels, levels.BY_FLOW)
    return state


def take_in_levels(segment: Segment, state: State, wanted: Flag, value: Levels, by: int) -> State:
    assert state.watch is not None
    value = select(wanted, value, state.watch.value)
    reading = levels.settle(segment.problem, state.watch, value, by)
    record = state.record.with_crossing(reading.crossed, state.t.high)
    return state._replace(watch=reading.watch, record=record).ended_by(
        first_outcome((record.crossings_overflowed, Outcome.CROSSINGS_FULL)), reading.outcome
    )


def pass_breakpoint(segment: Segment, state: State) -> State:
    if state.stops.next_break is None:
        return state
    passed = has_reached(state.t, segment.schedule.break_time(state.stops))
    return state._replace(
        stops=state.stops._replace(next_break=state.stops.next_break + passed),
        memory=select(passed, segment.problem.method.restart(state.memory), state.memory),
    )


def _search_levels(segment: Segment, attempt: Attempt, watch: Watch) -> Attempt:
    """A leg that crossed a level is not taken: the passes that follow search it."""
    trial, verdict, probing = attempt.trial, attempt.verdict, watch.search.active
    state = segment.state
    t = segment.time_at(trial.end)
    if segment.stop is not None:
        # Rounding must not hide a boundary that is scheduled for the very time of a stop.
        t = select(trial.end.t >= segment.gap, segment.stop.high, t)
    t = segment.schedule.within_span(t)
    value = levels.read(segment.problem, t, add(state.x, trial.end.x), state.y)
    narrowed, found = watch.search.narrowed(trial.end.t, value)
    free = state.running & negate(watch.waiting)
    opened = levels.search_leg(watch, verdict.accept & free, trial.end.t, value)
    verdict = Verdict(
        accept=select(probing, found, verdict.accept & ~opened.active),
        at_jump=verdict.at_jump & ~probing & ~opened.active,
        memory=select(probing, state.memory, verdict.memory),
        aim=verdict.aim,
        outcome=select(probing, trial.fault, verdict.outcome),
    )
    search = select(probing, narrowed, select(opened.active, opened, watch.search))
    return Attempt(trial, verdict, attempt.rates, value, watch._replace(search=search))


def _checked(segment: Segment, attempt: Attempt) -> Verdict:
    """The verdict, masked for paths that may not move, and with the rates checked.

    The rates are checked wherever the path stands. A stage may stray, and is not.
    """
    state, verdict, watch = segment.state, attempt.verdict, segment.state.watch
    waiting = watch is not None and watch.waiting
    free = state.running & negate(waiting)
    lowest, floor = trees.lowest(segment.rates_at(segment.origin)), _rate_floor(segment)
    # A path moves to a leg's end even if a rate is negative there, for the message to show it.
    accept = computed_once(free & verdict.accept & (lowest >= floor))
    # A crossing is landed on from just beyond it, where a rate may be negative with good reason.
    arrived = accept & (watch is None or ~watch.search.active)
    outcome = first_outcome(
        (~free, Outcome.RUNNING),
        (lowest < floor, Outcome.NEGATIVE_RATE),
        (jnp.isnan(lowest), Outcome.BAD_RATES),
        (verdict.outcome != Outcome.RUNNING, verdict.outcome),
        (arrived & (trees.lowest(attempt.rates) < floor), Outcome.NEGATIVE_RATE),
        (arrived & ~jnp.isfinite(trees.total(attempt.rates)), Outcome.BAD_RATES),
        (arrived & _totals_differ(segment, attempt), Outcome.WRONG_TOTAL_RATE),
    )
    memory = select(waiting, state.memory, verdict.memory)
    return Verdict(accept, accept & verdict.at_jump, memory, verdict.aim, computed_once(outcome))


def _rate_floor(segment: Segment) -> Scalar | float:
    """A rate that decays to zero with x may pass it by the solver's own error."""
    peak, tolerance = segment.state.peak_rate, segment.problem.method.tolerance
    return 0.0 if peak is None or tolerance is None else -10 * tolerance * peak


def _totals_differ(segment: Segment, attempt: Attempt) -> Flag:
    if not segment.model.defines("total_rate"):
        return False
    claimed = segment.model.total_rate(*segment.state_at(attempt.trial.end))
    summed = trees.total(attempt.rates)
    # A total that cancels to nearly zero differs by rounding, and by too little to matter.
    difference = jnp.abs(claimed - summed)
    return (difference > 1e-3 * summed) & (difference * attempt.trial.end.t > 1e-6)


def _summed(state: State, end: Point) -> tuple[Sums, Sums | None]:
    change = Sums(end.x, -end.hazard, end.integrals)
    if state.residue is None:
        sums, residue = add(state.sums, change), None
    else:
        # Kahan's summation: in float32, a long run of small changes would otherwise drift.
        change = add(change, state.residue)
        sums = add(state.sums, change)
        residue = jax.tree.map(lambda d, new, old: d - (new - old), change, sums, state.sums)
    return sums._replace(budget=jnp.maximum(sums.budget, 0)), residue
