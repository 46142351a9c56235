"""The engine's own random numbers and logarithm, against JAX's and NumPy's."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import threefry_2x32
from numpy.testing import assert_allclose, assert_array_equal

from pdmpjax._engine.draws import CHOICE, Draws


def test_draws_keep_every_bit_of_threefry():
    # As floats, some of these words would be NaN and some subnormal.
    words, counts = jnp.array([7, 2**31 + 5], jnp.uint32), np.arange(20_000, dtype=np.uint32)
    bits = threefry_2x32(words, np.stack([counts, np.full_like(counts, CHOICE)]))
    high, low = np.asarray(bits, float)
    expected = (high + (low + 0.5) / 2**32) / 2**32
    draws = Draws(tuple(words))
    both = lambda count: (draws.uniform(CHOICE, count), draws.exponential(CHOICE, count))
    uniform, exponential = jax.jit(jax.vmap(both))(counts)
    assert_array_equal(uniform, expected)
    assert_allclose(exponential, -np.log(expected), rtol=1e-15)
