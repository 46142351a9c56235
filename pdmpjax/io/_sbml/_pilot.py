"""A look at the rate equations, from which to choose a size and a split."""

import warnings
from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import PRNGKeyArray

from ..._extras import require
from ..._methods import Stiff
from ..._packing import unpacked
from ..._parameters import as_real
from ..._run.arguments import make_problem
from ..._run.options import PathOptions
from ..._run.simulate import simulate
from ..._save import SaveAt
from ...models._network import ReactionNetwork
from ...models._network._quantity import TIME
from .._formula import Formula, evaluate

_TIMES = 101
_MAX_STEPS = 50_000
_TOLERANCE = 1e-4
_NEGLIGIBLE = 1e-9  # of the smallest start


class Pilot(NamedTuple):
    """The state at evenly spaced times, as far as the pilot got, with the parameters.

    Attributes:
        values: Those, by their names in the network of rate equations.
        t1: The length of the run that it stands for, if that is known.
    """

    values: dict[str, Any]
    t1: float | None

    @staticmethod
    def of(equations: ReactionNetwork, t1: float | None) -> "Pilot":
        key, ts = jax.random.key(0), np.zeros(1)
        x, y = jax.tree.map(lambda leaf: np.asarray(leaf)[None], equations.initial(key))
        if t1 is not None and x is not None:
            times, atol = np.linspace(0, t1, _TIMES), _negligible(x)
            rows = _by_lsoda(equations, key, times, atol) or _by_engine(equations, key, times, atol)
            ts, x, y = rows or (ts, x, y)
        return Pilot({**equations.parameters, **(x or {}), **(y or {}), TIME: ts}, t1)

    @property
    def source(self) -> str:
        end = self.values[TIME][-1]
        return f"the rate equations to t={end:g}" if end else "the start"

    def total(self, rate: Formula) -> float:
        """About the integral of a rate's size over the run; zero if its length is not known."""
        sizes = np.broadcast_to(np.abs(evaluate(rate, self.values)), self.values[TIME].shape)
        # The start may be a burst that is over at once.
        return float(np.nan_to_num(sizes[len(sizes) > 1 :].mean())) * (self.t1 or 0)

    def breaks_without(self, formula: Formula, species: Collection[str]) -> bool:
        """Whether a formula would cease to be finite, somewhere, if these species ran out."""
        emptied = self.values | {name: 0 * self.values[name] for name in species}
        before, after = (np.isfinite(evaluate(formula, each)) for each in (self.values, emptied))
        return bool(np.any(before & ~after))


def _negligible(start: dict[str, np.ndarray]) -> float | None:
    """An amount too small to bear on any choice. To follow one would take most of the steps."""
    sizes = np.abs(np.concatenate(list(start.values())))
    sizes = sizes[(sizes > 0) & (sizes < np.inf)]
    return _NEGLIGIBLE * float(sizes.min()) if sizes.size else None


def _by_lsoda(
    equations: ReactionNetwork, key: PRNGKeyArray, ts: np.ndarray, atol: float | None
) -> tuple | None:
    """`(ts, xs, ys)` from SciPy, for which only the flow is compiled, and not a whole loop.

    None if that fails, or if the model has what only the engine can follow.
    """
    if type(equations) is not ReactionNetwork or equations.events or equations.break_times:
        return None
    model = make_problem(equations, PathOptions(t1=ts[-1], method=Stiff())).model
    if atol is None or model.functions["flow"].reads(-len(jax.tree.leaves(model.state))):
        return None
    x, y = jax.jit(lambda key: model.start_state(as_real(0), None, key))(key)
    start, as_x = ravel_pytree(x)
    slope = jax.jit(lambda vector: ravel_pytree(model.flow(as_real(0), as_x(vector), y))[0])
    settings = {"rtol": _TOLERANCE / 100, "atol": atol, "mxstep": _MAX_STEPS // _TIMES}
    odeint = require("scipy.integrate", extra="sbml").odeint
    with warnings.catch_warnings(action="ignore"):
        rows, report = odeint(lambda x, _: slope(x), start, ts, full_output=True, **settings)
    if "successful" not in report["message"] or not np.isfinite(rows).all():
        return None
    xs, ys = jax.device_get(jax.jit(jax.vmap(lambda row: (as_x(row), y)))(rows))
    return ts, *unpacked((xs, ys))


def _by_engine(
    equations: ReactionNetwork, key: PRNGKeyArray, ts: np.ndarray, atol: float | None
) -> tuple | None:
    """The same, for as many of the times as it reaches."""
    # Advice on a run that the user did not ask for would only mislead.
    with warnings.catch_warnings(action="ignore"):
        path = simulate(
            equations,
            key=key,
            t1=ts[-1],
            method=Stiff(rtol=_TOLERANCE, atol=atol),
            saveat=SaveAt(ts=ts),
            max_steps=_MAX_STEPS,
            throw=False,
        )
    reached, rows = np.asarray(path.reached), (path.ts, path.xs, path.ys)
    return jax.tree.map(lambda leaf: np.asarray(leaf)[reached], rows) if reached.any() else None
