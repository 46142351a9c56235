"""Functions of the voltage, built from named definitions, in mV and ms."""

import dataclasses
import graphlib
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ...models._membrane import exp_linear
from ...models._membrane._rate_functions import TakesConstants
from .._formula import Formula, evaluate, names

# These are not formulas, because a formula could overflow or divide 0 by 0.
SHAPES: dict[str, Callable[[Array], Array]] = {
    "Exp": jnp.exp,
    "Sigmoid": jax.nn.sigmoid,
    "ExpLinear": exp_linear,
}


@dataclasses.dataclass(frozen=True)
class Standard:
    """rate * shape((v - midpoint) / scale), with the names of its three parameters."""

    shape: str
    parameters: tuple[str, ...]


Definition = Formula | Standard


def names_read(definition: Definition) -> frozenset[str]:
    if isinstance(definition, Standard):
        return frozenset(["v", *definition.parameters])
    return names(definition)


def in_order(definitions: Mapping[str, Definition], goal: str) -> list[str]:
    """The definitions that `goal` needs, each after those that it reads. `goal` is the last."""
    graph: dict[str, list[str]] = {}
    pending = [goal]
    while pending:
        if (name := pending.pop()) not in graph:
            graph[name] = sorted(
                each for each in names_read(definitions[name]) if each in definitions
            )
            pending += graph[name]
    try:
        return list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        circle = " -> ".join(error.args[1])
        raise ValueError(f"its definitions go round in a circle, {circle}") from None


@dataclasses.dataclass(frozen=True, repr=False)
class Kinetics(TakesConstants):
    """A function of V and a channel's constants. As plain data, it compares by value, so reading
    a file again does not recompile."""

    steps: tuple[tuple[str, Definition], ...]

    def __call__(self, v: ArrayLike, /, **constants: Any) -> Array:
        values = {**constants, "v": v}
        if missing := sorted(self.inputs() - set(values)):
            raise ValueError(
                f"This channel needs a value for {', '.join(missing)} in its `constants`, or in "
                "those of its membrane."
            )
        for name, definition in self.steps:
            values[name] = _value(definition, values)
        return values[self.steps[-1][0]]

    def inputs(self) -> frozenset[str]:
        read = frozenset().union(*(names_read(definition) for _, definition in self.steps))
        return read - {name for name, _ in self.steps}

    def __repr__(self) -> str:
        return f"<{self.steps[-1][0]} from NeuroML>"


def kinetics(definitions: Mapping[str, Definition], goal: str) -> Kinetics:
    return Kinetics(tuple((name, definitions[name]) for name in in_order(definitions, goal)))


def _value(definition: Definition, values: Mapping[str, Any]) -> Array:
    if not isinstance(definition, Standard):
        return evaluate(definition, values)
    rate, midpoint, scale = (values[name] for name in definition.parameters)
    return rate * SHAPES[definition.shape]((values["v"] - midpoint) / scale)
