import math

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pdmpjax.io._formula import OPERATORS, Name, Number, call, evaluate, names, substitute

X, Y = Name("x"), Name("y")
TRIGONOMETRY = {"sin": "csc", "cos": "sec", "tan": "cot"}
TRIGONOMETRY |= {f"{name}h": f"{inverse}h" for name, inverse in TRIGONOMETRY.items()}
VALUES = [
    ("plus", (), 0),
    ("plus", (1, 2, 3), 6),
    ("times", (), 1),
    ("times", (2, 3, 4), 24),
    ("minus", (2,), -2),
    ("minus", (2, 5), -3),
    ("divide", (1, 2), 0.5),
    ("exact_divide", (1, 2), 0.5),
    ("power", (-2, 3), -8),
    ("power", (2, -2), 0.25),
    ("power", (4, 0.5), 2),
    ("root", (3, -27), -3),
    ("sqrt", (9,), 3),
    ("exp", (1,), math.e),
    ("expm1", (1e-20,), 1e-20),
    ("ln", (math.e,), 1),
    ("log10", (100,), 2),
    ("log", (2, 8), 3),
    ("abs", (-2,), 2),
    ("floor", (-1.5,), -2),
    ("ceiling", (-1.5,), -1),
    ("factorial", (10,), 3628800),
    ("factorial", (1.5,), math.nan),
    ("rem", (-7, 2), -1),
    ("quotient", (-7, 2), -3),
    ("min", (3, 1, 2), 1),
    ("max", (1, 3, 2), 3),
    ("ramp", (-1,), 0),
    ("heaviside", (0,), 0.5),
    ("eq", (1, 1, 2), 0),
    ("neq", (1, 2), 1),
    ("lt", (1, 2, 2), 0),
    ("leq", (1, 2, 2), 1),
    ("gt", (3, 2, 1), 1),
    ("geq", (1, 2), 0),
    ("and", (2, 0.5), 1),
    ("or", (), 0),
    ("xor", (1, 1, 1), 1),
    ("not", (2,), 0),
    ("implies", (1, 0), 0),
    ("piecewise", (5, 0, 6, 1, 7, 1, 8), 6),
    ("piecewise", (5, 0), math.nan),
]
for name, reciprocal in TRIGONOMETRY.items():
    VALUES += [(name, (0.3,), getattr(math, name)(0.3))]
    VALUES += [(reciprocal, (0.3,), 1 / getattr(math, name)(0.3))]
    inside = 1.5 if name == "cosh" else 0.3
    angle = getattr(math, f"a{name}")(inside)
    VALUES += [(f"arc{name}", (inside,), angle), (f"arc{reciprocal}", (1 / inside,), angle)]


def test_every_operator_has_its_value():
    assert {operator for operator, _, _ in VALUES} == set(OPERATORS)
    for operator, arguments, expected in VALUES:
        value = evaluate(call(operator, *arguments), {})
        np.testing.assert_allclose(value, expected, rtol=1e-13, err_msg=operator)


def combine(operator, a, b):
    python = {"plus": a[1] + b[1], "minus": a[1] - b[1], "times": a[1] * b[1], "lt": a[1] < b[1]}
    return call(operator, a[0], b[0]), python[operator]


@settings(derandomize=True, deadline=None, max_examples=50)
@given(
    st.recursive(
        st.sampled_from([(X, 3), (Y, -2), (Number(0.5), 0.5)]),
        lambda inner: st.builds(
            combine, st.sampled_from(["plus", "minus", "times", "lt"]), inner, inner
        ),
        max_leaves=10,
    )
)
def test_arithmetic_agrees_with_python(case):
    formula, expected = case
    assert evaluate(formula, {"x": 3, "y": -2}) == expected


def test_a_step_sees_whole_results_as_whole():
    n = np.arange(1.0, 16)
    floor = lambda formula, x: jax.jit(lambda x: evaluate(call("floor", formula), {"x": x}))(x)
    assert np.all(floor(call("log", 10, X), 10**n) == n)
    assert np.all(floor(call("log", 3, X), 3**n) == n)
    assert np.all(floor(call("root", 3, X), n**3) == n)
    assert np.all(floor(call("divide", X, 49), 49 * n) == n)
    assert jax.grad(lambda x: evaluate(call("log", 2, X), {"x": x}))(8.0) == 1 / (8 * math.log(2))


def test_substitution_is_simultaneous():
    swapped = substitute(call("minus", X, call("exp", Y)), {"x": Y, "y": X})
    assert swapped == call("minus", Y, call("exp", X))
    assert names(swapped) == {"x", "y"}


def test_a_branch_not_taken_leaves_the_gradient_finite():
    formula = call("piecewise", call("divide", 1, X), call("neq", X, 0), call("times", 2, X))
    assert jax.grad(lambda x: evaluate(formula, {"x": x}))(0.0) == 2


def test_malformed_and_oversized_formulas_are_refused():
    with pytest.raises(ValueError, match="`__import__` is not supported"):
        call("__import__", X)
    with pytest.raises(ValueError, match="at least 2"):
        call("divide", X)
    for grow, message in [(lambda f: ("exp", f), "nested"), (lambda f: ("plus", f, f), "terms")]:
        formula = X
        with pytest.raises(ValueError, match=message):
            for _ in range(200):
                formula = call(*grow(formula))


def test_float32_refuses_a_number_that_it_would_flush_to_zero(float32):
    with pytest.raises(ValueError, match="float64"):
        evaluate(Number(1e-50), {})
