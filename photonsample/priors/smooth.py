"""Total variation's smooth relative, for filaments, galaxies and other soft shapes."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..likelihoods import Likelihood
from ..operators.boundary import extend
from .variation import KNEE, Variation

BENDING = 1.5  # in pixels: how much a second difference counts beside a first


class SmoothTV(Variation):
    """g(u) = weight * sum of √(W(|∇u|² + (1.5 Δu)²)), where W averages over three pixels a side.

    Under TV on a root or log scale, flux costs less in a point than along a line, so lines break
    into beads. The Laplacian Δ makes a point dear, and W lets neighbours share the cost of an edge.
    The arguments are those of `TV`, and `scale` may also be "fourth-root".
    """

    def __init__(
        self,
        weight: float | None = None,
        scale: str = "fourth-root",
        spacing: Sequence[float] | None = None,
    ) -> None:
        super().__init__(weight, scale, spacing)

    @property
    def name(self) -> str:
        return "smooth-tv" if self.scale == "fourth-root" else f"smooth-{self.scale}-tv"

    def _sharpest(self) -> float:
        """The largest eigenvalue of ∇ᵀ∇ + (1.5 Δ)²."""
        first = 4 * sum([f * f for f in self.factors])
        return first + (BENDING * first) ** 2

    def prepare(self, likelihood: Likelihood) -> None:
        super().prepare(likelihood)
        if self.given_weight is None:
            self.weight = self.weight * 7 / self._sharpest() ** 0.5

    def _axes(self) -> list[tuple[int, float]]:
        """Each axis, and the square of the factor on its differences."""
        return [(axis, f * f) for axis, f in enumerate(self.factors, -len(self.factors))]

    def _steps(self, u: Tensor) -> list[Tensor]:
        return [_step(u, axis) for axis, _ in self._axes()]

    def _gather(self, steps: list[Tensor]) -> Tensor:
        """∇ᵀ of a field of steps. Of an image's own steps, this is minus its Laplacian."""
        total = torch.zeros_like(steps[0])
        for step, (axis, square) in zip(steps, self._axes(), strict=True):
            total.sub_(_balance(step, axis), alpha=square)
        return total

    def _pool(self, x: Tensor) -> Tensor:
        for axis, square in self._axes():
            x = torch.add(x, _balance(_step(x, axis), axis), alpha=square / 4)
        return x

    def _roughness(self, steps: list[Tensor], bend: Tensor) -> Tensor:
        """The square of each pixel's term of g, before its kink is rounded."""
        total = (BENDING * bend).square()
        for step, (_, square) in zip(steps, self._axes(), strict=True):
            total.addcmul_(step, step, value=square)
        return self._pool(total) * self.weight.square()

    def _squares(self, u: Tensor) -> Tensor:
        steps = self._steps(u)
        return self._roughness(steps, self._gather(steps))

    def potential(self, u: Tensor) -> Tensor:
        terms = (self._squares(u) + KNEE**2).sqrt()
        return self._sum(terms)

    def virial(self, u: Tensor) -> Tensor:
        squares = self._squares(u)
        return self._mean((squares + KNEE**2).rsqrt_().mul_(squares))

    def gradient(self, u: Tensor) -> Tensor:
        steps = self._steps(u)
        bend = self._gather(steps)
        pull = self._pool(self._roughness(steps, bend).add_(KNEE**2).rsqrt_())
        bent = self._steps(bend.mul_(pull).mul_(BENDING**2))
        field = [part.addcmul_(step, pull) for part, step in zip(bent, steps, strict=True)]
        return self._gather(field).mul_(self.weight.square())

    def stiffness(self) -> Tensor:
        # With no kink to resolve, only the stability of the sharpest pattern limits the step.
        return self.weight.square() * max(self._sharpest() / 20, 4.0)

    def envelope(self, smoothing: float) -> tuple[Callable[[Tensor], Tensor], float]:
        return self.gradient, float(self.weight.max()) ** 2 * self._sharpest() / KNEE


def _step(x: Tensor, axis: int) -> Tensor:
    """Forward differences, which are zero past the last pixel."""
    return extend(x, axis, 0, 1, "reflect").diff(dim=axis)


def _balance(step: Tensor, axis: int) -> Tensor:
    """Minus the transpose of `_step`."""
    return extend(step, axis, 1, 0, "zero").diff(dim=axis)
