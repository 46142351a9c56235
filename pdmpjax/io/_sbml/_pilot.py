"""A look at the rate equations, from which to choose a size and a split."""

import warnings
from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ..._methods import Stiff
from ..._run.simulate import simulate
from ..._save import SaveAt
from ..._solution import Solution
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
            path = _run(equations, key, t1, _negligible(x))
            if (reached := np.asarray(path.reached)).any():
                rows = (path.ts, path.xs, path.ys)
                ts, x, y = jax.tree.map(lambda leaf: np.asarray(leaf)[reached], rows)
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


def _run(equations: ReactionNetwork, key: PRNGKeyArray, t1: float, atol: float | None) -> Solution:
    # Advice on a run that the user did not ask for would only mislead.
    with warnings.catch_warnings(action="ignore"):
        return simulate(
            equations,
            key=key,
            t1=t1,
            method=Stiff(rtol=_TOLERANCE, atol=atol),
            saveat=SaveAt(ts=np.linspace(0, t1, _TIMES)),
            max_steps=_MAX_STEPS,
            throw=False,
        )
