import os

import jax
import pytest

jax.config.update("jax_enable_x64", True)
os.environ["PDMPJAX_CACHE_DIR"] = ""  # no test may touch the user's own cache
# The library asks for these emitters in its own programs. In a test's, they save time too.
if jax.__version__.startswith("0.10."):
    os.environ["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false"


# The slow tests whose names hold one of these are slow to compile, and not to run.
SLOW_TO_COMPILE = (
    *("engine/", "test_stiff", "test_large_network", "test_branching.py", "_shadowed.py"),
    *("test_neuron_gradients", "test_sbml_events", "test_sbml_steps", "test_sbml.py"),
    *("test_jit_", "test_a_channel_under_a_step"),
)


@pytest.fixture(autouse=True)
def quick_to_compile(request):
    """Most tests spend their time compiling, which this halves. The other slow ones spend it
    running, and with the docs' examples they test the programs that users get."""
    is_quick = request.node.get_closest_marker("slow") is None
    compiles = any(part in request.node.nodeid for part in SLOW_TO_COMPILE)
    jax.config.update("jax_disable_most_optimizations", is_quick or compiles)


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
