"""The learned prior's sampler for any likelihood and operator."""

import math

import torch

from ..priors import turns
from ..priors.learned.belief import Spread
from .conditioning import Conditioning
from .denoising import Denoising

# These were set on training scenes. docs/method.md has the reasons.
PHOTONS = 2.0  # a pixel in the simulated counts, when the data has one
WIDENING = (6.0, 5.0, 2.0, 1.0, 1.0)  # of our own networks' variance, from fine to coarse
CYCLE = (0.25, 0.5, 1.0, 2.0)  # factors on the exposure; dim counts let a stuck feature go


class Split(Denoising):
    """Splits the work between the network and the data, through simulated counts.

    A step draws counts n ~ Poisson(exposure × centre). The network says what they imply: a mean
    and a covariance. The new centre is that belief, updated by the real data. A sample is the same
    update, of a random image from the belief by data with fresh noise added.
    """

    name = "split"

    def prepare(self) -> None:
        super().prepare()
        likelihood = self.posterior.likelihood
        # More photons lean on the network's small errors, and mix slowly. Fewer leave more to the
        # Gaussian update, which knows nothing of edges and lines.
        brightness = max(likelihood.brightness(), 1e-3)
        photons = max(PHOTONS * brightness**0.5, brightness / 50)
        self.exposure = self.prior.exposure or photons / likelihood.level
        self.widening = WIDENING if self.prior.is_ours else (1.0,)
        self.even = (
            3 * brightness / likelihood.level
        )  # where belief and data weigh alike

    def renew(self, generator: torch.Generator) -> None:
        likelihood = self.posterior.likelihood
        exposure = self.exposure * CYCLE[self.steps // 2 % len(CYCLE)]
        iterations = min(3 + math.ceil(math.sqrt(self.even / exposure)), 20)
        counts = torch.poisson((exposure * self.centre).nan_to_num_(0, 0), generator)
        belief = self.prior.believe(counts, turns.scrambled(self.steps))
        spread = Spread(belief, self.widening)
        update = Conditioning(likelihood, belief.mean / exposure, spread)
        self.centre.copy_(update.solve(iterations))
        if self.steps < self.settling / 2:  # no one looks at these samples
            self.u.copy_(self.twin.copy_(self.centre))
            return
        field = spread.draw(generator)
        noise = likelihood.counts.new_empty(len(counts), *likelihood.counts.shape)
        noise.normal_(generator=generator)
        self.within.zero_()
        for sign, sample in ((1, self.u), (-1, self.twin)):
            sample.copy_(update.perturbed(sign * field, sign * noise).solve(iterations))
            self.within.add_((sample - self.centre).square_(), alpha=0.5)

    def summary(self) -> dict[str, float]:
        return {"exposure": self.exposure}
