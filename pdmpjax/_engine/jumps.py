"""The second half of a pass: a masked jump for the paths that have arrived at one."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from .._compile.fusion import computed_once
from .._status import Outcome
from . import levels
from .attempt import Attempt
from .draws import FORCED_JUMP
from .moves import take_in_levels
from .segment import Segment
from .state import State
from .trees import Flag, any_leaf, first_outcome, not_finite, select


def jump_if_due(segment: Segment, attempt: Attempt, state: State) -> State:
    problem, watch = segment.problem, state.watch
    rings = computed_once(attempt.verdict.at_jump & state.running)
    odds = problem.method.odds(state.memory, attempt.rates)
    event, real = problem.clock.ring(state.draws, state.n_draws, attempt.verdict.aim, *odds)
    draw = problem.clock.jump_draw(state.n_draws, event)
    state = _renew_budget(segment, state, rings, event, len(attempt.rates))

    forced = watch is not None and len(watch.pending) > 0 and watch.waiting & state.running
    if watch is not None and forced is not False:
        event = select(forced, len(attempt.rates) + watch.next_boundary, event)
        draw = select(forced, (FORCED_JUMP, watch.n_forced), draw)
    jumps, event = computed_once(((rings & real) | forced, event))
    counts = jumps
    if watch is not None and (n_silent := problem.model.n_silent):
        counts &= event < len(attempt.rates) + len(watch.pending) - n_silent
        state = state._replace(watch=watch._replace(n_silent=watch.n_silent + (jumps & ~counts)))
    state = make_jump(segment, state, jumps, counts, event, state.draws.key(*draw))
    if watch is not None:
        state = _reread_levels(segment, state, jumps, forced)
    memory = select(rings | forced, problem.method.restart(state.memory), state.memory)
    return state._replace(memory=memory)


def _renew_budget(
    segment: Segment, state: State, rings: Flag, event: Int[Array, ""], n_rates: int
) -> State:
    clock = segment.problem.clock
    renewed = rings & clock.renewed(state.n_draws, event)
    fresh = clock.next_budget(state.draws, state.n_draws, event, n_rates)
    residue = state.residue
    return state._replace(
        n_draws=state.n_draws + renewed,
        sums=state.sums._replace(budget=jnp.where(renewed, fresh, state.sums.budget)),
        residue=residue and residue._replace(budget=jnp.where(renewed, 0, residue.budget)),
    )


def make_jump(
    segment: Segment,
    state: State,
    jumps: Flag,
    counts: Flag,
    event: Int[Array, ""],
    key: PRNGKeyArray,
) -> State:
    t, old_x, old_y = segment.schedule.within_span(state.t.high), state.x, state.y
    x, y = select(jumps, segment.model.jump(t, old_x, old_y, event, key), (old_x, old_y))
    residue = state.residue
    if residue is not None:
        keep = lambda rest, new, old: rest if new is old else jnp.where(new == old, rest, 0)
        residue = residue._replace(x=jax.tree.map(keep, residue.x, x, old_x))
    room = state.record.events.room
    outcome = first_outcome(
        # An infinite y can mean "never", as for the time of a next dose.
        (jumps & (not_finite(x) | any_leaf(jnp.isnan, y)), Outcome.BAD_JUMP),
        (room > 0 and counts & (state.n_events >= room), Outcome.EVENTS_FULL),
    )
    return state._replace(
        sums=state.sums._replace(x=x),
        residue=residue,
        scale=state.scale.after_jump(old_x, x),
        y=y,
        n_events=state.n_events + counts,
        record=state.record.with_event(counts, state.n_events, event, (t, x, y)),
    ).ended_by(outcome)


def _reread_levels(segment: Segment, state: State, jumps: Flag, forced: Flag) -> State:
    assert state.watch is not None
    here = (segment.schedule.within_span(state.t.high), state.x, state.y)
    if forced is not False:
        elapsed = state.t.since(segment.schedule.t0)
        watch, outcome = levels.after_forced_jump(
            segment.problem, state.watch, elapsed, here, state.scale
        )
        state = state._replace(watch=select(forced, watch, state.watch))
        state = state.ended_by(select(forced, outcome, Outcome.RUNNING))
    return take_in_levels(
        segment, state, jumps, levels.read(segment.problem, *here), levels.BY_JUMP
    )
