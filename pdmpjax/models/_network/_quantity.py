"""What a network accepts as a value: a number, a name, or a function that names its arguments."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..._checks import check_number, is_traced
from ..._parameters import as_real

# Time is also called `t`, unless the network uses that name for something else.
TIME = "<time>"

Values = Mapping[str, Any]


def _as_pytree(call: Callable[..., Any]) -> Callable[..., Any]:
    """A plain function becomes static. The numbers of a callable module stay parameters."""
    return jax.tree_util.Partial(call) if jax.tree_util.all_leaves([call]) else call


class Function(eqx.Module):
    """A function of a network's named values, which it takes as keywords.

    Attributes:
        call: The function.
        reads: The names that it needs.
        takes_all: Whether it has `**keywords`, and so gets every name.
    """

    call: Callable[..., Any] = eqx.field(converter=_as_pytree)
    reads: tuple[str, ...] = eqx.field(static=True)
    takes_all: bool = eqx.field(static=True, default=False)


Given = ArrayLike | str | Callable[..., Any] | Function
Quantity = float | Array | Function


@dataclasses.dataclass(frozen=True)
class _Read:
    name: str

    def __call__(self, /, **values: Any) -> Any:
        return values[self.name]


def sole_name(of: Function) -> str | None:
    """The name that a function stands for, if it was given as one."""
    call = getattr(of.call, "func", None)
    return call.name if isinstance(call, _Read) else None


def quantity(what: str, given: Given) -> Quantity:
    if isinstance(given, Function):
        return given
    if isinstance(given, str):
        return Function(_Read(given), (given,))
    return _function(what, given) if callable(given) else number(what, given)


def number(what: str, given: Any) -> float | Array:
    check_number(what, given)
    return given if is_traced(given) else float(given)


def _function(what: str, call: Callable[..., Any]) -> Function:
    arguments = inspect.signature(call).parameters.values()
    needed = [a for a in arguments if a.default is a.empty and a.kind != a.VAR_KEYWORD]
    if any(a.kind in (a.POSITIONAL_ONLY, a.VAR_POSITIONAL) for a in needed):
        raise TypeError(
            f"The function given as `{what}` must name what it reads, as in `lambda X, k: k * X`."
        )
    takes_all = any(a.kind == a.VAR_KEYWORD for a in arguments)
    return Function(call, tuple(a.name for a in needed), takes_all)


def raw_value(of: Quantity, values: Values) -> Array:
    """The value in its own dtype, so that a condition stays boolean."""
    if not isinstance(of, Function):
        return jnp.asarray(of)
    result = of.call(**(values if of.takes_all else {name: values[name] for name in of.reads}))
    if result is None or jnp.shape(result) != ():
        raise TypeError(
            f"The network's function of ({', '.join(of.reads)}) must return a single number, "
            f"not {'None' if result is None else f'shape {jnp.shape(result)}'}."
        )
    return jnp.asarray(result)


def value(of: Quantity, values: Values) -> Array:
    return as_real(raw_value(of, values))
