"""The sampler for a decoder's codes."""

import torch
from torch import Tensor

from ..priors.latent import Latent
from ..support import modes
from .base import Sampler

TRIES = 32  # codes from the prior, of which each chain starts at the best
TARGET = 0.8  # the share of paths that are accepted


class Hamiltonian(Sampler):
    """Hamiltonian Monte Carlo with a Metropolis test, and so with no bias.

    The warm-up learns a scale for each code from its gradients, and then the step. A chain can stay
    in one of several modes, which several `chains` show as a high R-hat.
    """

    name = "hamiltonian"
    takes = ("decoder",)
    saved = ("begun",)
    cost, setup, stride, cap, burn_in, settling = 8, 1, 1, 20_000, None, 150
    traceable = False
    codes: Tensor
    energy: Tensor
    force: Tensor
    precision: Tensor  # the mean squared force on each code
    size: Tensor  # of a step, for each chain
    chance: Tensor  # of accepting the last path

    def prepare(self) -> None:
        prior = self.posterior.prior
        assert isinstance(prior, Latent)
        self.decode, self.begun, count = prior.decode, False, len(self.u)
        for name in ("codes", "force", "precision"):
            self.register_buffer(name, self.u.new_zeros(count, *prior.codes))
        self.register_buffer("energy", self.u.new_zeros(count, dtype=torch.float64))
        self.register_buffer("size", self.u.new_full((count, *[1] * len(prior.codes)), 0.1))
        self.register_buffer("chance", torch.ones_like(self.size))

    def _evaluate(self, codes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The potential, minus its gradient, and the images."""
        with modes.differentiating():
            images = self.decode(leaf := codes.detach().requires_grad_())
        energy, slope = self.posterior.likelihood.potential_and_gradient(images.detach())
        force = -torch.autograd.grad(images, leaf, slope)[0] - codes
        return energy + _squares(codes) / 2, force, images.detach().clamp_min(0)

    def _begin(self, generator: torch.Generator) -> None:
        self.energy.fill_(torch.inf)
        for _ in range(TRIES):
            codes = torch.empty_like(self.codes).normal_(generator=generator)
            energy = self.posterior.likelihood.potential(self.decode(codes)) + _squares(codes) / 2
            _take(energy < self.energy, (self.codes, codes), (self.energy, energy))
        for buffer, values in zip(
            (self.energy, self.force, self.u), self._evaluate(self.codes), strict=True
        ):
            buffer.copy_(values)
        self.precision.copy_(self.force.square().mean() + 1)
        self.begun = True

    def take_step(self, generator: torch.Generator) -> None:
        if not self.begun:
            self._begin(generator)
        speed = torch.empty_like(self.codes).normal_(generator=generator)
        length, luck = self.size.new_empty(2, *self.size.shape).uniform_(generator=generator)
        step = self.size * (0.3 + 0.9 * length) * self.precision.rsqrt()
        codes, force, before = self.codes, self.force, self.energy + _squares(speed) / 2
        for _ in range(self.cost):
            speed = speed + step / 2 * force
            energy, force, images = self._evaluate(codes := codes + step * speed)
            speed = speed + step / 2 * force
        odds = (before - energy - _squares(speed) / 2).clamp_max(0).exp().nan_to_num()
        self.chance.copy_(odds.view_as(self.chance))
        state = self.codes, self.energy, self.force, self.u
        _take(
            (luck < self.chance).flatten(), *zip(state, (codes, energy, force, images), strict=True)
        )

    def adapt(self, steps: int, total: int) -> int:
        early = steps < 0.7 * total
        if early:
            self.precision.lerp_(
                self.force.square(), 0.2 if steps < 0.3 * total else 0.04
            ).clamp_min_(1)
        self.size.mul_(((self.chance - TARGET) * (0.8 if early else 0.2)).exp()).clamp_max_(1)
        return 0

    def virial(self) -> Tensor:
        return self.u.new_zeros(())  # a decoder's image cannot run away

    def summary(self) -> dict[str, float]:
        return {"step": float(self.size.mean())}


def _squares(codes: Tensor) -> Tensor:
    return codes.square().flatten(1).sum(1, dtype=torch.float64)


def _take(chosen: Tensor, *pairs: tuple[Tensor, Tensor]) -> None:
    """Give each buffer its new values in the chains that are chosen."""
    for buffer, values in pairs:
        buffer.copy_(values.where(chosen.view(-1, *[1] * (buffer.ndim - 1)), buffer))
