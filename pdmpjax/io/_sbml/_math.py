"""From libSBML's trees to formulas, and from formulas to the functions that a network takes."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

from jaxtyping import Array

from ..._extras import require
from ...models._network._quantity import TIME, Function
from .._formula import Call, Formula, Name, Number, call, evaluate, names, substitute
from ._document import with_math
from ._refusals import Element, about, in_order, refusal

MAX_TOTAL_SIZE = 500_000
RATE_OF = "<rate of>"  # before an id, this names its derivative


class MathReader:
    """Reads the <math> of a model's elements, with its function definitions written out."""

    def __init__(self, model: Element) -> None:
        self.libsbml = require("libsbml", extra="sbml")
        self.functions: dict[str, tuple[list[str], Formula]] = {}
        self.total_size = 0
        elements = {each.getId(): each for each in with_math(model.getListOfFunctionDefinitions())}
        calls = {name: list(self._calls(each.getMath())) for name, each in elements.items()}
        for name in in_order(calls, elements):
            with about(elements[name]):
                self.functions[name] = self._definition(elements[name])

    def read(self, element: Element) -> Formula:
        if not element.isSetMath():
            raise refusal(element, "it has no <math>")
        with about(element):
            return self._formula(element.getMath())

    def counted(self, formula: Formula) -> Formula:
        """Definitions that use each other can multiply a small file into an enormous model."""
        self.total_size += formula.size if isinstance(formula, Call) else 1
        if self.total_size > MAX_TOTAL_SIZE:
            raise ValueError(f"the model has more than {MAX_TOTAL_SIZE:,} terms once written out")
        return formula

    def _calls(self, root: Element) -> Iterator[str]:
        pending = [] if root is None else [root]
        while pending:
            node = pending.pop()
            pending += _children(node)
            if node.getType() == self.libsbml.AST_FUNCTION:
                yield node.getName()

    def _definition(self, element: Element) -> tuple[list[str], Formula]:
        if element.getBody() is None:
            raise ValueError("it has no <lambda> with a body")
        arguments = [element.getArgument(i).getName() for i in range(element.getNumArguments())]
        annotation = element.getAnnotationString()
        if "wiki/Derivative" in annotation and len(arguments) == 1:  # rateOf, before it was SBML's
            return arguments, Name(RATE_OF + arguments[0])
        body = self._formula(element.getBody())
        if free := {name.removeprefix(RATE_OF) for name in names(body)} - {*arguments, TIME}:
            raise ValueError(f"it uses `{min(free)}`, which is not one of its arguments")
        if "sbml.org/annotations/distribution" in annotation or "annotations/symbols" in annotation:
            raise ValueError(
                "its annotation makes it a random draw or a special symbol: not supported"
            )
        return arguments, body

    def _formula(self, node: Element) -> Formula:
        libsbml, kind = self.libsbml, node.getType()
        # libSBML's own π has seven digits.
        constants = {libsbml.AST_CONSTANT_PI: math.pi, libsbml.AST_CONSTANT_E: math.e}
        if node.isNumber() or node.isConstant():
            return Number(constants.get(kind, _number(node)))
        if node.isName():
            return Name(TIME if kind == libsbml.AST_NAME_TIME else node.getName())
        if kind == libsbml.AST_FUNCTION_RATE_OF and node.getNumChildren() == 1:
            return _rate_of(self._formula(node.getChild(0)))
        # A <csymbol>'s own text is arbitrary, and could pass for an operator.
        symbols = {libsbml.AST_FUNCTION_DELAY: "delay"}
        if kind in symbols or node.getDefinitionURLString():
            symbol = symbols.get(kind, node.getDefinitionURLString())
            raise ValueError(f"the <csymbol> `{symbol}` is not supported")
        arguments = [self._formula(operand) for operand in _operands(node)]
        if kind == libsbml.AST_FUNCTION:
            return self._written_out(node.getName(), arguments)
        return call(_operator(node), *arguments)

    def _written_out(self, name: str, given: list[Formula]) -> Formula:
        if name not in self.functions:
            raise ValueError(f"it calls `{name}`, which has no <functionDefinition>")
        arguments, body = self.functions[name]
        if len(given) != len(arguments):
            raise ValueError(f"`{name}` takes {len(arguments)} argument(s), not {len(given)}")
        values = dict(zip(arguments, given, strict=True))
        values |= {
            RATE_OF + a: _rate_of(v) for a, v in values.items() if RATE_OF + a in names(body)
        }
        return substitute(self.counted(body), values)


def _rate_of(argument: Formula) -> Name:
    if not isinstance(argument, Name) or argument.name.startswith("<"):
        raise ValueError("`rateOf` takes a single id")
    return Name(RATE_OF + argument.name)


def _number(node: Element) -> float:
    if node.isReal() and node.getExponent():
        # libSBML multiplies by a power of ten, which rounds twice.
        mantissa, _, exponent = f"{node.getMantissa()!r}".partition("e")
        return float(f"{mantissa}e{int(exponent or 0) + node.getExponent()}")
    return node.getValue()


def _operator(node: Element) -> str:
    return (node.getOperatorName() if node.isOperator() else node.getName()) or "?"


def _children(node: Element) -> list[Element]:
    return [node.getChild(i) for i in range(node.getNumChildren())]


def _operands(node: Element) -> list[Element]:
    """libSBML nests a long sum or product to the left, one level a term: undo that."""
    later: list[Element] = []
    while (
        node.isOperator()
        and _operator(node) in ("plus", "times")
        and node.getNumChildren() == 2
        and node.getChild(0).getType() == node.getType()
    ):
        later.append(node.getChild(1))
        node = node.getChild(0)
    return _children(node) + later[::-1]


@dataclasses.dataclass(frozen=True)
class _Evaluate:
    """Equal for equal formulas, so that reading a file again does not compile again."""

    formula: Formula

    def __call__(self, /, **values: Any) -> Array:
        return evaluate(self.formula, values)


def function(formula: Formula) -> Function:
    return Function(_Evaluate(formula), tuple(sorted(names(formula))))


def calls_in(formula: Formula) -> Iterator[Call]:
    """Every call in a formula, the outermost included."""
    pending = [formula]
    while pending:
        if isinstance(part := pending.pop(), Call):
            pending += part.arguments
            yield part
