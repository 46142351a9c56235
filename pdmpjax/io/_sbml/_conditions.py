"""The steps in formulas: comparisons, roundings and corners. The engine must land on each."""

import itertools
import math
from collections.abc import Collection

from ...models._network._quantity import TIME
from ...models._network._switch import Comparison, Floor, Switch
from .._formula import Call, Formula, Name, Number, call, exactly, names
from ._math import calls_in, function

_ORDERS = ("gt", "geq", "lt", "leq")
# Each of these rises or falls all through any quarter of a turn.
_PERIODIC = ("sin", "cos", "tan", "sec", "csc", "cot")
_PARTIAL = ("power", "root", "sqrt", "ln", "log", "log10")


class Steps:
    """Rewrites formulas so that they are smooth between switches and breakpoints.

    Attributes:
        switches: Each after those that it reads.
        breakpoints: The times, in terms of parameters, at which a comparison with time turns.
    """

    def __init__(self, state: Collection[str]) -> None:
        self.state = set(state)
        self.switches: dict[Formula, Switch] = {}
        self.breakpoints: dict[Formula, None] = {}

    def in_rate(self, formula: Formula) -> Formula:
        """A rate, which the engine never evaluates on the wrong side of a breakpoint."""
        held = self._held(formula, hold_time=False)
        if held == formula or not any(map(_may_be_undefined, calls_in(formula))):
            return held
        # A leg looks a little past a switch, where a root in the held branch may have no value.
        return call("piecewise", held, call("eq", held, held), formula)

    def in_trigger(self, condition: Formula) -> Formula:
        """A condition that changes only at jumps, unless it tests what flows for equality."""
        return self._held(condition, hold_time=True)

    def _held(self, formula: Formula, hold_time: bool) -> Formula:
        if not isinstance(formula, Call) or not self._changes(formula):
            return formula
        if (plain := _with_plain_steps(formula)) is not None:
            return self._held(plain, hold_time)
        operator, arguments = formula.operator, formula.arguments
        if operator in (*_ORDERS, "eq", "neq"):
            time = _time_of_equality(arguments[0], arguments[1], self.state)
            if time is not None:
                # Time multiplied by a parameter that is zero never gets there, and gives 0/0.
                self.breakpoints[call("piecewise", time, call("eq", time, time), math.inf)] = None
                if not hold_time:
                    return formula
            if time is not None and operator not in _ORDERS and Name(TIME) in arguments:
                both = call("and", call("geq", *arguments), call("leq", *arguments))
                return self._held(both if operator == "eq" else call("not", both), hold_time)
        is_step = operator in (*_ORDERS, "floor")
        held = call(operator, *(self._held(each, hold_time or is_step) for each in arguments))
        return self._switch(held) if is_step else held

    def _changes(self, formula: Formula) -> bool:
        return any(name == TIME or name in self.state for name in names(formula))

    def _switch(self, step: Call) -> Name:
        if step not in self.switches:
            # One leg could span whole periods, and find the comparison as it left it.
            for part in calls_in(step):
                if part.operator in _PERIODIC and self._changes(part):
                    self._switch(call("floor", call("divide", part.arguments[0], math.pi / 2)))
            name = f"<switch {len(self.switches)}>"
            sides = [function(exactly(side)) for side in step.arguments]
            if step.operator == "floor":
                self.switches[step] = Floor(name, *sides)
            else:
                high, low = sides if step.operator in ("gt", "geq") else sides[::-1]
                self.switches[step] = Comparison(name, high, low, step.operator in ("gt", "lt"))
        return Name(self.switches[step].name)


def _with_plain_steps(formula: Call) -> Formula | None:
    """The same value from floors and comparisons of two terms; None if it is that already."""
    negative = lambda x: call("minus", x)
    match formula.operator, formula.arguments:
        case "ceiling", (x,):
            return negative(call("floor", negative(x)))
        case "quotient", (a, b):
            ratio = call("divide", a, b)
            is_positive = call("geq", ratio, 0)
            return call("piecewise", call("floor", ratio), is_positive, call("ceiling", ratio))
        case "rem", (a, b):
            return call("minus", a, call("times", b, call("quotient", a, b)))
        case "abs", (x,):
            return call("piecewise", x, call("geq", x, 0), negative(x))
        case "min" | "max" as operator, terms:
            beats = "leq" if operator == "min" else "geq"
            pieces = (
                (term, call("and", *(call(beats, term, later) for later in terms[i + 1 :])))
                for i, term in enumerate(terms[:-1])
            )
            return call("piecewise", *itertools.chain(*pieces), terms[-1])
        case operator, terms if operator in (*_ORDERS, "eq") and len(terms) > 2:
            return call("and", *(call(operator, a, b) for a, b in itertools.pairwise(terms)))
    return None


def _may_be_undefined(part: Call) -> bool:
    match part:
        case Call("power", (_, Number(exponent))):
            return not float(exponent).is_integer()
    return part.operator in _PARTIAL or part.operator.startswith("arc")


def _time_of_equality(a: Formula, b: Formula, state: Collection[str]) -> Formula | None:
    in_a, in_b = names(a), names(b)
    if (TIME in in_a) == (TIME in in_b) or any(name in state for name in in_a | in_b):
        return None
    return _solve(a, b) if TIME in in_a else _solve(b, a)


def _solve(timed: Formula, target: Formula) -> Formula | None:
    """Undo, from the outside in, what was done to time."""
    if not isinstance(timed, Call):
        return target
    holders = [i for i, argument in enumerate(timed.arguments) if TIME in names(argument)]
    if len(holders) > 1:
        return None
    (i,) = holders
    inner, rest = timed.arguments[i], timed.arguments[:i] + timed.arguments[i + 1 :]
    match timed.operator, i, rest:
        case "plus", _, _:
            return _solve(inner, call("minus", target, call("plus", *rest)))
        case "times", _, _:
            return _solve(inner, call("divide", target, call("times", *rest)))
        case "minus", 0, (subtracted,):
            return _solve(inner, call("plus", target, subtracted))
        case "minus", _, _:
            return _solve(inner, call("minus", *rest, target))
        case "divide", 0, (divisor,):
            return _solve(inner, call("times", target, divisor))
    return None
