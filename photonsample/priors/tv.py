"""Isotropic total variation."""

import functools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..operators.stencil import Layout, stored
from .variation import KNEE, Variation


class TV(Variation):
    """g(u) = weight * sum of |∇u|, with forward differences that are zero past the last pixel.

    `weight` is the paper's θ; None estimates it from the data. `scale` is "linear", "sqrt" or
    "log". `spacing` gives the size of a pixel or voxel along each axis; only its ratios matter.
    """

    def __init__(
        self,
        weight: float | None = None,
        scale: str = "linear",
        spacing: Sequence[float] | None = None,
    ) -> None:
        super().__init__(weight, scale, spacing)

    @property
    def name(self) -> str:
        return "tv" if self.scale == "linear" else f"{self.scale}-tv"

    def _layout(self, u: Tensor) -> Layout:
        return Layout(u.shape, [(1, 1)] * len(self.factors))

    @property
    def _theta(self) -> Tensor:
        """The weight, for rows."""
        return self.weight.flatten(-len(self.factors)) if self.weight.ndim else self.weight

    def _differences(self, u: Tensor) -> list[Tensor]:
        """One row per axis. Repeating the edge pixel makes those across the border zero."""
        layout = self._layout(u)
        row = layout.pad(u, "reflect")
        length = row.shape[-1] - layout.strides[0]
        field = [
            row.narrow(-1, stride, length) - row.narrow(-1, 0, length) for stride in layout.strides
        ]
        return [d if f == 1 else d.mul_(f) for d, f in zip(field, self.factors, strict=True)]

    def _adjoint(self, field: list[Tensor], layout: Layout) -> Tensor:
        """The transpose of `_differences`."""
        first, length = sum(layout.strides), layout.shape[0] * layout.strides[0]
        terms = []
        for part, stride, factor in zip(field, layout.strides, self.factors, strict=True):
            term = part.narrow(-1, first - stride, length) - part.narrow(-1, first, length)
            terms.append(term if factor == 1 else term.mul_(factor))
        return layout.crop(functools.reduce(Tensor.add_, terms), layout.shape)

    @staticmethod
    def _squared_length(field: list[Tensor]) -> Tensor:
        total = field[0] * field[0]
        for part in field[1:]:
            total.addcmul_(part, part)
        return total

    def _limit(self, field: list[Tensor], knee: Tensor) -> list[Tensor]:
        """weight * field / max(|field|, knee), in place."""
        factor = stored(self._squared_length(field).clamp_min_(knee * knee).rsqrt_() * self._theta)
        return [part.mul_(factor) for part in field]

    def _total(self, values: Tensor, layout: Layout) -> Tensor:
        inside = layout.crop(values, layout.shape, sum(layout.strides))
        return self._sum(self.weight * inside.double())

    def exact_potential(self, u: Tensor) -> Tensor:
        return self._total(self._squared_length(self._differences(u)).sqrt(), self._layout(u))

    def potential(self, u: Tensor) -> Tensor:
        square, knee = self._squared_length(self._differences(u)), KNEE / self._theta
        length = square.clamp_min(knee * knee).sqrt()
        return self._total((length + square / length) / 2, self._layout(u))

    def gradient(self, u: Tensor) -> Tensor:
        return self._adjoint(self._limit(self._differences(u), KNEE / self._theta), self._layout(u))

    def virial(self, u: Tensor) -> Tensor:
        square, layout = self._squared_length(self._differences(u)), self._layout(u)
        terms = square.clamp_min((KNEE / self._theta).square()).rsqrt_().mul_(square)
        mean = self._mean(layout.crop(terms, layout.shape, sum(layout.strides)))
        return self.weight.view_as(mean) * mean

    def stiffness(self) -> Tensor:
        return self.weight.square() * max(1.0, sum([f * f for f in self.factors]) / 2)

    def reach(self, smoothing: float) -> float:
        """One iteration of `dual` gives `gradient` with its knee at this many times the weight."""
        return 4 * smoothing * sum([f * f for f in self.factors])

    def iterations(self, smoothing: float) -> int:
        """How many of `dual` the envelope's gradient needs."""
        # Differences are about 1 / weight, and one iteration is exact for those beyond its knee.
        # The others settle as 1 / iterations².
        return min(50, math.ceil(15 * math.sqrt(smoothing) * float(self.weight.max())))

    def dual(
        self, u: Tensor, smoothing: float, iterations: int, start: list[Tensor] | None = None
    ) -> tuple[Tensor, list[Tensor]]:
        """(u - prox(u)) / smoothing and its dual field, by accelerated projected gradient.

        The first comes straight from the field, because the difference cancels in float32.
        """
        reach = self.reach(smoothing)
        knee, layout = reach * self._theta, self._layout(u)
        field = ahead = start or self._limit(self._differences(u), knee)
        for k in range(0 if start else 1, iterations):
            climb = self._differences(torch.add(u, self._adjoint(ahead, layout), alpha=-smoothing))
            new = self._limit(
                [c.add_(p, alpha=reach) for c, p in zip(climb, ahead, strict=True)], knee
            )
            ahead = [p.lerp(q, 1 + k / (k + 3)) for p, q in zip(field, new, strict=True)]
            field = new
        return self._adjoint(field, layout), field

    def prox(self, u: Tensor, smoothing: float, iterations: int = 200) -> Tensor:
        """The z that minimises smoothing * g(z) + ‖z - u‖² / 2, for TV with no rounding."""
        return u - smoothing * self.dual(u, smoothing, iterations)[0]

    def envelope(self, smoothing: float) -> tuple[Callable[[Tensor], Tensor], float]:
        iterations = self.iterations(smoothing)
        return functools.partial(self._envelope_gradient, smoothing, iterations), 1 / smoothing

    def envelope_potential(self, u: Tensor, gradient: Tensor, smoothing: float) -> Tensor:
        distance = gradient.square().flatten(1).sum(1, dtype=torch.float64)
        return self.exact_potential(u - smoothing * gradient) + smoothing / 2 * distance

    def _envelope_gradient(self, smoothing: float, iterations: int, u: Tensor) -> Tensor:
        return self.dual(u, smoothing, iterations)[0]
