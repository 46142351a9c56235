import os

import jax
import pytest

jax.config.update("jax_enable_x64", True)
os.environ["PDMPJAX_CACHE_DIR"] = ""  # the command must not write to the real cache folder


@pytest.fixture
def float32():
    """Run one test in JAX's default precision."""
    use_x64(False)
    yield
    use_x64(True)


def use_x64(enabled):
    jax.config.update("jax_enable_x64", enabled)
    # JAX ties a NumPy array that tests share to the precision in which it was first traced.
    jax.clear_caches()
