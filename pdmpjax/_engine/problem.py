"""Everything that a run is given, and everything that changes while it runs."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Int, PyTree

from .._model import Scalar
from .._save import SaveAt, StateFunction
from .._status import Outcome
from .clocks import Clock, Hazard
from .draws import Draws
from .equations import Equations
from .stops import Schedule, Stops, sort_breakpoints
from .time import Time
from .trees import Code, earliest_outcome

if TYPE_CHECKING:
    from .levels import Watch
    from .method import Method
    from .record import Record


class Problem(eqx.Module):
    """The checked arguments of `simulate`, but for the key. Its numbers are all arrays."""

    model: Equations
    t0: Time
    t1: Time | None
    ts: Time | None
    n_events: Int[Array, ""] | None
    until: StateFunction | None
    initial: tuple[PyTree, PyTree] | None
    method: "Method"
    clock: Clock
    saveat: SaveAt
    max_steps: Int[Array, ""]

    def with_numbers(self, numbers: dict[str, Array]) -> "Problem":
        """The same problem, with other values of some of the model's parameters."""
        return dataclasses.replace(self, model=self.model.with_numbers(numbers))

    def schedule(self) -> Schedule:
        """Sorting the breakpoints is not free: call this outside the loop."""
        return Schedule(self.t0, self.t1, self.ts, sort_breakpoints(self.model.breakpoints()))


class Sums(NamedTuple):
    """The quantities that each leg adds to."""

    x: PyTree
    budget: Hazard  # the cumulative rate left before the next jump
    integrals: PyTree


class State(NamedTuple):
    """One path between two passes of the loop. A run can pause here and resume."""

    t: Time
    sums: Sums
    residue: Sums | None  # what float32 rounded off the sums; None in float64
    y: PyTree
    draws: Draws
    n_draws: Int[Array, "*events"]
    n_events: Int[Array, ""]
    n_steps: Int[Array, ""]
    stops: Stops
    peak_rate: Scalar | None  # the highest total rate for each unit of x; see `moves._rate_floor`
    memory: Any  # the method's own
    watch: "Watch | None"
    record: "Record"
    outcome: Int[Array, ""]

    @property
    def x(self) -> PyTree:
        return self.sums.x

    @property
    def running(self) -> Bool[Array, ""]:
        return self.outcome == Outcome.RUNNING

    def ended_by(self, *outcomes: Code) -> "State":
        """The first outcome that a path meets is the one that it keeps."""
        return self._replace(outcome=earliest_outcome(self.outcome, *outcomes))
