"""The tables with which `kernels.fourier` applies a `Blur` whose PSF is large.

The two halves of the image, along the PSF's first axis, go through one complex transform as its
real and imaginary parts. Each axis is extended past the border only when its turn comes.
"""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ...operators import Blur
from ...operators.boundary import extend
from . import library
from .kernels import fourier
from .language import LANES
from .library import Call


def _radices(least: int, multiple: int) -> tuple[int, ...]:
    """The factors of the first length from `least` on that has only small ones."""
    for length in itertools.count(max(-(-least // multiple), 1) * multiple, multiple):
        factors, rest = [], length
        for radix in (8, 10, 6, 4, 5, 3, 2):
            while rest % radix == 0:
                factors.append(radix)
                rest //= radix
        if rest == 1:
            return tuple(sorted(factors, reverse=True))
    raise AssertionError


@dataclass(frozen=True)
class Axis:
    """How one axis maps to a strip, whose vectors are numbered 2 × place + part.

    A vector is filled from the pixel in `reads` and ends in the one in `writes`, or in none for
    -1. Along the axis that is halved, those are real pixels; along the others, 2 × pixel + part.
    """

    radices: tuple[int, ...]
    reads: Tensor
    writes: Tensor

    @classmethod
    def of(cls, size: int, taps: int, boundary: str, halved: bool, multiple: int) -> Self:
        """For the forward convolution. Its transpose swaps the two tables."""
        before, own = (taps - 1) // 2, -(-size // 2) if halved else size
        radices = _radices(size, 1)
        circular = boundary == "periodic" and not halved and size % multiple == 0
        if not (circular and math.prod(radices) == size >= taps):
            radices, circular = _radices(own + taps - 1, multiple), False
        length = math.prod(radices)
        extended = (
            extend(torch.arange(1, size + 1, device="cpu"), 0, before, taps // 2, boundary) - 1
        )
        reads, writes = torch.full((2, length, 2), -1, device="cpu")
        for part, start in enumerate((0, own if halved else 0)):
            count = min(own, size - start)
            piece = (
                torch.arange(size, device="cpu")
                if circular
                else extended[start : start + count + taps - 1]
            )
            first = 0 if circular else before
            reads[: len(piece), part] = piece
            writes[first : first + count, part] = torch.arange(start, start + count, device="cpu")
        if not halved:
            reads, writes = (
                (2 * t + torch.arange(2, device="cpu")).where(t >= 0, -1) for t in (reads, writes)
            )
        return cls(radices, reads.flatten(), writes.flatten())

    @property
    def length(self) -> int:
        """That of the transform."""
        return math.prod(self.radices)

    def twiddles(self) -> Tensor:
        """The roots of unity."""
        angles = torch.arange(self.length, dtype=torch.float64, device="cpu") * (
            -2 * math.pi / self.length
        )
        return torch.stack([angles.cos(), angles.sin()], 1).float()


def _offsets(table: Tensor, step: int, part: int | None) -> Tensor:
    """Where a table's entries lie, if pixels are `step` apart, and imaginary parts `part` on."""
    return (table * step if part is None else table // 2 * step + table % 2 * part).where(
        table >= 0, -1
    )


def _deliveries(offsets: Tensor) -> tuple[Tensor, int]:
    """For `kernels.fourier._deliver`."""
    (vectors,) = (offsets >= 0).nonzero(as_tuple=True)
    goals, order = offsets[vectors].sort(stable=True)
    again = goals == torch.cat([goals.new_full((1,), -1), goals[:-1]])
    return torch.stack([vectors[order] * LANES, goals, again.long()], 1), len(goals)


class Convolution:
    """Of arrays shaped like `like`. Between passes, a row holds real parts and then imaginary."""

    def __init__(self, blur: Blur, like: Tensor) -> None:
        kernel, self.like = blur.core(), like
        self.sizes = list(like.shape[-kernel.ndim :])
        self.images, self.width = like.numel() // math.prod(self.sizes), self.sizes[-1]
        self.pitch = -(-self.width // LANES) * LANES
        # The last pass takes LANES rows at a time.
        multiples = [LANES, 2] if kernel.ndim == 2 else [4, 4, 2]
        self.axes = [
            Axis.of(size, taps, blur.boundary, axis == 0, multiples[axis])
            for axis, (size, taps) in enumerate(zip(self.sizes, kernel.shape, strict=True))
        ]
        lengths = [axis.length for axis in self.axes]
        self.stages = [
            like.new_zeros(self.images, *lengths[: k + 1], *self.sizes[k + 1 : -1], 2, self.pitch)
            for k in range(kernel.ndim - 1)
        ]
        self.spectrum = self._spectrum(kernel, lengths)

    @staticmethod
    def suits(blur: Blur, like: Tensor) -> bool:
        """Whether there are lines enough to fill a vector."""
        return blur.psf.ndim > 1 and like.shape[-1] >= LANES

    def _spectrum(self, kernel: Tensor, lengths: list[int]) -> Tensor:
        padded = kernel.new_zeros(lengths)
        padded[tuple(slice(n) for n in kernel.shape)] = kernel / math.prod(lengths)
        values = torch.fft.fftn(
            padded.roll([-(n // 2) for n in kernel.shape], list(range(kernel.ndim)))
        )
        for index, axis in enumerate(self.axes):
            digits = torch.arange(axis.length, device="cpu").view(axis.radices[::-1])
            values = values.index_select(index, digits.permute(*range(digits.ndim)[::-1]).flatten())
        blocks = torch.view_as_real(values).view(-1, LANES, lengths[-1], 2)
        return blocks.permute(0, 2, 3, 1).contiguous()

    def _across(self, index: int, pixels: Tensor, adjoint: bool, inverse: bool) -> Call:
        """Between `pixels`, which is the image or the stage before, and this axis's stage."""
        axis, stage = self.axes[index], self.stages[index]
        table = axis.writes if adjoint != inverse else axis.reads
        columns = torch.arange(0, self.width, LANES, device="cpu").clamp_max(self.width - LANES)
        inner = math.prod(self.sizes[index + 1 : -1])
        outer = stage.numel() // (axis.length * inner * 2 * self.pitch)

        def starts(length: int, row: int) -> Tensor:
            rows = torch.arange(outer, device="cpu")[:, None] * length * inner + torch.arange(
                inner, device="cpu"
            )
            return (rows[..., None] * row + columns).flatten()

        row, part = (2 * self.pitch, self.pitch) if index else (self.width, None)
        every = torch.arange(2 * axis.length, device="cpu")
        sides = [
            (pixels, starts(self.sizes[index], row), _offsets(table, inner * row, part)),
            (
                stage,
                starts(axis.length, 2 * self.pitch),
                _offsets(every, inner * 2 * self.pitch, self.pitch),
            ),
        ]
        (source, there, offsets), (target, back, goals) = sides[:: -1 if inverse else 1]
        # A row's last strip may overlap the one before, so one thread has to do both.
        grain = 1 if self.width == self.pitch else len(columns)
        return library.bind(
            fourier.across, len(there), source, target, torch.stack([there, back], 1), offsets,
            *_deliveries(goals), axis.twiddles(), room=2 * axis.length * LANES,
            grain=grain, radices=axis.radices, inverse=inverse,
        )  # fmt: skip

    def bind(self, x: Tensor, out: Tensor, adjoint: bool) -> Call:
        """A call that writes the convolution of x, or its transpose, into `out`."""
        last, stage, order = self.axes[-1], self.stages[-1], range(len(self.stages))
        tables = (last.writes, last.reads) if adjoint else (last.reads, last.writes)
        offsets, goals = (_offsets(table, LANES, self.pitch * LANES) for table in tables)
        middle = library.bind(
            fourier.along, stage.numel() // (2 * self.pitch * LANES), stage, self.pitch,
            self.spectrum, len(self.spectrum), offsets, *_deliveries(goals), last.twiddles(),
            room=2 * (last.length + self.pitch) * LANES, grain=1,
            radices=last.radices, conjugate=adjoint,
        )  # fmt: skip
        there = [self._across(k, [x, *self.stages][k], adjoint, False) for k in order]
        back = [self._across(k, [out, *self.stages][k], adjoint, True) for k in reversed(order)]
        return functools.partial(library.in_turn, [*there, middle, *back])
