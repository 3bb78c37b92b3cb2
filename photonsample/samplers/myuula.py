"""R-MYUULA."""

import math

import torch
from torch import Tensor

from ..support import checks
from .base import reflect
from .proximal import Force, Proximal


class MYUULA(Proximal):
    """Reflected underdamped dynamics, by the exponential Euler scheme. First order.

    `step` is δ, `friction` γ and `inverse_mass` u, by default 1 / (L_f + 1/λ). With the paper's
    values little velocity survives a step, and it is about as fast as R-MYULA.
    """

    name = "myuula"
    noises = 2
    velocity: Tensor

    def __init__(
        self,
        step: float = 2.0,
        smoothing: float | None = None,
        friction: float = 2.0,
        inverse_mass: float | None = None,
        gaussian: bool = False,
    ) -> None:
        self.friction = checks.positive(friction, "friction")
        self.given_mass = checks.positive_or_none(inverse_mass, "inverse_mass")
        step = checks.positive(step, "step")
        super().__init__(
            step, smoothing, gaussian, friction=self.friction, inverse_mass=self.given_mass
        )

    def prepare(self) -> None:
        super().prepare()
        self.register_buffer("velocity", torch.zeros_like(self.u))
        self.inverse_mass = mobility = self.given_mass or 1 / self.lipschitz
        gamma, time = self.friction, self.friction * self.step
        lost = -math.expm1(-time)  # 1 - E
        self.keep, self.coast = 1 - lost, lost / gamma
        self.pull_v, self.pull_x = mobility * lost / gamma, mobility * (time - lost) / gamma**2
        var_v, covariance = mobility * lost * (2 - lost), mobility * lost**2 / gamma
        var_x = mobility * (2 * time - 2 * lost - lost**2) / gamma**2
        self.noise_v, self.noise_shared = math.sqrt(var_v), covariance / math.sqrt(var_v)
        self.noise_x = math.sqrt(max(var_x - self.noise_shared**2, 0))
        self.warn_if_biased(self.pull_x)

    def move(self, force: Force, noise: Tensor) -> None:
        u, velocity, gradient = self.u, self.velocity, force(self.u)
        shared, own = noise[0], noise[1]
        u.add_(velocity, alpha=self.coast).sub_(gradient, alpha=self.pull_x)
        u.add_(shared, alpha=self.noise_shared).add_(own, alpha=self.noise_x)
        velocity.mul_(self.keep).sub_(gradient, alpha=self.pull_v).add_(shared, alpha=self.noise_v)
        reflect(u, velocity)

    def summary(self) -> dict[str, float]:
        return super().summary() | {"inverse_mass": self.inverse_mass}
