"""The warm-up: estimating the prior's weight, and deciding when the chain has settled."""

import math

import torch
from torch import Tensor

from ..archive import Stateful
from ..samplers import Sampler
from .plan import Plan
from .ranks import Ranks

GAIN = 0.2  # on log(weight), per step
RANGE = math.log(1000)  # how far the weight may move from its first guess
HEAT = 0.1  # a chain that is further than this from a temperature of 1 has not settled
THAW = 40  # steps
WEIGHT_WINDOW = 300  # steps
PLAIN_WINDOW = 150
DRIFT = 0.035  # a weight has settled once its log moves less than this in a WEIGHT_WINDOW


class Warmup(Stateful):
    """Runs in windows, until two in a row agree or `limit` steps have passed.

    The weight follows the marginal likelihood's gradient by stochastic approximation (Vidal,
    De Bortoli, Pereyra and Durmus 2020), and ends at its mean over the last window.
    """

    saved: tuple[str, ...] = ("begun", "blocks", "log_sum", "energy", "log_weight", "drift")
    saved += ("settled", "limit", "steps")

    def __init__(self, chain: Sampler, plan: Plan, ranks: Ranks, steps: int) -> None:
        """`steps` is the most that the whole run can take."""
        self.chain, self.ranks, self.estimate = chain, ranks, plan.estimate
        limits = {"weight": steps, "score": steps - plan.scoring}
        self.limit = max(1, int(limits.get(plan.goal, steps * (chain.burn_in or 0.5))))
        if chain.burn_in:
            self.window = self.limit / 2
        elif plan.estimate:
            self.window = min(
                WEIGHT_WINDOW * (2 / 3 if plan.goal == "score" else 1), self.limit / 2
            )
        else:
            self.window = min(PLAIN_WINDOW, steps / 16)
        # A score hardly changes with the weight, so a rough one will do.
        self.tolerance = DRIFT * (5 if plan.goal == "score" else 1)
        self.noise = chain.u[0].numel() ** -0.5
        self.guess = math.log(float(chain.posterior.prior.weight))
        self.steps, self.begun, self.blocks = 0, 0, 0
        self.log_sum = chain.u.new_zeros((), dtype=torch.float64)
        self.energy: float | None = None
        self.log_weight = self.guess
        self.drift, self.settled = 0.0, not plan.estimate

    def update(self, steps: int) -> None:
        """Move the weight, after a block of `steps` steps."""
        self.steps += steps
        self.blocks += 1
        if not self.estimate:
            return
        weight = self.chain.posterior.prior.weight
        log = weight.log()
        # A smooth start has no roughness yet, which says nothing about the weight.
        if self.steps > min(THAW, self.window / 5):
            # For exact samples the temperature is 1. The step heats the chain by a percent or two,
            # and the virial with it, which in dim light is more than the data has to say.
            temperature = self.chain.temperature().clamp(1 - HEAT, 1 + HEAT)
            slope = self.ranks.mean(temperature - self.chain.virial())
            # Weak data fits an infinite weight nearly as well as the best one, with error bars
            # that are far too narrow. So a rise above the first guess has to beat the noise.
            slope = (slope - self.noise * (log - self.guess).clamp_min(0)).clamp(-0.3, 0.3)
            # On a small image the slope is noisy, and a full gain would send the weight astray.
            gain = min(GAIN * steps, 0.8) * min(1.0, 1 / (128 * self.noise))
            log = (log + gain * slope).clamp(self.guess - RANGE, self.guess + RANGE)
            weight.copy_(log.exp())
        self.log_sum += log

    def end_at(self, step: int) -> None:
        """Bring the limit forward."""
        self.limit = step

    def window_ends(self, step: int) -> bool:
        """Whether it is time for `is_over`."""
        return step - self.begun >= self.window or step >= self.limit

    def is_over(self, step: int, x: Tensor) -> bool:
        """Close a window. x is the chains' image."""
        posterior = self.chain.posterior
        energy = float(self.ranks.mean(posterior.likelihood.potential(x).mean())) / x[0].numel()
        calm = self.energy is not None and abs(energy - self.energy) < 0.02 + 3 * self.noise
        calm &= float(self.ranks.mean(self.chain.temperature())) < 1 + HEAT + 5 * self.noise
        if self.estimate:
            log = float(self.log_sum) / self.blocks
            self.drift = (log - self.log_weight) * WEIGHT_WINDOW / self.window
            steady = (
                abs(self.drift) < self.tolerance + 3 * self.noise
                and abs(log - self.guess) < RANGE - 0.1
            )
            self.settled, self.log_weight = self.energy is not None and steady, log
        self.energy, self.begun, self.blocks = energy, step, 0
        self.log_sum.zero_()
        over = step >= self.limit or (calm and self.settled and not self.chain.burn_in)
        if over and self.estimate:
            posterior.prior.weight.fill_(math.exp(self.log_weight))
        return over
