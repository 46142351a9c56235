"""A chunk: a range of path numbers, run in slices from the host or as a part of a trace."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from .._checks import is_traced
from .._compile.internal import is_eager
from .._compile.kernels import call_on
from .._engine.draws import key_shape
from .._engine.problem import Problem
from .._engine.state import State
from .._engine.trees import FEW_RATES
from .._packing import unpacked
from .._parameters import float_dtype
from .._solution import Solution
from . import machine, pool
from .progress import Forecast
from .stiffness import warn_if_stiff

Tree = TypeVar("Tree")
OnSlice = Callable[[float], None]

_SLICE_SECONDS = 0.2  # one XLA call cannot be interrupted
_FEWEST_PASSES = 16
_WORDS_AN_EVENT = 4


@dataclasses.dataclass(frozen=True)
class Chunk:
    """Paths `first` to `first + count - 1`, counted through the points of a sweep.

    Attributes:
        room: It is padded to this many paths, so that one compilation serves every chunk.
        n_lanes: How many of them run at once.
        n_paths: The paths at each point.
        varied: The parameters that differ between its points, with a row for each point.
        device: Where it runs, once a worker has taken it.
        on_slice: Is told how many paths' worth of work is done, and may raise to cancel.
        advises: Whether to warn of stiffness, and of too few steps. A trial run has no need.
    """

    first: Any
    count: Any
    room: int
    n_lanes: int
    n_paths: int
    varied: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    device: Any = None
    on_slice: OnSlice | None = None
    advises: bool = True

    @property
    def order(self) -> pool.Order:
        xp: Any = jnp if is_traced(self.first) else np
        place = xp.arange(self.room)
        index = self.first % self.n_paths + xp.minimum(place, self.count - 1)
        varied: Any = {name: rows[index // self.n_paths] for name, rows in self.varied.items()}
        return pool.Order((index % self.n_paths).astype(np.int32), place < self.count, varied)

    def paths(self, problem: Problem, key: PRNGKeyArray) -> Solution:
        """A row for each place in `room`, and no `ts`."""
        return solve(
            problem, key, self.order, self.n_lanes, self.device, self.on_slice, self.advises
        )

    def run_on(self, problem: Problem, states: State, each: int = 1) -> State:
        """These states, `each` for every place in `room`, once they have ended."""
        order = jax.tree.map(lambda leaf: leaf.repeat(each, 0), self.order)
        if not is_eager():
            return _run_on_staged(problem, order, states, self.n_lanes)
        device, report = self.device or machine.devices()[0], self.on_slice
        on_slice = None if report is None else lambda done: report(done / each)
        with jax.debug_nans(False), jax.debug_infs(False):
            problem, order = jax.device_put((problem, order), device)
            paths = call_on(device, pool.loaded, states, self.n_lanes)
            paths = _in_slices(problem, order, paths, device, on_slice, self.advises)
            return call_on(device, pool.unloaded, paths)

    def call(self, function: Callable[..., Tree], *arguments: Any) -> Tree:
        """Run a traceable function that is defined once, compiled."""
        if not is_eager():
            return function(*arguments)
        return call_on(self.device or machine.devices()[0], function, *arguments)

    def as_run(self, run: Any, n_runs: Any) -> "Chunk":
        """This chunk, whose progress is that of one among several runs."""
        if (report := self.on_slice) is None:
            return self
        on_slice = lambda done: report((run * self.count + done) / int(n_runs))
        return dataclasses.replace(self, on_slice=on_slice)


def solve(
    problem: Problem,
    key: PRNGKeyArray,
    order: pool.Order | None = None,
    n_lanes: int = 1,
    device: Any = None,
    on_slice: OnSlice | None = None,
    advises: bool = True,
) -> Solution:
    """The paths of an order, or else the path of the key itself. No `ts`, and it never raises."""
    if not is_eager():
        return _solve_staged(problem, key, order, n_lanes)
    device = device or machine.devices()[0]
    # Unused rows hold NaN, and a NaN in a path has a status of its own.
    with jax.debug_nans(False), jax.debug_infs(False):
        problem, order = jax.device_put((problem, order), device)
        paths = call_on(device, pool.fill, problem, key, order, n_lanes)
        paths = _in_slices(problem, order, paths, device, on_slice, advises)
        return call_on(device, pool.collect, problem, order, paths)


def _in_slices(
    problem: Problem,
    order: pool.Order | None,
    paths: pool.Roster,
    device: Any,
    on_slice: OnSlice | None,
    advises: bool,
) -> pool.Roster:
    n_passes, unfinished = _FEWEST_PASSES, True
    forecast, warned = Forecast(problem), False
    while unfinished:
        began = time.perf_counter()
        arguments = (problem, order, paths, np.int32(n_passes))
        paths, progress = call_on(device, pool.drain, *arguments, donate=(2,))
        unfinished = bool(progress.unfinished)
        growth = min(_SLICE_SECONDS / (time.perf_counter() - began), 16)
        n_passes = int(np.clip(n_passes * growth, _FEWEST_PASSES, 2**30))
        if advises:
            warned = warned or warn_if_stiff(problem, order, paths, device)
            forecast.update(progress)
        if on_slice is not None:
            on_slice(float(progress.done))
    return paths


@jax.jit(static_argnums=3)
def _run_on_staged(problem: Problem, order: pool.Order, states: State, n_lanes: int) -> State:
    return pool.unloaded(pool.drain(problem, order, pool.loaded(states, n_lanes), None)[0])


@jax.jit(static_argnums=3)
def _solve_staged(
    problem: Problem, key: PRNGKeyArray, order: pool.Order | None, n_lanes: int
) -> Solution:
    paths, _ = pool.drain(problem, order, pool.fill(problem, key, order, n_lanes), None)
    return pool.collect(problem, order, paths)


def path_shape(problem: Problem) -> Solution:
    """The shapes of one path's solution, without compiling."""
    return _unrun_path.eval_shape(problem, key_shape())


def blank_path(problem: Problem) -> Solution:
    """A solution full of zeros, which shows the names, shapes and types."""
    blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), path_shape(problem))
    return unpacked(blank)._with_ts(problem.saveat.ts)


def working_bytes(problem: Problem) -> int:
    """What a running path may hold for its events, which can far outweigh its solution."""
    n_rates = problem.model.n_rates
    return _WORDS_AN_EVENT * float_dtype().itemsize * n_rates if n_rates > FEW_RATES else 0


def n_bytes(shapes: Any) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))


@jax.jit
def _unrun_path(problem: Problem, key: PRNGKeyArray) -> Solution:
    return pool.collect(problem, None, pool.fill(problem, key, None, 1))
