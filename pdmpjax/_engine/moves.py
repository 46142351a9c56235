"""The first half of a pass: try a leg, and move the path to its end if it is sound."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._compile.bounds import error_bound
from .._compile.fusion import computed_once
from .._compile.landmarks import Landmarks, landmarks_of
from .._compile.loops import rarely
from .._model import Scalar
from .._status import Outcome
from . import levels, trees
from .leg import Point, Trial
from .levels import Watch
from .lookout import Sight, Survey, next_reach, survey
from .method import Verdict
from .search import Levels
from .segment import Segment
from .state import State, Sums
from .stops import has_reached
from .trees import Flag, add, first_outcome, negate, select


class Attempt(NamedTuple):
    trial: Trial
    verdict: Verdict
    rates: Float[Array, " events"]  # at the trial's end
    levels: Levels | None  # there too
    watch: Watch | None
    reach: Scalar | None


def try_leg(segment: Segment) -> Attempt:
    method, state = segment.problem.method, segment.state
    watch = state.watch
    leg = method.plan(segment, state.memory)
    if watch is not None:
        leg = watch.search.redirect(leg, segment.origin)
    trial = method.take(segment, leg)
    if trial.error is not None and method.tolerance is not None:
        noise = segment.rounding(segment.state_at(trial.end), method.noise_gain * trial.end.t)
        if trial.damping is not None:
            noise = jax.tree.map(jnp.multiply, noise, trial.damping)
        excess = jax.tree.map(lambda a, b: jnp.maximum(a - b, 0), trial.error.flowing, noise)
        trial = trial._replace(excess=excess)
    verdict = method.judge(segment, state.memory, leg, trial)
    attempt = Attempt(trial, verdict, segment.rates_at(trial.end), None, watch, state.reach)
    if state.reach is not None:
        attempt = _looked_over(segment, attempt)
    if watch is not None:
        attempt = _search_levels(segment, attempt, watch)
    return attempt._replace(verdict=_checked(segment, attempt))


def move(segment: Segment, attempt: Attempt) -> State:
    state, trial, verdict = segment.state, attempt.trial, attempt.verdict
    t = state.t.plus(jnp.maximum(trial.end.t, 0))
    if segment.stop is not None:
        t = select(trial.end.t >= segment.to_stop, segment.stop, t)
    t = select(verdict.accept, t, state.t)
    sums, residue = select(verdict.accept, _summed(state, trial.end), (state.sums, state.residue))
    leg = (state.sums.flowing, trial.end.flowing, trial.excess)
    state = state._replace(
        t=t,
        scale=state.scale.after_leg(verdict.accept, *leg, segment.problem.method.tolerance),
        reach=attempt.reach,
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


def _looked_over(segment: Segment, attempt: Attempt) -> Attempt:
    """The attempt with the levels at its end, and refused if its leg may hide something."""
    state, end, verdict = segment.state, attempt.trial.end, attempt.verdict
    assert state.reach is not None
    slopes = attempt.trial.slopes or (segment.slope, segment.derivative(end))
    ends = [
        Sight(*segment.state_at(p)[:2], s)
        for p, s in zip((segment.origin, end), slopes, strict=True)
    ]
    landmarks, has_any, _ = segment.landmarks
    surveys = [survey(landmarks, ends[0], ends[1], end.t)] if has_any else []
    judged = verdict.accept & state.running
    if (watch := state.watch) is not None:
        found, value = _survey_levels(segment, watch, end, slopes)
        surveys.append(found)
        attempt = attempt._replace(levels=value)
        judged &= ~watch.search.active & negate(watch.waiting)
    shortest = 100 * state.scale.resolution(segment.elapsed)
    clear, reach = next_reach(surveys, state.reach, end.t, shortest)
    verdict = verdict._replace(accept=verdict.accept & (clear | ~judged))
    return attempt._replace(
        verdict=verdict, reach=jnp.where(judged & (end.t > 0), reach, state.reach)
    )


def _survey_levels(
    segment: Segment, watch: Watch, end: Point, slopes: tuple[Point, Point]
) -> tuple[Survey, Levels]:
    problem, state, within_span = segment.problem, segment.state, segment.schedule.within_span
    t = segment.time_at(end)
    if segment.stop is not None:
        # Rounding must not hide a boundary that is scheduled for the very time of a stop.
        t = select(end.t >= segment.to_stop, segment.stop.high, t)
    first = Sight(within_span(state.t.high), state.x, slopes[0])
    last = Sight(within_span(t), _summed(state, end)[0].x, slopes[1])
    read = lambda t, x: levels.read(problem, t, x, state.y)
    inner = landmarks_of(read, first.t, first.x, in_x=True).read

    def signals(t: Scalar, x: PyTree) -> Landmarks:
        gaps, counts = inner(t, x)
        return Landmarks(
            jnp.concatenate([levels.distances(problem, watch, read(t, x)), gaps]), counts
        )

    found, value = survey(signals, first, last, end.t, len(watch.value)), read(last.t, last.x)
    return found, levels.without_false_returns(watch, value, found.end_slopes[: len(value)])


def _search_levels(segment: Segment, attempt: Attempt, watch: Watch) -> Attempt:
    """A leg that crossed a level is not taken: the passes that follow search it."""
    trial, verdict, probing = attempt.trial, attempt.verdict, watch.search.active
    state, value = segment.state, attempt.levels
    assert value is not None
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
    return attempt._replace(verdict=verdict, watch=watch._replace(search=search))


def _checked(segment: Segment, attempt: Attempt) -> Verdict:
    """The verdict, masked for paths that may not move, and with the rates checked.

    The rates are checked wherever the path stands. A stage may stray, and is not.
    """
    state, verdict, watch = segment.state, attempt.verdict, segment.state.watch
    waiting = watch is not None and watch.waiting
    free = state.running & negate(waiting)
    lowest = trees.lowest(segment.rates_at(segment.origin))
    negative_now, negative_then = _negative_rates(segment, attempt, free, lowest)
    # A path moves to a leg's end even if a rate is negative there, for the message to show it.
    accept = computed_once(free & verdict.accept & ~negative_now & ~jnp.isnan(lowest))
    # A crossing is landed on from just beyond it, where a rate may be negative with good reason.
    arrived = accept & (watch is None or ~watch.search.active)
    outcome = first_outcome(
        (~free, Outcome.RUNNING),
        (negative_now, Outcome.NEGATIVE_RATE),
        (jnp.isnan(lowest), Outcome.BAD_RATES),
        (verdict.outcome != Outcome.RUNNING, verdict.outcome),
        (arrived & negative_then, Outcome.NEGATIVE_RATE),
        (arrived & ~jnp.isfinite(trees.total(attempt.rates)), Outcome.BAD_RATES),
        (arrived & _totals_differ(segment, attempt), Outcome.WRONG_TOTAL_RATE),
    )
    memory = select(waiting, state.memory, verdict.memory)
    return Verdict(accept, accept & verdict.at_jump, memory, verdict.aim, computed_once(outcome))


def _negative_rates(
    segment: Segment, attempt: Attempt, free: Flag, lowest: Scalar
) -> tuple[Flag, Flag]:
    """At the leg's two ends. A rate that decays to zero with x may pass it by x's error."""
    method, state = segment.problem.method, segment.state
    below = (free & (lowest < 0), free & attempt.verdict.accept & (trees.lowest(attempt.rates) < 0))
    if not (method.controls_error and segment.model.flows):
        return below

    def beyond_error(point: Point) -> Flag:
        t, x, y = segment.state_at(point)
        floor = jax.tree.map(lambda peak: method.rtol * peak / 100, state.scale.peak[0])
        floor = floor if method.atol is None else jax.tree.broadcast(method.atol, x)
        errors = jax.tree.map(lambda x, floor: 10 * (method.rtol * jnp.abs(x) + floor), x, floor)
        rates = lambda x: segment.model.rates(t, x, y)
        return jnp.any(rates(x) < -error_bound(rates, x, errors))

    both = lambda: (
        below[0] & beyond_error(segment.origin),
        below[1] & beyond_error(attempt.trial.end),
    )
    return rarely(below[0] | below[1], both, below)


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
