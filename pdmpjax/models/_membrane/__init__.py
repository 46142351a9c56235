"""A patch of membrane, assembled from ion channels."""

from ._channel import Channel
from ._current_clamp import Membrane
from ._gates import Gate, KineticScheme
from ._pools import GHK, Nernst, Pool
from ._rate_functions import exp_linear
from ._voltage_clamp import VoltageClamp
from ._waveforms import Electrode, Pulse, Ramp, Sampled, Sine, Step

__all__ = [
    "GHK",
    "Channel",
    "Electrode",
    "Gate",
    "KineticScheme",
    "Membrane",
    "Nernst",
    "Pool",
    "Pulse",
    "Ramp",
    "Sampled",
    "Sine",
    "Step",
    "VoltageClamp",
    "exp_linear",
]
