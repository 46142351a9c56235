"""Compiling a part of a run for one device, in the way that is fastest there."""

import contextlib
import functools
import importlib
import os
import re
import threading
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jaxlib.version
from jaxtyping import Array, PyTree

# JAX's settings that change what a traced program computes.
_SETTINGS = ("enable_x64", "threefry_partitionable", "default_matmul_precision")
_COMPILING = threading.Lock()

# Operations that need XLA's runtime, which a single kernel cannot call.
_NEEDS_RUNTIME = re.compile(
    r"hlo\.(custom_call|sort|top_k|fft|dot|convolution|cholesky|triangular|rng|\w*feed|all_|send)"
)
# The older emitters compile three times as fast, and make a scatter a plain loop.
_OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False}
_ONE_KERNEL_OPTIONS = {
    "xla_cpu_experimental_ynn_fusion_type": "",  # and a sum is not handed to a library
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}


def settings() -> dict[str, Any]:
    """The settings that change a result. A new thread or process does not inherit them."""
    return {name: getattr(jax, name).value for name in _SETTINGS if hasattr(jax, name)}


def call_on(
    device: Any, function: Callable[..., PyTree], *arguments: Any, donate: tuple[int, ...] = ()
) -> Any:
    """`function(*arguments)`, compiled once for arguments like these. Only arrays are traced."""
    leaves, structure = jax.tree.flatten(arguments)
    owners = [i for i, child in enumerate(structure.children()) for _ in range(child.num_leaves)]
    traced = [i for i, leaf in enumerate(leaves) if eqx.is_array(leaf)]
    arrays = [_placed(leaves[i], device) for i in traced]
    static = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    donated = tuple(n for n, i in enumerate(traced) if owners[i] in donate)
    types = tuple((array.shape, array.dtype) for array in arrays)
    context = (*settings().values(), *map(type, static))  # the type tells 1 from True
    with _COMPILING:
        kernel = _compiled(device, function, structure, static, types, donated, context)
    return kernel(*arrays)


def _placed(array: Any, device: Any) -> Array:
    """Most are there already, and `device_put` is slow to find that out."""
    is_there = isinstance(array, jax.Array) and array.devices() == {device}
    return array if is_there else jax.device_put(array, device)


@functools.cache
def compiler_options(platform: str) -> dict[str, Any]:
    """The options that help on this platform, if this XLA still knows them."""
    options: Any = {"xla_cpu_prefer_vector_width": 512} if platform == "cpu" else {}
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options


@functools.lru_cache(maxsize=384)
def _compiled(
    device: Any,
    function: Callable[..., PyTree],
    structure: Any,
    static: tuple,
    types: tuple,
    donated: tuple[int, ...],
    context: Hashable,
) -> Callable[..., PyTree]:
    @jax.jit
    def part(*arrays: Array) -> PyTree:
        given = iter(arrays)
        leaves = [next(given) if leaf is None else leaf for leaf in static]
        return function(*jax.tree.unflatten(structure, leaves))

    newer = getattr(jax.sharding, "make_single_device_sharding", None)
    place = (newer or jax.sharding.SingleDeviceSharding)(device)
    shapes = [jax.ShapeDtypeStruct(*each, sharding=place) for each in types]
    options = compiler_options(device.platform)
    if device.platform == "cpu" and call_marker() is not None:
        options = options | _OLDER_EMITTERS
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            lowered = jax.jit(_as_one_kernel(part, donated), donate_argnums=donated).lower(*shapes)
            if not _NEEDS_RUNTIME.search(lowered.as_text()):
                compiled = lowered.compile(options | _ONE_KERNEL_OPTIONS)
                return lambda *arrays: compiled(*arrays)[0]
    placed = jax.jit(part, donate_argnums=donated, out_shardings=place)
    return placed.lower(*shapes).compile(options)


def call_marker() -> Callable[..., PyTree] | None:
    """What gives XLA hints about a call, or None where no hint is known to be safe.

    Unaided, jaxlib 0.10 compiles and calls each operation of a loop on its own. The attributes are
    XLA's own, and not a promise, so they are used only with the version that they were tested on.
    """
    wanted = os.environ.get("PDMPJAX_ONE_KERNEL", "1") != "0"
    if not wanted or not jaxlib.version.__version__.startswith("0.10."):
        return None
    with contextlib.suppress(ImportError, AttributeError):
        return importlib.import_module("jax.experimental.xla_metadata").set_xla_metadata


def _as_one_kernel(
    part: Callable[..., PyTree], donated: tuple[int, ...]
) -> Callable[..., tuple[PyTree, Array]]:
    """XLA aborts on a kernel that leaves an argument unused, so each is read, or is left out."""
    mark: Any = call_marker()

    def marked(*arguments: PyTree) -> Any:
        filled, empty = eqx.partition(arguments, lambda leaf: leaf.size > 0)

        @jax.jit
        def kernel(filled: PyTree) -> tuple[PyTree, Array]:
            remade = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), empty)
            # To read a donated argument would force a copy. It lives on in the result, where the
            # barrier keeps JAX from passing it round the kernel.
            others = [argument for i, argument in enumerate(filled) if i not in donated]
            read = sum(map(_first_entry, jax.tree.leaves(others)), jnp.float32(0))
            return jax.lax.optimization_barrier(part(*eqx.combine(filled, remade))), read

        return mark(kernel(filled), xla_cpu_small_call="true", inlineable="false")

    return marked


def _first_entry(array: Array) -> Array:
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return jnp.real(array[(0,) * array.ndim]).astype(jnp.float32)
