"""R-MYULA."""

import math

from torch import Tensor

from ..support import checks
from .proximal import Force, Proximal


class MYULA(Proximal):
    """The reflected Euler scheme: first order, one gradient a step, and slow. A baseline.

    `step` is δ, by default 1 / (L_f + 1/λ). `boundary` is "reflection" (weak order 1),
    "projection" (order 1/2) or "penalty", which lets pixels go negative and pushes them back
    with a force of |x| / `penalty`. That is the paper's ε, by default twice the step.
    """

    name = "myula"

    def __init__(
        self,
        step: float | None = None,
        smoothing: float | None = None,
        boundary: str = "reflection",
        penalty: float | None = None,
        gaussian: bool = False,
    ) -> None:
        self.boundary = checks.one_of(boundary, "boundary", ("reflection", "projection", "penalty"))
        self.penalty = checks.positive_or_none(penalty, "penalty")
        if penalty is not None and boundary != "penalty":
            raise ValueError('penalty has no effect unless boundary="penalty".')
        super().__init__(step, smoothing, gaussian, boundary=boundary, penalty=self.penalty)

    def prepare(self) -> None:
        super().prepare()
        self.warn_if_biased(self.step)

    def move(self, force: Force, noise: Tensor) -> None:
        u, gradient = self.u, force(self.u)
        if self.boundary == "penalty":
            gradient.add_(u.clamp_max(0), alpha=1 / (self.penalty or 2 * self.step))
        u.sub_(gradient, alpha=self.step).add_(noise[0], alpha=math.sqrt(2 * self.step))
        if self.boundary == "reflection":
            u.abs_()
        elif self.boundary == "projection":
            u.clamp_min_(0)
