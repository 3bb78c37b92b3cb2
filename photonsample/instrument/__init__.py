"""From files and their metadata to a likelihood. PyTorch loads only once the files are read."""

from .observation import Observation, observe
from .setup import Setup

__all__ = ["Observation", "Setup", "observe"]
