"""Mirror Langevin dynamics."""

from torch import Tensor

from ..support import checks
from .base import Sampler

SHARE = 0.1  # the default step, over that at which the stiffest pixel's curvature is 1


class Mirror(Sampler):
    """Langevin steps on -1 / u, the mirror image under Burg's entropy, so u stays positive.

    From Klatzer, Melidonis, Pereyra and Zygalakis (arXiv 2503.16222). First order, one gradient a
    step. A pixel moves in proportion to its brightness, so dark ones are slow. `step` is δ, which
    has no units. By default the warm-up takes it from the curvature.
    """

    name = "mirror"
    setup = 2
    stride = 20
    cap = 100_000
    burn_in = None
    delta: Tensor

    def __init__(self, step: float | None = None) -> None:
        self.step = checks.positive_or_none(step, "step")
        super().__init__(True, step=self.step)

    def prepare(self) -> None:
        self.u.clamp_min_(1e-3 * self.posterior.start())
        self.register_buffer("delta", self.u.new_tensor(self.step or 0.01))
        self._tune(1.0)

    def _tune(self, gain: float) -> None:
        """From the gradient's change over a step's noise, relative to u."""
        if self.step is None:
            u, gradient = self.u, self.posterior.gradient
            change = (2 * self.delta).sqrt() * (u * 1e4).sin().sign()
            curvature = (u * (gradient(u * (1 + change)) - gradient(u))).abs().max()
            found = SHARE / (2 + curvature / (2 * self.delta).sqrt())
            self.delta.copy_(self.delta.log().lerp(found.log(), gain).exp())

    def kernel(self, noise: Tensor) -> None:
        pull = self.posterior.gradient(self.u).mul_(self.u).mul_(self.delta).add_(1)
        # A step past infinity is cut short, which only a step that is far too long needs.
        self.u.div_(pull.addcmul_(noise[0], (2 * self.delta).sqrt(), value=-1).clamp_min_(0.25))

    def adapt(self, steps: int, total: int) -> int:
        self._tune(0.3)
        return 0 if self.step else 2

    def summary(self) -> dict[str, float]:
        return {"step": float(self.delta)}
