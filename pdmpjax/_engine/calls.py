"""Calls into a user's code. What comes back is checked and converted while tracing."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._model import PDMP, Scalar, defines
from .._parameters import float_dtype

# Up to this many rates are handled one by one, which vectorises across paths.
FEW_RATES = 32


def as_floats(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: _array(leaf).astype(float_dtype()), tree)


def flow(model: PDMP, t: Scalar, x: PyTree, y: PyTree) -> PyTree:
    return _shaped_like(x, model.flow(t, x, y), _name(model, "flow"), "x")


def exact_flow(model: PDMP, t: Scalar, x: PyTree, y: PyTree, dt: Scalar) -> PyTree:
    moved = model.exact_flow(t, x, y, dt)
    if moved is NotImplemented:
        return moved
    return _shaped_like(x, moved, _name(model, "exact_flow"), "x")


def rates(model: PDMP, t: Scalar, x: PyTree, y: PyTree) -> Float[Array, " events"]:
    return _vector(model.rates(t, x, y), _name(model, "rates")).astype(float_dtype())


def total_rate(model: PDMP, t: Scalar, x: PyTree, y: PyTree) -> Scalar:
    if not defines(model, "total_rate"):
        return total(rates(model, t, x, y))
    return scalar(model.total_rate(t, x, y), _name(model, "total_rate")).astype(float_dtype())


def total(values: Float[Array, " events"]) -> Scalar:
    if 0 < len(values) <= FEW_RATES:
        return functools.reduce(operator.add, list(values))
    return jnp.sum(values)


def lowest(values: Float[Array, " events"]) -> Scalar:
    if 0 < len(values) <= FEW_RATES:
        return functools.reduce(jnp.minimum, list(values))
    return jnp.min(values, initial=jnp.inf)


def boundaries(model: PDMP, t: Scalar, x: PyTree, y: PyTree) -> Float[Array, " boundaries"]:
    return level(_vector(model.boundaries(t, x, y), _name(model, "boundaries")))


def breakpoints(model: PDMP) -> Float[Array, " breakpoints"]:
    return _vector(model.breakpoints(), _name(model, "breakpoints")).astype(float_dtype())


def level(value: Array) -> Float[Array, "..."]:
    """A value to compare with zero. A condition counts as 1 when true and -1 when false."""
    return (jnp.where(value, 1, -1) if value.dtype == bool else value).astype(float_dtype())


def scalar(value: Any, source: str) -> Array:
    array = _numbers(value, source)
    if array.size != 1:
        raise ValueError(f"{source} must return one number, but returned shape {array.shape}.")
    return array.reshape(())


def jump(
    model: PDMP, t: Scalar, x: PyTree, y: PyTree, event: Int[Array, ""], key: PRNGKeyArray
) -> tuple[PyTree, PyTree]:
    source = _name(model, "jump")
    new_x, new_y = pair(model.jump(t, x, y, event, key), f"{source} must return")
    return _shaped_like(x, new_x, source, "x"), _shaped_like(y, new_y, source, "y")


def start_state(model: PDMP, t: Scalar, initial: Any, key: PRNGKeyArray) -> tuple[PyTree, PyTree]:
    """The first `(x, y)`, in dtypes that the loop can keep."""
    if initial is None:
        initial = pair(model.initial(key), f"{_name(model, 'initial')} must return")
    x, y = model.complete_start(t, as_floats(initial[0]), jax.tree.map(_array, initial[1]))
    # A y that starts as the integer 0 and gains 0.5 at a jump must not be truncated.
    # One leaf may pass that on to another, so repeat until no dtype changes.
    dtypes = lambda tree: [leaf.dtype for leaf in jax.tree.leaves(tree)]
    while True:
        jumped = jax.eval_shape(_raw_jump(model), t, x, y, jnp.int32(0), key)
        _check_shapes(y, jumped, _name(model, "jump"), "y")
        before, y = dtypes(y), jax.tree.map(_holding, y, jumped)
        if dtypes(y) == before:
            return x, y


def pair(value: Any, must: str) -> tuple[PyTree, PyTree]:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise TypeError(f"{must} the pair (x, y), not {_sketch(value)}. Either may be None.")
    return value[0], value[1]


def _raw_jump(model: PDMP) -> Callable[..., PyTree]:
    return lambda *state: pair(model.jump(*state), f"{_name(model, 'jump')} must return")[1]


def _holding(leaf: Array, jumped: jax.ShapeDtypeStruct) -> Array:
    """`leaf`, widened only if a jump makes it another kind of number."""
    rank = lambda dtype: {"b": 0, "i": 1, "u": 1}.get(dtype.kind, 2)
    if max(rank(leaf.dtype), rank(jumped.dtype)) == 2:
        return leaf.astype(float_dtype())
    return leaf.astype(jumped.dtype if rank(jumped.dtype) > rank(leaf.dtype) else leaf.dtype)


def _shaped_like(like: PyTree, value: PyTree, source: str, part: str) -> PyTree:
    _check_shapes(like, value, source, part)
    return jax.tree.map(lambda old, new: _array(new).astype(old.dtype), like, value)


def _check_shapes(like: PyTree, value: PyTree, source: str, part: str) -> None:
    shapes = lambda tree: [getattr(leaf, "shape", ()) for leaf in jax.tree.leaves(tree)]
    if jax.tree.structure(like) != jax.tree.structure(value) or shapes(like) != shapes(value):
        raise ValueError(
            f"{source} must match the structure and shapes of {part}, which is {_sketch(like)}, "
            f"but it returned {_sketch(value)}."
        )


def _vector(value: Any, source: str) -> Array:
    array = _numbers(value, source)
    if array.ndim > 1:
        raise ValueError(f"{source} must return a vector, but returned shape {array.shape}.")
    return jnp.atleast_1d(array)


def _numbers(value: Any, source: str) -> Array:
    if value is None:
        raise TypeError(f"{source} returned None. Is its `return` missing?")
    try:
        return _array(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{source} must return numbers, not {_sketch(value)}.") from error


def _array(value: Any) -> Array:
    array = jnp.asarray(value)
    if jnp.iscomplexobj(array):
        raise TypeError("Complex values are not supported: use their real and imaginary parts.")
    return array


def _name(model: PDMP, method: str) -> str:
    return f"`{type(model).__name__}.{method}`"


def _sketch(tree: PyTree) -> str:
    describe = lambda leaf: f"shape {getattr(leaf, 'shape', ())}"
    return str(jax.tree.map(describe, tree)).replace("'", "")
