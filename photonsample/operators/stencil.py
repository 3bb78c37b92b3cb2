"""Stencils on a padded image that is stored as one long row.

A shift along any axis is then a contiguous slice, which PyTorch handles three times as fast as
a strided one. Values that land in the padding mean nothing, and `crop` drops them.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .boundary import extend


class Layout:
    """Where the pixels of an image lie, once it has `margins` (before, after) on its last axes."""

    def __init__(self, shape: Sequence[int], margins: Sequence[tuple[int, int]]) -> None:
        self.shape = list(shape[-len(margins) :])
        self.margins = margins
        self.padded = [
            n + before + after for n, (before, after) in zip(self.shape, margins, strict=True)
        ]
        self.strides = [math.prod(self.padded[axis + 1 :]) for axis in range(len(margins))]

    def pad(self, x: Tensor, boundary: str) -> Tensor:
        """Extend and flatten, with one spare row so that every shift stays inside."""
        for axis in range(-1, -len(self.margins) - 1, -1):
            before, after = self.margins[axis]
            x = extend(x, axis, before, after + (axis == -len(self.margins)), boundary)
        return x.flatten(-len(self.margins))

    def offset(self, index: Sequence[int]) -> int:
        """The position in the row of a pixel of the padded image."""
        return sum([i * stride for i, stride in zip(index, self.strides, strict=True)])

    def crop(self, row: Tensor, shape: Sequence[int], start: int = 0) -> Tensor:
        """The block of `shape` whose first pixel is at `start`."""
        block = row.narrow(-1, start, shape[0] * self.strides[0])
        block = block.unflatten(-1, (shape[0], *self.padded[1:]))
        for axis in range(1 - len(shape), 0):
            block = block.narrow(axis, 0, shape[axis])
        return block.clone(memory_format=torch.contiguous_format)


def stored(x: Tensor) -> Tensor:
    """Make the compiler keep x in memory, and not work it out again for each shift."""
    return x.as_strided(x.shape, x.stride()) if torch.compiler.is_compiling() else x
