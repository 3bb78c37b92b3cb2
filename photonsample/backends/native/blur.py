"""The tables with which `kernels.blur` applies a `Blur`.

A PSF is a sum of terms. Each mixes some rows of the image, and runs one filter along the result.
A separable PSF needs one term, and a PSF with mirror symmetry one for every two of its rows.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...operators import Blur
from ...operators.boundary import extend
from . import library
from .kernels import blur as kernels
from .language import LANES

# By the PSF's number of axes: beyond this many multiplications a pixel, an FFT is quicker.
MOST_TAPS = {1: 400, 2: 100, 3: 200}
WORTH_COMPILING = 3e6  # multiplications that it has to save in each pass


@dataclass(frozen=True)
class Pass:
    """Convolution with the sum over terms of mixes[term] ⊗ filters[term]."""

    mixes: Tensor  # (terms, *the PSF's shape without its last axis)
    filters: Tensor  # (terms, taps)
    boundary: str

    @classmethod
    def of(cls, kernel: Tensor, boundary: str) -> "Pass":
        """With one term for each set of proportional rows."""
        rows = kernel.reshape(-1, kernel.shape[-1])
        peaks = rows.amax(1)
        (lit,) = peaks.nonzero(as_tuple=True)
        filters, terms = (rows[lit] / peaks[lit, None]).unique(dim=0, return_inverse=True)
        mixes = rows.new_zeros(len(filters), len(rows)).index_put_((terms, lit), peaks[lit])
        return cls(mixes.view(len(filters), *kernel.shape[:-1]), filters, boundary)

    def _extended(self, shape: tuple[int, ...], sizes: tuple[int, ...]) -> Tensor:
        """The flat index that each place of the extended array reads, or -1 for a zero."""
        index = torch.arange(1, math.prod(shape) + 1, device="cpu").view(shape)
        for axis, size in enumerate(sizes):
            index = extend(index, axis, (size - 1) // 2, size // 2, self.boundary)
        return index - 1

    def _rows(self, shape: tuple[int, ...], adjoint: bool) -> tuple[Tensor, Tensor, Tensor]:
        """A sparse matrix with a row for each output row and term: starts, columns and values."""
        terms, *sizes = self.mixes.shape
        index, places = self._extended(shape, tuple(sizes)), self.mixes.nonzero()
        windows = []
        for _, *place in places.tolist():
            corner = [size - 1 - at for size, at in zip(sizes, place, strict=True)]
            window = tuple(slice(at, at + n) for at, n in zip(corner, shape, strict=True))
            windows.append(index[window].flatten())
        sources = torch.stack(windows)
        taps, targets = (sources >= 0).nonzero(as_tuple=True)
        sources = sources[taps, targets]
        if adjoint:
            sources, targets = targets, sources
        keys, order = (targets * terms + places[taps, 0]).sort(stable=True)
        starts = torch.searchsorted(keys, torch.arange(math.prod(shape) * terms + 1, device="cpu"))
        return starts, sources[order], self.mixes[self.mixes != 0][taps[order]]

    def bind(self, x: Tensor, out: Tensor, adjoint: bool) -> library.Call:
        """A call that writes this pass of x, or its transpose, into `out`."""
        (terms, size), (*shape, width) = self.filters.shape, x.shape[-self.mixes.ndim :]
        rows, before, after = math.prod(shape), (size - 1) // 2, size // 2
        starts, sources, weights = self._rows(tuple(shape), adjoint)
        spare = 2 * LANES * max(-(-after // LANES), 1)
        length = -(-width // LANES) * LANES + 2 * spare
        term, tap = self.filters.nonzero(as_tuple=True)
        places = term * length + (tap - after if adjoint else after - tap)
        inside = self._extended((width,), (size,))
        outside = torch.arange(-before, width + after, device="cpu")
        edge = (inside >= 0) & (inside != outside)
        return library.bind(
            kernels.blur,
            x.numel() // width,
            *(x, out, rows, width),
            *(terms, starts, sources * width, weights),
            *(len(tap), places, self.filters[term, tap]),
            *(spare, length, int(edge.sum()), outside[edge], inside[edge]),
            room=(terms + 1) * length,
            grain=1,
            cost=(len(tap) + len(weights) / rows) / 20,
            adjoint=adjoint,
            held=next(n for n in (8 * LANES, 4 * LANES, LANES, 1) if n <= width),
        )


def passes(blur: Blur, pixels: float = math.inf) -> list[Pass]:
    """Passes that together apply `blur`, in any order; none if it is better left to an FFT.

    The fewer the `pixels`, the less an FFT repays its compilation, and for 0 it never does.
    """
    factors = blur.factors()
    if len(factors) == 1:
        found = [Pass.of(factors[0], blur.boundary)]
    else:
        *depth, down, across = factors
        found = [Pass.of(factor, blur.boundary) for factor in depth]
        found.append(Pass(down[None, ..., 0], across.view(1, -1), blur.boundary))
    taps = sum(int(one.mixes.count_nonzero() + one.filters.count_nonzero()) for one in found)
    spare = min(WORTH_COMPILING / pixels, 500) if pixels else math.inf
    return found if taps <= MOST_TAPS[blur.psf.ndim] + spare else []
