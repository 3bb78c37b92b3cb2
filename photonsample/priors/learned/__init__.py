"""The prior that a network has learned."""

from .prior import Learned

__all__ = ["Learned"]
