"""R-SKROCK."""

import math

import torch
from numpy.polynomial import Chebyshev
from torch import Tensor

from ..support import checks
from .base import Kernel
from .proximal import Force, Proximal


class SKROCK(Proximal):
    """The reflected Runge-Kutta-Chebyshev scheme: the fastest of the paper's samplers.

    First order. `stages` (s) gradients buy a step about 2 s² times R-MYULA's. `damping` is η,
    and `step` is δ, by default the limit of stability.
    """

    name = "skrock"
    stride = 5
    coefficients: Tensor

    def __init__(
        self,
        step: float | None = None,
        smoothing: float | None = None,
        stages: int = 10,
        damping: float = 0.05,
    ) -> None:
        self.cost = checks.integer(stages, "stages", 2)
        self.damping = checks.positive(damping, "damping")
        if self.damping >= 1:
            raise ValueError(f"damping must be below 1, not {damping}. The paper uses 0.05.")
        super().__init__(step, smoothing, True, stages=self.cost, damping=self.damping)

    def largest_step(self) -> float:
        return ((self.cost - 0.5) ** 2 * (2 - 4 / 3 * self.damping) - 1.5) / self.lipschitz

    def prepare(self) -> None:
        super().prepare()
        self.warn_if_biased(self.step)
        stages, spread = self.cost, math.sqrt(2 * self.step)
        w0 = 1 + self.damping / stages**2
        t = [float(Chebyshev.basis(j)(w0)) for j in range(stages + 1)]
        w1 = t[stages] / float(Chebyshev.basis(stages).deriv()(w0))
        self.probe, self.kick = spread * stages * w1 / 2, spread * stages * w1 / w0
        # Each row is (μ δ, ν). The first stage fits the pattern of the others with ν = 0.
        rows = [(self.step * w1 / w0, 0.0)]
        ratios = [2 * t[j - 1] / t[j] for j in range(2, stages + 1)]
        rows += [(self.step * w1 * ratio, w0 * ratio) for ratio in ratios]
        self.register_buffer("coefficients", self.u.new_tensor(rows))

    def advance_with(self, kernel: Kernel, noise: Tensor) -> None:
        first, *others = self.coefficients.unbind()
        # The probe is reflected too, or its rate could be negative.
        probe = torch.add(self.u, noise[0], alpha=self.probe).abs_()
        older, newer = (
            self.u,
            kernel(probe, torch.add(self.u, noise[0], alpha=self.kick), first),
        )
        for row in others:
            older, newer = newer, kernel(newer, older, row)
        self.u.copy_(newer)

    def move(self, force: Force, at: Tensor, older: Tensor, row: Tensor) -> Tensor:
        # ν at + (1 - ν) older, written so that round-off cannot make a still image drift.
        return force(at).mul_(-row[0]).addcmul_(at - older, row[1]).add_(older).abs_()
