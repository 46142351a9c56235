"""Fast, exact simulation of piecewise-deterministic Markov processes in JAX."""

from . import io, models, plot, stats
from ._engine.clocks import Direct, FirstReaction, NextReaction
from ._estimate import Estimate
from ._gradients.branching import Branching
from ._gradients.difference import CoupledDifference
from ._gradients.expectation import expectation
from ._gradients.likelihood import LikelihoodRatio
from ._gradients.pathwise import Pathwise
from ._gradients.sensitivity import sensitivity
from ._methods import (
    Adaptive,
    CumulativeRate,
    DiffraxReference,
    EventLocation,
    FrozenRate,
    Henon,
    Stiff,
    Thinning,
    advance,
)
from ._model import PDMP
from ._parameters import parameters, with_parameters
from ._run.simulate import ensemble, simulate
from ._run.sweep import sweep
from ._save import Crossings, SaveAt
from ._solution import Solution
from ._status import SimulationError, Status, StoppedBy

__all__ = [
    "PDMP",
    "Adaptive",
    "Branching",
    "CoupledDifference",
    "Crossings",
    "CumulativeRate",
    "DiffraxReference",
    "Direct",
    "Estimate",
    "EventLocation",
    "FirstReaction",
    "FrozenRate",
    "Henon",
    "LikelihoodRatio",
    "NextReaction",
    "Pathwise",
    "SaveAt",
    "SimulationError",
    "Solution",
    "Status",
    "Stiff",
    "StoppedBy",
    "Thinning",
    "advance",
    "ensemble",
    "expectation",
    "io",
    "models",
    "parameters",
    "plot",
    "sensitivity",
    "simulate",
    "stats",
    "sweep",
    "with_parameters",
]
