"""Estimating the prior's weight while a chain warms up."""

import math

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
        self.noise = chain.u[0].numel() ** -0.5
        self.log_weight = self.guess = math.log(float(self._weight))
        # On the linear scale, the paper's, a weight a little below the maximum gives the better
        # image. So there the heat is only allowed for in dim light, where the weight would sink.
        self.allowance = 1.0
        if chain.posterior.prior.scale == "linear":
            self.allowance /= 1 + (rough.brightness(chain.posterior.likelihood) / DIM) ** 4
        self.steps, self.blocks = 0, 0
        self.log_sum = chain.u.new_zeros((), dtype=torch.float64)
        self.drift, self.settled = 0.0, False

    @property
    def _weight(self) -> Tensor:
        return self.chain.posterior.prior.weight

    def update(self, steps: int, backend: Backend) -> None:
        """Move the weight, after a block of `steps` steps."""
        self.steps += steps
        self.blocks += 1
        log = self._weight.log()
        if self.steps > min(THAW, self.window / 5):
            # For exact samples the temperature is 1. The step heats the chain by a percent or two,
            # and the virial with it, which in dim light is more than the data has to say.
            heat = (self.chain.temperature() - 1).clamp(-HEAT, HEAT)
            slope = self.ranks.mean(1 + self.allowance * heat - backend.virial())
            # Weak data fits an infinite weight nearly as well as the best one, with error bars
            # that are far too narrow. So a rise above the first guess has to beat the noise.
            slope = (slope - self.noise * (log - self.guess).clamp_min(0)).clamp(-0.3, 0.3)
            # On a small image the slope is noisy, and a full gain would send the weight astray.
            gain = min(GAIN * steps, 0.8) * min(1.0, 1 / (128 * self.noise))
            log = (log + gain * slope).clamp(self.guess - RANGE, self.guess + RANGE)
            self._weight.copy_(log.exp())
        self.log_sum += log

    def close_window(self, first: bool) -> None:
        """Compare the window's mean with that of the one before."""
        log = float(self.log_sum) / self.blocks
        self.drift = (log - self.log_weight) * WINDOW / self.window
        steady = abs(self.drift) < self.tolerance + 3 * self.noise
        self.settled = not first and steady and abs(log - self.guess) < RANGE - 0.1
        self.log_weight, self.blocks = log, 0
        self.log_sum.zero_()

    def finish(self) -> None:
        """Set the prior's weight to the estimate."""
        self._weight.fill_(math.exp(self.log_weight))
