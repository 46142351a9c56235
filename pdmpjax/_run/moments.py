"""Sums over paths that merge chunk by chunk, so that no path needs to be kept.

`merged` uses arithmetic alone: it serves NumPy's float64 on the host as well as traced arrays.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .failures import Failures


class Moments(NamedTuple):
    """Deviations are summed about the mean, so a large mean costs the variance no digits."""

    n: Int[Array, "..."]
    mean: Float[Array, "..."]
    squares: Float[Array, "..."]  # the sum of squared deviations
    magnitudes: Float[Array, "..."]  # the sum of absolute values

    @staticmethod
    def of(values: Float[Array, "lanes ..."], kept: Bool[Array, " lanes"]) -> "Moments":
        n = jnp.sum(kept, dtype=jnp.int32)
        masked = lambda rows: jnp.where(jnp.expand_dims(kept, range(1, values.ndim)), rows, 0)
        # Measured from one of the values, a constant has exactly its own mean and no variance.
        origin = jnp.nan_to_num(values[jnp.argmax(kept)], posinf=0, neginf=0) * (n > 0)
        mean = origin + jnp.sum(masked(values - origin), 0) / jnp.maximum(n, 1)
        squares = jnp.sum(masked(values - mean) ** 2, 0)
        return Moments(n, mean, squares, jnp.sum(jnp.abs(masked(values)), 0))

    def merged(self, other: "Moments") -> "Moments":
        """The update of Chan, Golub and LeVeque (1979)."""
        n = self.n + other.n
        gap, share = other.mean - self.mean, other.n / (n + (n == 0))
        return Moments(
            n=n,
            mean=self.mean + gap * share,
            squares=self.squares + other.squares + (gap * share) * (gap * self.n),
            magnitudes=self.magnitudes + other.magnitudes,
        )

    @property
    def average(self) -> Float[Array, "..."]:
        return jnp.where(self.n > 0, self.mean, jnp.nan)

    @property
    def variance(self) -> Float[Array, "..."]:
        return jnp.where(self.n > 1, self.squares / jnp.maximum(self.n - 1, 1), jnp.nan)

    @property
    def n_effective(self) -> Float[Array, "..."]:
        """Kish's count of values that matter: all if they are alike, 1 if one dwarfs the rest."""
        norm = jnp.sqrt(self.squares + self.n * self.mean**2)
        return jnp.where(norm == 0, 0, self.magnitudes / norm) ** 2


def merged(a: Any, b: Any) -> Any:
    """Two pytrees of moments, failures and plain sums, as one."""
    merges = lambda node: isinstance(node, Moments | Failures)
    return jax.tree.map(lambda a, b: a.merged(b) if merges(a) else a + b, a, b, is_leaf=merges)
