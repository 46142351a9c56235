"""Exponentials, on which most rates spend their time.

Those of small whole multiples of one value are powers of a single exponential, and so is a `cosh`.
In float64 on a CPU, that one is a polynomial, which is faster than XLA's quotient and as accurate.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Primitive, Var
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .fusion import kept_apart
from .kernels import call_marker

_HIGHEST_POWER = 4  # each doubles the rounding error
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
# (exp(r) - 1 - r) / r², fitted at Chebyshev points for |r| < ln(2) / 2. It errs by a tenth of a bit.
_SERIES = (
    0.5000000000000001, 0.16666666666666669, 0.041666666666624164, 0.008333333333330065,
    0.0013888888917196719, 0.00019841269863040545, 2.4801521322368692e-05,
    2.7557268480310024e-06, 2.7620075879983367e-07, 2.5100375832561234e-08,
)  # fmt: skip


def with_shared_exponentials(equations: list[JaxprEqn]) -> list[JaxprEqn]:
    multiples = _multiples(equations)
    argument = lambda equation: multiples.get(equation.invars[0], (equation.invars[0], 1.0))
    factors: dict[Var, list[float]] = {}
    for base, factor in map(argument, filter(_is_exponential, equations)):
        factors.setdefault(base, []).append(abs(factor))
    rewritten, made = [], {}
    for equation in equations:
        if not _is_exponential(equation):
            rewritten.append(equation)
            continue
        base, factor = argument(equation)
        unit = min(
            each for each in factors[base] if abs(factor) / each in range(_HIGHEST_POWER + 1)
        )
        unit = factor if len(factors[base]) == 1 else unit  # alone, it needs no reciprocal
        if (base, unit) not in made:
            made[base, unit] = Var(equation.outvars[0].aval)
            parts = {"invars": [base], "outvars": [made[base, unit]], "params": {"factor": unit}}
            rewritten.append(equation.replace(primitive=_exp, **parts))
        settings = {"power": round(factor / unit), "cosh": equation.primitive.name == "cosh"}
        inputs = [equation.invars[0], made[base, unit]]
        rewritten.append(equation.replace(primitive=_from_exp, invars=inputs, params=settings))
    return rewritten


def _is_exponential(equation: JaxprEqn) -> bool:
    if equation.primitive.name not in ("exp", "cosh") or isinstance(equation.invars[0], Literal):
        return False
    aval: Any = equation.invars[0].aval
    return aval.dtype in (np.float32, np.float64) and not any(equation.params.values())


def _multiples(equations: list[JaxprEqn]) -> dict[Any, tuple[Any, float]]:
    """The values that are another times a power of two, which is exact, or minus that."""
    found = {}
    for equation in equations:
        name, inputs = equation.primitive.name, equation.invars
        variables = [atom for atom in inputs if not isinstance(atom, Literal)]
        if name not in ("neg", "mul", "div") or len(variables) != 1:
            continue
        number = next((atom.val for atom in inputs if isinstance(atom, Literal)), -1.0)
        alike = variables[0].aval == equation.outvars[0].aval
        if (
            not alike
            or np.iscomplexobj(number)
            or (name == "div" and inputs[0] is not variables[0])
        ):
            continue
        if abs(math.frexp(float(number))[0]) == 0.5:
            base, factor = found.get(variables[0], (variables[0], 1.0))
            scaled = factor / float(number) if name == "div" else factor * float(number)
            found[equation.outvars[0]] = (base, scaled)
    return found


def _plain(value: Array, *, factor: float) -> Array:
    return jnp.exp(factor * value)


def _on_cpu(value: Array, *, factor: float) -> Array:
    """XLA takes a polynomial to be cheap, and would repeat it if nothing kept it apart."""
    if value.dtype != jnp.float64 or call_marker() is None:
        return kept_apart(_plain(value, factor=factor))
    x = factor * value
    x = jnp.where(x < -709.1, -709.1, jnp.where(x > 709.8, 709.8, x))  # there it is 0 and infinite
    k = jnp.round(x / math.log(2))
    r = (x - k * _LN2_HIGH) - k * _LN2_LOW
    # Estrin's scheme: short chains of dependent operations.
    terms, power = _SERIES, r
    while len(terms) > 1:
        pairs = (terms[i : i + 2] for i in range(0, len(terms), 2))
        terms, power = [p[0] + power * p[1] if p[1:] else p[0] for p in pairs], power * power
    bits = jax.lax.bitcast_convert_type(k + (1.5 * 2**52 + 1023), jnp.int64) << 52
    return kept_apart(
        (1 + (r + r * r * terms[0])) * jax.lax.bitcast_convert_type(bits, jnp.float64)
    )


def _power(_: Array, e: Array, *, power: int, cosh: bool) -> Array:
    value = jax.lax.integer_pow(e, power)
    return (value + 1 / value) / 2 if cosh else value


def _power_slope(
    change: Array, result: Array, x: Array, _: Array, *, power: int, cosh: bool
) -> Any:
    return change * (jnp.sinh(x) if cosh else result)


def _elementwise(name: str, function: Any) -> Primitive:
    primitive = Primitive(name)
    primitive.def_impl(function)
    primitive.def_abstract_eval(lambda first, *_, **__: first)
    batching.defvectorized(primitive)
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False))
    return primitive


_exp, _from_exp = _elementwise("shared_exp", _plain), _elementwise("from_shared_exp", _power)
mlir.register_lowering(_exp, mlir.lower_fun(_on_cpu, multiple_results=False), platform="cpu")
ad.defjvp2(_exp, lambda change, result, _, *, factor: factor * change * result)
ad.defjvp2(_from_exp, _power_slope, None)
