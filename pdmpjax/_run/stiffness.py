"""Finding out that a flow is stiff: between the slices of a run, or from a pilot before it."""

import contextlib
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._compile.kernels import call_on
from .._engine.problem import Problem
from .._engine.segment import Segment
from .._engine.state import State
from .._methods import Adaptive
from .._methods.stiff import gain_from_stiff
from .._status import Outcome
from . import machine, pool

_SUSPECT_STEPS, _SUSPECT_STEPS_A_JUMP = 10_000, 100
_PILOT_SLICES, _PILOT_PASSES = 30, 1000


def warn_if_stiff(
    problem: Problem, order: pool.Order | None, paths: pool.Roster, device: Any
) -> bool:
    """Returns whether it warned. The test is compiled only for a run that takes many steps."""
    if not _may_be_stiff(problem):
        return False
    n_steps, n_events = np.asarray(paths.lanes.n_steps), np.asarray(paths.lanes.n_events)
    suspect = n_steps > np.maximum(_SUSPECT_STEPS, _SUSPECT_STEPS_A_JUMP * n_events.astype(float))
    if not suspect.any() or np.median(_gains(problem, order, paths, device)[suspect]) < 10:
        return False
    warnings.warn(
        "The flow is stiff: its fastest part holds `Adaptive` to tiny steps. With "
        "`method=pj.Stiff()` this run should be at least ten times faster.",
        stacklevel=2,
    )
    return True


def pilot_finds_stiffness(
    problem: Problem, key: PRNGKeyArray, order: pool.Order, n_lanes: int
) -> bool:
    """From the first steps of one path under `Adaptive`. The clock has no say in the answer."""
    if not _may_be_stiff(problem):
        return False
    device, was_stiff, n_steps, share_done = machine.devices()[0], False, 0, 0
    paths = call_on(device, pool.fill, problem, key, order, n_lanes)
    for _ in range(_PILOT_SLICES):
        arguments = (problem, order, paths, np.int32(_PILOT_PASSES))
        paths, progress = call_on(device, pool.drain, *arguments, donate=(2,))
        if not progress.unfinished:
            return np.asarray(paths.lanes.outcome)[0] == Outcome.STEP_COLLAPSED
        n_steps, n_events, share_done = np.asarray(progress.running)
        if n_steps < _SUSPECT_STEPS_A_JUMP * n_events:
            return False
        is_stiff = _gains(problem, order, paths, device)[0] > 2
        if is_stiff and was_stiff:
            return True
        was_stiff = is_stiff
    # Whatever holds it back, `Adaptive` would not get there at this pace.
    return bool(n_steps > share_done * np.asarray(problem.max_steps))


def _may_be_stiff(problem: Problem) -> bool:
    flows = problem.model.defines("flow") and jax.tree.leaves(problem.model.state[1])
    return isinstance(problem.method, Adaptive) and bool(flows)


def _gains(
    problem: Problem, order: pool.Order | None, paths: pool.Roster, device: Any
) -> np.ndarray:
    with contextlib.suppress(ValueError, TypeError, NotImplementedError):
        return np.asarray(call_on(device, pool.of_each_lane, _gain, problem, order, paths))
    return np.zeros(np.shape(paths.lanes.n_steps))  # a flow with no derivative


def _gain(problem: Problem, state: State) -> Array:
    return jnp.nan_to_num(gain_from_stiff(Segment(problem, problem.schedule(), state)))
