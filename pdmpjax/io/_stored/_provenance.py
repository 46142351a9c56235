"""What a stored run says about itself, as plain JSON."""

import dataclasses
import hashlib
import importlib.metadata
import inspect
import platform
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._model import PDMP
from ..._parameters import float_dtype, full_name, parameters
from ..._run.batch import Batch
from ..._run.options import PathOptions

LIBRARIES = ("pdmpjax", "jax", "jaxlib", "equinox", "diffrax", "numpy", "zarr")
LONGEST_PARAMETER = 10_000  # a longer array is recorded by its digest
LONGEST_SETTING = 16
# What to compare, in the order in which a difference is most likely to be the cause.
COMPARED = ("model", "precision", "seed", "key", "sweep", "parameters", "method", "options")


def describe_run(batch: Batch, model: PDMP, options: PathOptions) -> dict[str, Any]:
    swept = {full_name(model, name) for name in batch.axes}
    fixed = {name: value for name, value in parameters(model).items() if name not in swept}
    key_data = jax.random.key_data(batch.key).tolist()
    return {
        "model": type(model).__name__,
        "model_source": _source(type(model)),
        "parameters": {name: _numbers(value, LONGEST_PARAMETER) for name, value in fixed.items()},
        "sweep": {name: _numbers(values, len(values)) for name, values in batch.axes.items()},
        "sweep_order": list(batch.axes),
        "seed": key_data[-1] if key_data[:-1] == [0] else None,
        "key": {"impl": str(jax.random.key_impl(batch.key)), "data": key_data},
        "method": _plain(options.method.prepared(options.clock, errors=False)),
        "options": {
            name: _plain(value) for name, value in vars(options).items() if name != "method"
        },
        "precision": float_dtype().name,
        "versions": {"python": platform.python_version()} | {n: _version(n) for n in LIBRARIES},
        "platform": jax.default_backend(),
    }


def difference(stored: dict[str, Any], asked: dict[str, Any]) -> str:
    """Why two runs' fingerprints differ, in words."""
    for name in (*COMPARED, "versions"):
        for found in _differences(name, stored.get(name), asked[name]):
            return found
    return "the model's code or structure has changed"


def _differences(name: str, stored: Any, asked: Any) -> Iterator[str]:
    if isinstance(stored, dict) and isinstance(asked, dict):
        for part in stored | asked:
            yield from _differences(f"{name}.{part}", stored.get(part), asked.get(part))
    elif stored != asked:
        yield f"`{name}` is {stored} there and {asked} here"


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        fields = {f.name: _plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {"type": type(value).__name__} | fields
    if isinstance(value, dict):
        return {str(name): _plain(item) for name, item in value.items()}
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, int | float) or hasattr(value, "__array__"):
        return _numbers(value, LONGEST_SETTING)
    return getattr(value, "__qualname__", type(value).__name__)


def _numbers(value: Any, longest: int) -> Any:
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    if array.size > longest:
        digest = hashlib.sha256(array.tobytes()).hexdigest()[:12]
        return f"{array.size} values from {array.flat[0]} to {array.flat[-1]} (digest {digest})"
    fits_json = array.dtype.kind in "biuf" and np.isfinite(array).all()
    return (array if fits_json else array.astype(str)).tolist()


def _source(cls: type) -> str | None:
    """For the reader's eyes only. A built-in model is named by the library's version."""
    try:
        return None if cls.__module__.startswith("pdmpjax.") else inspect.getsource(cls)
    except (OSError, TypeError):
        return None


def _version(library: str) -> str:
    try:
        return importlib.metadata.version(library)
    except importlib.metadata.PackageNotFoundError:
        return "unknown"
