"""The warm-up: deciding when a chain has settled."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from ...run.ranks import Ranks
from ...samplers import Sampler
from ...support.archive import Stateful
from . import weight
from .plan import Plan

PLAIN_WINDOW = 150  # steps


class Warmup(Stateful):
    """Runs in windows, until two in a row agree or `limit` steps have passed.

    `search` estimates the prior's weight meanwhile, if the plan asks for that.
    """

    saved = ("begun", "energy", "limit", "search")

    def __init__(self, chain: Sampler, plan: Plan, ranks: Ranks, steps: int) -> None:
        """`steps` is the most that the whole run can take."""
        self.chain, self.ranks = chain, ranks
        limits = {"weight": steps, "score": steps - plan.scoring}
        self.limit = max(1, int(limits.get(plan.goal, steps * (chain.burn_in or 0.5))))
        rough = plan.goal == "score"  # a score hardly changes with the weight
        self.limit = min(self.limit, chain.settling or self.limit)
        self.fixed = bool(chain.burn_in or chain.settling)
        if self.fixed:
            self.window = self.limit / 2
        elif plan.estimate:
            self.window = min(weight.WINDOW * (2 / 3 if rough else 1), self.limit / 2)
        else:
            self.window = min(PLAIN_WINDOW, steps / 16)
        tolerance = weight.DRIFT * (5 if rough else 1)
        self.search = (
            weight.WeightSearch(chain, ranks, self.window, tolerance) if plan.estimate else None
        )
        self.begun = 0
        self.energy: Any = None

    def end_at(self, step: int) -> None:
        """Bring the limit forward."""
        self.limit = step

    def window_ends(self, step: int) -> bool:
        """Whether it is time for `is_over`."""
        return step - self.begun >= self.window or step >= self.limit

    def is_over(self, step: int, x: Tensor) -> bool:
        """Close a window. x is the chains' image."""
        likelihood = self.chain.posterior.likelihood
        pixels = math.prod(likelihood.shape[likelihood.apart :])
        energies = self.ranks.mean(likelihood.potentials(x).mean(0)) / pixels
        energy, noise = np.array(energies.tolist()), pixels**-0.5
        calm = self.energy is not None and abs(energy - self.energy).max() < 0.02 + 3 * noise
        calm &= float(self.ranks.mean(self.chain.temperature()).max()) < 1 + weight.HEAT + 5 * noise
        if self.search:
            self.search.close_window(first=self.energy is None)
            calm &= np.all(self.search.settled)
        self.energy, self.begun = energy.tolist(), step
        over = step >= self.limit or bool(calm and not self.fixed)
        if over and self.search:
            self.search.finish()
        return over
