"""Reconstructing an image that does not fit in memory, in overlapping tiles."""

from ...methods.scene import InMemory, Scene
from .layout import Tiling, window_of
from .solving import sample_of, solve_in_tiles

__all__ = ["InMemory", "Scene", "Tiling", "sample_of", "solve_in_tiles", "window_of"]
