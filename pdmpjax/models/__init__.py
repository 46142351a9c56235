"""Ready-made models, each an ordinary `PDMP`, and the parts of neurons and reaction networks."""

from ._hodgkin_huxley import HodgkinHuxley
from ._membrane import (
    GHK,
    Channel,
    Electrode,
    Gate,
    KineticScheme,
    Membrane,
    Nernst,
    Pool,
    Pulse,
    Ramp,
    Sampled,
    Sine,
    Step,
    VoltageClamp,
    exp_linear,
)
from ._morris_lecar import MorrisLecar
from ._morris_lecar_two_channel import MorrisLecarTwoChannel
from ._network import Event, Reaction, ReactionNetwork
from ._textbook import Hawkes, InsuranceRisk, ShotNoise, TCPWindow, TelegraphGene

__all__ = [
    "GHK",
    "Channel",
    "Electrode",
    "Event",
    "Gate",
    "Hawkes",
    "HodgkinHuxley",
    "InsuranceRisk",
    "KineticScheme",
    "Membrane",
    "MorrisLecar",
    "MorrisLecarTwoChannel",
    "Nernst",
    "Pool",
    "Pulse",
    "Ramp",
    "Reaction",
    "ReactionNetwork",
    "Sampled",
    "ShotNoise",
    "Sine",
    "Step",
    "TCPWindow",
    "TelegraphGene",
    "VoltageClamp",
    "exp_linear",
]
