"""A blur whose PSF changes over the field."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..support import checks
from ..support.checks import Array, Shape
from ..support.copies import clone
from ..support.windows import Cut, places
from .base import Operator, Several
from .blur import Blur


class VaryingBlur(Several):
    """`psfs` is shaped (rows, columns, height, width), for an even grid from corner to corner.

    The light of each pixel is spread by a bilinear mix of the four PSFs around it. `boundary` is as
    for `Blur`. Each PSF is applied only to its own part of the image, so a finer grid costs little.
    """

    covers = 2

    def __init__(self, psfs: Array, boundary: str = "reflect") -> None:
        kernels = checks.as_tensor(psfs, "psfs")
        if kernels.ndim != 4 or not kernels.numel():
            raise ValueError(
                f"psfs must be shaped (rows, columns, height, width), not {tuple(kernels.shape)}."
            )
        super().__init__([Blur(psf, boundary) for psf in kernels.flatten(0, 1)])
        self.grid, self.sides = tuple(kernels.shape[:2]), tuple(kernels.shape[2:])
        self.pixelwise = self.fusable = False
        self.places: list[np.ndarray] | None = None  # of a tile's rows and columns, from 0 to 1
        self._windows: dict[tuple[object, ...], list[tuple[int, tuple[slice, slice], Tensor]]] = {}

    def _lines(self, axis: int, size: int) -> Iterator[tuple[slice, np.ndarray]]:
        """For each row or column of the grid: the stretch that it lights, and its shares."""
        at = np.linspace(0, 1, size) if self.places is None else self.places[axis]
        for k in range(self.grid[axis]):
            shares = (1 - np.abs(at * (self.grid[axis] - 1) - k)).clip(0)
            lit = np.flatnonzero(shares)
            low, high = (
                (lit[0] - self.sides[axis], lit[-1] + self.sides[axis]) if len(lit) else (0, 0)
            )
            if "periodic" in self.boundaries and (low < 0 or high > size):
                low, high = 0, size
            yield (stretch := slice(max(low, 0), min(high, size))), shares[stretch]

    def _each(self, x: Tensor) -> Iterator[tuple[Operator, tuple[slice, slice], Tensor]]:
        key = x.shape[-2:], x.device, x.dtype
        if key not in self._windows:
            rows, columns = (list(self._lines(axis, x.shape[axis - 2])) for axis in (0, 1))
            self._windows[key] = [
                (i * len(columns) + j, (down, across), x.new_tensor(np.outer(left, right)))
                for i, (down, left) in enumerate(rows)
                for j, (across, right) in enumerate(columns)
                if left.size and right.size
            ]
        blurs = self.parts()
        return ((blurs[k], box, shares) for k, box, shares in self._windows[key])

    def forward(self, x: Tensor) -> Tensor:
        data = torch.zeros_like(x)
        for blur, (down, across), shares in self._each(x):
            data[..., down, across] += blur.forward(x[..., down, across] * shares)
        return data

    def adjoint(self, y: Tensor) -> Tensor:
        image = torch.zeros_like(y)
        for blur, (down, across), shares in self._each(y):
            image[..., down, across] += blur.adjoint(y[..., down, across]) * shares
        return image

    def bind(self, data_shape: Shape) -> Shape:
        if len(data_shape) < 2:
            raise ValueError(f"VaryingBlur needs rows and columns, not data of shape {data_shape}.")
        return data_shape

    def cut(self, window: Cut, data_shape: Shape) -> Operator:
        if len(window) < len(data_shape):
            return self
        whole = self.places or [np.linspace(0, 1, size) for size in data_shape[-2:]]
        twin = clone(self)
        twin.places = [at[places(own)] for at, own in zip(whole, window[-2:], strict=True)]  # type: ignore[arg-type]
        twin._windows = {}
        return twin
