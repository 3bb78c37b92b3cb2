"""Histograms of photons' arrival times, whose image is in ns."""

from .delay import Delay
from .lifetime import Lifetime

__all__ = ["Delay", "Lifetime"]
