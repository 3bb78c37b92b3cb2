"""The learned prior's sampler for any likelihood and operator."""

import math

import torch

from ..likelihoods.windows import missing_rate
from ..priors import turns
from ..priors.learned.belief import Spread
from .conditioning import Conditioning
from .denoising import Denoising

# These were set on training scenes. docs/method.md has the reasons.
PHOTONS = 2.0  # a pixel in the simulated counts, for an even scene whose data has one
SEEDING = (4, 10)  # steps of the warm-up
CYCLE = (0.25, 0.5, 1.0, 2.0)  # factors on the exposure; dim counts let a stuck feature go
WIDENING = (6.0, 5.0, 2.0, 1.0, 1.0)  # of our own networks' variance, from fine to coarse
BROAD = 3.0  # more widening on every scale, for data whose noise is all from elsewhere
DOUBT = 0.01  # of the counts' own variance is added to that, where the scene is dark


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
        brightness = max(likelihood.brightness(), 1e-3)
        self.data_exposure = brightness / likelihood.level
        # More photons lean on the network's small errors, and mix slowly where the scene is
        # brightest. Fewer leave more to the Gaussian update, which knows nothing of edges or lines.
        photons = max(PHOTONS * brightness**0.5, brightness / 50) / likelihood.contrast() ** 0.5
        photons *= self.purity**0.5
        # Where other noise hides the photons, the data corrects broad errors only slowly.
        self.widening = tuple(max(w, 1 + BROAD * (1 - self.purity)) for w in WIDENING)
        self.exposure = self.prior.exposure or photons / likelihood.level

    def renew(self, generator: torch.Generator) -> None:
        likelihood, ours = self.posterior.likelihood, self.prior.is_ours
        exposure = self.exposure * (CYCLE[self.steps // 2 % len(CYCLE)] if ours else 1)
        if self.steps in SEEDING:
            self._seed_sources()
        counts = torch.poisson((exposure * self.centre).nan_to_num_(0, 0), generator)
        belief = self.prior.believe(counts, turns.scrambled(self.steps))
        if ours:
            # Sources that are too faint to enter the simulated counts would never be found.
            dark = (1 - belief.mean / (exposure * likelihood.level)).clamp_min_(0).square_()
            belief.variance.addcmul_(belief.mean, dark, value=DOUBT)
        spread = Spread(belief, self.widening if ours else (1.0,))
        # The update's condition number is about the ratio of the two exposures.
        iterations = min(3 + math.ceil(math.sqrt(2 * self.data_exposure / exposure)), 16)
        update = Conditioning(likelihood, belief.mean / exposure, spread, self.smooth)
        self.centre.copy_(update.solve(iterations))
        if self.means_only or self.steps < self.settling / 2:
            self.u.copy_(self.twin.copy_(self.centre))
            return
        noise = likelihood.counts.new_empty(len(counts), *likelihood.counts.shape)
        sample = update.perturbed(
            spread.draw(generator, self.smooth), noise.normal_(generator=generator)
        )
        self.u.copy_(sample.solve(iterations))
        self.twin.copy_(update.opposite(sample).solve(1 + iterations // 3))
        torch.sub(self.u, self.centre, out=self.within).square_()
        self.within.add_((self.twin - self.centre).square_()).div_(2)

    def _seed_sources(self) -> None:
        """Add the compact sources that the data demands and the image lacks.

        The Gaussian update grows them too slowly on a flat ground. The network then judges them.
        """
        likelihood, operator = self.posterior.likelihood, self.posterior.likelihood.operator
        reach = operator.adjoint(operator(torch.ones_like(self.centre)))
        missing = [missing_rate(likelihood, rate) for rate in likelihood.rate(self.centre)]
        added = operator.adjoint(torch.stack(missing)).clamp_min(0)
        self.centre.add_(added / reach.clamp_min(1e-3 * reach.max()))

    def summary(self) -> dict[str, float]:
        return {"exposure": self.exposure}
