"""Small runs whose means are known exactly. Between them they use each part of the loop."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._model import PDMP
from .._save import SaveAt
from .._solution import Solution
from ..models import Reaction, ReactionNetwork, TCPWindow, TelegraphGene


class Case(NamedTuple):
    name: str
    model: PDMP
    options: dict[str, Any]
    value: Callable[[Solution], Any]  # one number for each path
    mean: float


def cases() -> list[Case]:
    # A gene is on with the chance 2/5 (1 - exp(-5 t)), and its protein has the lifetime 1.
    protein = 0.4 * (1 - math.exp(-1) - (math.exp(-1) - math.exp(-5)) / 4)
    grid = {"t1": 2.0, "saveat": SaveAt(np.arange(3.0))}
    # The first loss comes at a rate 1 + t, so it is later than t with the chance exp(-t - t²/2).
    first_loss = math.sqrt(math.pi / 2 * math.e) * math.erfc(math.sqrt(0.5))
    # Each of 20 molecules takes a Poisson number of steps along a chain.
    steps = [Reaction(f"X{i} -> X{i + 1}", 1.0) for i in range(40)]
    chain = ReactionNetwork({f"X{i}": 20 * (i == 0) for i in range(41)}, steps)
    at_third = 20 * math.exp(-3) * 3**3 / 6
    return [
        Case("a gene's protein", TelegraphGene(), grid, lambda paths: paths.xs[:, 1], protein),
        Case("a rate that flows", TCPWindow(), {"n_events": 1}, lambda paths: paths.t, first_loss),
        Case("40 reactions", chain, {"t1": 3.0}, lambda paths: paths.y["X3"], at_third),
    ]
