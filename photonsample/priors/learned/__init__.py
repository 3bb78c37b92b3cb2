"""The prior that a network has learned."""

from .network import Belief
from .prior import Learned

__all__ = ["Belief", "Learned"]
