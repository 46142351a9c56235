"""One path."""

import dataclasses
import functools
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import PRNGKeyArray, PyTree

from ._checks import is_traced
from ._engine.clocks import Clock
from ._engine.finish import finish
from ._engine.internal import is_eager, whole_batch
from ._engine.loop import run
from ._engine.method import Method
from ._engine.problem import Problem
from ._engine.slices import run_one
from ._engine.start import start
from ._model import PDMP
from ._problem import ADAPTIVE, DIRECT, FINAL_STATE, MAX_STEPS, as_key, make_problem
from ._save import SaveAt, StateFunction
from ._solution import Solution, raise_if_failed, warn_of
from ._status import FAILURES, describe

Tree = TypeVar("Tree")

_BIASED = (
    "`simulate` and `ensemble` cannot be differentiated: autodiff misses how a parameter changes "
    "which jumps happen, and can get even the sign wrong. Differentiate "
    "`pdmpjax.expectation(statistic, model, ...).mean`, or call `pdmpjax.sensitivity`."
)


def simulate(
    model: PDMP,
    *,
    key: PRNGKeyArray,
    t1: float | None = None,
    n_events: int | None = None,
    until: StateFunction | None = None,
    t0: float = 0.0,
    initial: tuple[PyTree, PyTree] | None = None,
    method: Method = ADAPTIVE,
    clock: Clock = DIRECT,
    saveat: SaveAt = FINAL_STATE,
    max_steps: int = MAX_STEPS,
    throw: bool = True,
) -> Solution:
    """Simulate one path, to whichever of `t1`, `n_events` and `until` comes first.

    It is a pure function, and works under `jit` and `vmap`. To differentiate, use `expectation`.

    Args:
        model: What to simulate.
        key: A JAX random key, typed or legacy.
        t1: End at exactly this time.
        n_events: End just after this many jumps, forced ones included.
        until: End at the first instant at which `until(t, x, y) >= 0`, or is true.
        t0: The time at the start.
        initial: The start state `(x, y)`, in place of the model's own.
        method: How to find each jump.
        clock: How to draw the waits and choose the events.
        saveat: What to keep besides the final state.
        max_steps: A path that needs more solver steps than this fails.
        throw: Whether a failure raises `SimulationError`. If not, read `Solution.status`.
    """
    problem = make_problem(
        model,
        t1=t1,
        n_events=n_events,
        until=until,
        t0=t0,
        initial=initial,
        method=method,
        clock=clock,
        saveat=saveat,
        max_steps=max_steps,
    )
    if is_eager():
        solution = run_one(problem, as_key(key))
    else:
        solution = refuse_derivatives(solve(refuse_derivatives(problem), as_key(key)))
    solution = solution._with_ts(None if saveat.ts is None else jnp.asarray(saveat.ts))
    warn_of(solution, set())
    return throw_if_failed(solution) if throw else solution


@eqx.filter_jit
def solve(problem: Problem, key: PRNGKeyArray) -> Solution:
    """One path, without `ts`, as one traceable computation that never raises."""
    return finish(problem, run(problem, start(problem, key)))


def throw_if_failed(solution: Solution) -> Solution:
    """Raise on the host if the values are known there, and otherwise when they are."""
    known = whole_batch((solution.t, solution.status, solution._diagnosis))
    if known is not None:
        t, status, diagnosis = known
        raise_if_failed(dataclasses.replace(solution, t=t, status=status, _diagnosis=diagnosis))
        return solution
    messages = [describe(code) if code in FAILURES else "" for code in range(max(FAILURES) + 1)]
    worst = jnp.max(solution._diagnosis.outcome)
    return eqx.branched_error_if(solution, ~solution.ok, worst, messages)


def refuse_derivatives(tree: Tree, message: str = _BIASED) -> Tree:
    """The identity, whose derivative is an error: autodiff through a simulation is biased."""
    floats, rest = eqx.partition(tree, lambda leaf: eqx.is_inexact_array(leaf) and is_traced(leaf))
    return eqx.combine(_undifferentiable(message, floats), rest)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _undifferentiable(message: str, floats: PyTree) -> PyTree:
    return floats


@functools.partial(_undifferentiable.defjvp, symbolic_zeros=True)
def _refuse(message: str, primals: tuple[PyTree], tangents: tuple[PyTree]) -> Any:
    if all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents)):
        return primals[0], tangents[0]
    raise TypeError(message)
