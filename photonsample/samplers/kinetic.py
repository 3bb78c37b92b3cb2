"""The default sampler."""

import math

import torch
from torch import Tensor

from ..space import means
from ..support import checks
from .base import Sampler, reflect

LARGEST_KICK = 5.0  # in units of the thermal velocity; a settled chain stays far below it
RETREAT = 0.6  # a pixel whose kick exceeds that has too long a step, and keeps this share of it
# Within a step of the wall, a photon's -log(rate) is too steep to resolve. Its full kick would
# throw the pixel out faster than it came, and widen its posterior by a quarter.
WALL_KICK, WALL_KICK_PER_STEP = 0.7, 0.8
WALL_REACH = 6.0  # no settled pixel is further from the wall than this over its push


class Kinetic(Sampler):
    """Reflected kinetic Langevin dynamics (BAOAB), with a step for each pixel.

    Second order, one gradient a step, and about 100 times fewer of them than the paper's
    samplers need. A pixel's step is `step` times the distance over which its potential changes
    by 1, learnt in the warm-up. `friction` is the rate at which velocity is renewed, per step:
    by default the prior's choice, 0.04 for TV.
    `gaussian=True` replaces the cheap noise of `samplers.noise` with Gaussian noise.
    """

    name = "kinetic"
    batches = True
    setup = 1
    stride = 5
    cap = 20_000
    burn_in = None
    velocity: Tensor
    size: Tensor
    renewal: Tensor  # the shares of old velocity and of noise
    curvature: Tensor
    push: Tensor

    def __init__(
        self, step: float = 0.2, friction: float | None = None, gaussian: bool = False
    ) -> None:
        self.step = checks.positive(step, "step")
        self.given_friction = checks.positive_or_none(friction, "friction")
        super().__init__(gaussian, step=self.step, friction=self.given_friction)

    def prepare(self) -> None:
        self.friction = self.given_friction or self.posterior.prior.friction
        for name in ("velocity", "size", "curvature", "push"):
            self.register_buffer(name, torch.zeros_like(self.u))
        self.register_buffer("renewal", self.u.new_empty(2))
        self.freeze()
        self._learn(1.0)
        self._resize()

    def kernel(self, noise: Tensor) -> None:
        u, velocity = self.u, self.velocity
        kick = self.posterior.gradient(u).mul_(self.size)
        least = torch.addcdiv(u.new_full((), -WALL_KICK), u, self.size, value=-WALL_KICK_PER_STEP)
        # A bright source can move onto a pixel that was dark when its step was learnt. Only a
        # kick toward the wall counts, because a photon's pull next to the wall is always steep.
        self.size.mul_(torch.where(kick > LARGEST_KICK, RETREAT, u.new_ones(())))
        velocity.sub_(kick.clamp_(-LARGEST_KICK, LARGEST_KICK).clamp_min_(least))
        # The noise is symmetric, so one reflection at the end stands for one after each half.
        u.addcmul_(self.size, velocity, value=0.5)
        velocity.mul_(self.renewal[0]).addcmul_(noise[0], self.renewal[1])
        u.addcmul_(self.size, velocity, value=0.5)
        reflect(u, velocity)

    def _learn(self, gain: float) -> None:
        curvature, gradient = self.posterior.data_curvature(self.u)
        # BAOAB is exact on a parabola, so curvature limits the step less than a kink or a wall
        # does, and less still once a pixel has enough photons to be Gaussian.
        photons = curvature * self.posterior.scale.span(self.u).square()
        curvature.mul_(0.08 + 0.42 / (1 + (photons / 20).square_()))
        # The average must not lag far behind a pixel that is brightening.
        self.curvature.lerp_(curvature, gain).clamp_min_(curvature.mul_(0.3))
        self.push.lerp_(gradient, gain)

    def _resize(self) -> None:
        # A steady push toward the wall confines a pixel that has no curvature at all. Far from
        # the wall it only means that the pixel has a long way to go.
        push = torch.minimum(self.push.clamp_min(0), WALL_REACH / self.u)
        stiffness = push.square_().add_(self.curvature)
        torch.mul(
            stiffness.add_(self.posterior.prior.stiffness()).rsqrt_(), self.step, out=self.size
        )

    def adapt(self, steps: int, total: int) -> int:
        # High friction at first burns off the energy of a poor start.
        self._set_friction(max(self.friction, 0.4 if steps < min(total / 3, 60) else 0))
        refresh = steps % (5 if steps <= 40 else 20) == 0
        if refresh:
            self._learn(gain := max(0.05, min(0.5, 40 / max(steps, 1))))
            spent = 1 + self.posterior.prior.measure(self.u, self.posterior.batched, gain)
        self._resize()
        return spent if refresh else 0

    def temperature(self) -> Tensor:
        return means(self.velocity.square(), self.posterior.likelihood.apart)

    def freeze(self) -> None:
        self._set_friction(self.friction)

    def _set_friction(self, friction: float) -> None:
        self.renewal[0] = math.exp(-friction)
        self.renewal[1] = math.sqrt(-math.expm1(-2 * friction))

    def summary(self) -> dict[str, float]:
        return {"smallest_step": float(self.size.min()), "largest_step": float(self.size.max())}
