"""A network that denoises photon counts, as a prior."""

from .belief import Belief
from .prior import Learned

__all__ = ["Belief", "Learned"]
