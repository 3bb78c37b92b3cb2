"""Estimating the prior's weight while a chain warms up."""

import math
from typing import Any

import torch
from torch import Tensor

from ...backends import Backend
from ...likelihoods import rough
from ...run.ranks import Ranks
from ...samplers import Sampler
from ...support.archive import Stateful

GAIN = 0.2  # on log(weight), per step
RANGE = math.log(1000)  # how far the weight may move from its first guess
WINDOW = 300  # steps
DRIFT = 0.035  # a weight has settled once its log moves less than this in a WINDOW
HEAT = 0.1  # a chain that is further than this from a temperature of 1 has not settled
DIM = 0.25  # photons a pixel
THAW = 40  # steps; a smooth start has no roughness yet, which says nothing about the weight


class WeightSearch(Stateful):
    """Follows the marginal likelihood's gradient, by stochastic approximation.

    From Vidal, De Bortoli, Pereyra and Durmus (2020). It ends at its mean over the last window.
    """

    saved = ("steps", "blocks", "log_sum", "log_weight", "drift", "settled")

    def __init__(self, chain: Sampler, ranks: Ranks, window: float, tolerance: float) -> None:
        self.chain, self.ranks, self.window, self.tolerance = chain, ranks, window, tolerance
        likelihood, weight = chain.posterior.likelihood, chain.posterior.prior.weight
        self.shape = likelihood.shape[: likelihood.apart] if weight.ndim else ()
        self.noise = (chain.u[0].numel() / weight.numel()) ** -0.5
        self.guess = self._weight.double().log()
        self.log_weight = self.guess.tolist()
        # On the linear scale, the paper's, a weight a little below the maximum gives the better
        # image. So there the heat is only allowed for in dim light, where the weight would sink.
        self.allowance = torch.ones_like(self._weight)
        if chain.posterior.prior.scale == "linear":
            photons = map(rough.brightness, likelihood.images() if self.shape else [likelihood])
            self.allowance = weight.new_tensor([1 / (1 + (n / DIM) ** 4) for n in photons])
        self.allowance = self.allowance.view(self.shape)
        self.steps, self.blocks = 0, 0
        self.log_sum = torch.zeros_like(self.guess)
        self.drift: Any = 0.0
        self.settled: Any = False

    @property
    def _weight(self) -> Tensor:
        return self.chain.posterior.prior.weight.view(self.shape)

    def update(self, steps: int, backend: Backend) -> None:
        """Move the weight, after a block of `steps` steps."""
        self.steps += steps
        self.blocks += 1
        log = self._weight.log()
        if self.steps > min(THAW, self.window / 5):
            # For exact samples the temperature is 1. The step heats the chain by a percent or two,
            # and the virial with it, which in dim light is more than the data has to say.
            heat = self.chain.temperature() - 1
            heat = (heat if self.shape else heat.mean()).clamp(-HEAT, HEAT)
            slope = self.ranks.mean(1 + self.allowance * heat - backend.virial())
            # Weak data fits an infinite weight nearly as well as the best one, with error bars
            # that are far too narrow. So a rise above the first guess has to beat the noise.
            slope = (slope - self.noise * (log - self.guess.to(log)).clamp_min(0)).clamp(-0.3, 0.3)
            # On a small image the slope is noisy, and a full gain would send the weight astray.
            gain = min(GAIN * steps, 0.8) * min(1.0, 1 / (128 * self.noise))
            ends = ((self.guess + end).to(log) for end in (-RANGE, RANGE))
            log = (log + gain * slope).clamp(*ends)
            self._weight.copy_(log.exp())
        self.log_sum += log

    def close_window(self, first: bool) -> None:
        """Compare the window's mean with that of the one before."""
        log = self.log_sum / self.blocks
        drift = (log - log.new_tensor(self.log_weight)) * WINDOW / self.window
        steady = drift.abs() < self.tolerance + 3 * self.noise
        if self.shape:  # by chance, some image of a large batch would always seem to drift
            steady |= steady.new_tensor(self.settled) & (
                drift.abs() < 2 * self.tolerance + 6 * self.noise
            )
        settled = steady & ((log - self.guess).abs() < RANGE - 0.1) & (not first)
        self.drift, self.settled, self.log_weight = (x.tolist() for x in (drift, settled, log))
        self.blocks = 0
        self.log_sum.zero_()

    def finish(self) -> None:
        """Set the prior's weight to the estimate."""
        self._weight.copy_(self.log_sum.new_tensor(self.log_weight).exp())
