"""Chemical reaction networks."""

from . import _packed as _packed  # which registers the form that the engine runs
from ._event import Event
from ._network import ReactionNetwork
from ._reaction import Reaction

__all__ = ["Event", "Reaction", "ReactionNetwork"]
