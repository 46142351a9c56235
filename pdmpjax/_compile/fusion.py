"""Steering XLA's fusion, which on a CPU decides the speed of the loop.

Each result of a pass gets a kernel of its own, which recomputes every cheap operation that leads
to it. Only the results of costly operations are stored and shared.
"""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_jaxpr
from jax.extend.core import DropVar, Jaxpr, JaxprEqn, Literal, Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

Tree = TypeVar("Tree")


def computed_once(tree: Tree) -> Tree:
    """The same values, computed once however many results need them. Integers must be < 2^24."""
    once = lambda leaf: _once.bind(leaf) if isinstance(leaf, jax.Array) else leaf
    return jax.tree.map(once, tree)


def after(first: Array, value: Array) -> Array:
    """`value`, but only once `first` is known, which must not be -inf.

    XLA changes an array in place only if it can see that everything has been read from it.
    """
    return jnp.where(first == -jnp.inf, 0, value)


def _made_costly(value: Array) -> Array:
    """XLA removes an `optimization_barrier` before it fuses, so this divides by a hidden 1."""
    if jnp.iscomplexobj(value):
        return jax.lax.complex(_made_costly(value.real), _made_costly(value.imag))
    if not jnp.issubdtype(value.dtype, jnp.floating):
        return _made_costly(value.astype(jnp.float32)).astype(value.dtype)
    return value / jnp.where(value == -jnp.inf, 2, 1).astype(value.dtype)


# The identity on every platform but the CPU.
_once = Primitive("computed_once")
_once.def_impl(lambda value: value)
_once.def_abstract_eval(lambda value: value)
ad.deflinear2(_once, lambda cotangent, _: [cotangent])
batching.defvectorized(_once)
mlir.register_lowering(_once, lambda _, value: [value])
mlir.register_lowering(_once, mlir.lower_fun(_made_costly, multiple_results=False), platform="cpu")


def without_repeats(fn: Callable[..., Tree]) -> Callable[..., Tree]:
    """`fn`, with each operation that it repeats on the same inputs done once.

    A model's methods are called several times at one state, and share most of their work. XLA
    would not see that in a loop, where it first hoists each call's constants on their own.
    """

    def merged(*args: Any) -> Tree:
        closed, shapes = jax.make_jaxpr(lambda: fn(*args), return_shape=True)()
        results = eval_jaxpr(_merge_repeats(closed.jaxpr), closed.consts)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return merged


def _merge_repeats(jaxpr: Jaxpr) -> Jaxpr:
    kept, first, renamed = [], {}, {}
    rename = lambda atom: atom if isinstance(atom, Literal) else renamed.get(atom, atom)
    for equation in jaxpr.eqns:
        equation = equation.replace(invars=list(map(rename, equation.invars)))
        original = first.setdefault(_identity(equation), equation)
        if original is equation:
            kept.append(equation)
        else:
            renamed.update(zip(equation.outvars, original.outvars, strict=True))
    return jaxpr.replace(eqns=kept, outvars=list(map(rename, jaxpr.outvars)))


def _identity(equation: JaxprEqn) -> Hashable:
    """Equal only for operations that are sure to give the same results."""
    value = lambda atom: (atom.aval, np.asarray(atom.val).tobytes())
    inputs = tuple(value(atom) if isinstance(atom, Literal) else atom for atom in equation.invars)
    identity = (equation.primitive, inputs, tuple(equation.params.items()))
    if equation.effects or any(isinstance(result, DropVar) for result in equation.outvars):
        return object()
    try:
        hash(identity)
    except TypeError:
        return object()
    return identity
