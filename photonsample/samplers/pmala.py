"""R-PMALA."""

import torch
from torch import Tensor

from ..posterior import Posterior
from ..priors import Prior
from ..support.fastmath import expm1
from .base import Kernel
from .proximal import Proximal

TARGET = 0.57


class PMALA(Proximal):
    """R-MYULA's move with a Metropolis test: no bias, and the slowest. Use it as a check.

    It targets the posterior itself, or with `smoothed=True` the one that R-MYULA aims at. Unless
    `step` is given, the warm-up tunes it toward 57% acceptance, never above 1 / (L_f + 1/λ).
    """

    name = "pmala"
    setup = 1
    energy: Tensor
    force: Tensor
    delta: Tensor
    tally: Tensor

    def __init__(
        self, step: float | None = None, smoothing: float | None = None, smoothed: bool = False
    ) -> None:
        self.smoothed = bool(smoothed)
        super().__init__(step, smoothing, True, smoothed=self.smoothed)

    def check(self, posterior: Posterior) -> None:
        super().check(posterior)
        if type(posterior.prior).potential is Prior.potential:
            raise ValueError(
                f"pmala needs a potential for its Metropolis test, and the prior "
                f'{posterior.prior.name} has none. Use sampler="kinetic" or "skrock".'
            )

    def prepare(self) -> None:
        super().prepare()
        energy, force = self._evaluate(self.u)
        self.register_buffer("energy", energy)
        self.register_buffer("force", force)
        self.register_buffer("delta", self.u.new_tensor(self.step))
        self.register_buffer("tally", self.energy.new_zeros(2))  # share accepted, and steps

    def _evaluate(self, u: Tensor) -> tuple[Tensor, Tensor]:
        posterior, pull = self.posterior, self.envelope(u)
        x = posterior.image(u)
        energy, gradient = posterior.likelihood.potential_and_gradient(x)
        if self.smoothed:
            energy = energy + posterior.prior.envelope_potential(u, pull, self.smoothing)
        else:
            energy = energy + posterior.prior.exact_potential(u)
        return energy, posterior.scale.chain(gradient, u, x).add_(pull)

    def noise(self, generator: torch.Generator) -> Tensor:
        """Each chain's Gaussian noise in a row, and then its uniform number."""
        noise = self.u.new_empty(len(self.u), self.u[0].numel() + 1).normal_(generator=generator)
        noise[:, -1].uniform_(generator=generator)
        return noise

    def advance_with(self, kernel: Kernel, noise: Tensor) -> None:
        kernel(noise, (2 * self.delta).sqrt())  # compiled, the root would be taken per pixel

    def kernel(self, noise: Tensor, spread: Tensor) -> None:
        u, delta = self.u, self.delta
        centre = (u - delta * self.force).abs_()
        new = (centre + spread * noise[:, :-1].reshape(u.shape)).abs_()
        energy, force = self._evaluate(new)
        back = (new - delta * force).abs_()
        # The proposal is a folded normal: N(new; centre) (1 + exp(-new centre / δ)).
        folds = [1 + 1 / (1 + expm1(a * b * (1 / delta))) for a, b in ((u, back), (new, centre))]
        squares = (new - centre).square() - (u - back).square()
        proposal = squares * (0.25 / delta) + (folds[0] / folds[1]).log()
        odds = self.energy - energy + proposal.flatten(1).sum(1, dtype=torch.float64)
        accept = noise[:, -1].log() < odds
        self.energy.copy_(energy.where(accept, self.energy))
        self.tally.add_(torch.stack([accept.double().mean(), odds.new_ones(())]))
        accept = accept.view(-1, *[1] * (u.ndim - 1))
        self.force.copy_(force.where(accept, self.force))
        u.copy_(new.where(accept, u))

    def adapt(self, steps: int, total: int) -> int:
        if self.given_step is None:
            miss = (self.tally[0] - TARGET * self.tally[1]) / self.tally[1].clamp_min(20)
            gain = 2.0 if steps < total / 2 else 0.5
            self.delta.mul_((gain * miss).exp()).clamp_max_(self.step)
        self.tally.zero_()
        return 0

    def freeze(self) -> None:
        self.tally.zero_()

    def summary(self) -> dict[str, float]:
        acceptance = float(self.tally[0] / self.tally[1].clamp_min(1))
        return super().summary() | {"step": float(self.delta), "acceptance": acceptance}
