"""The learned prior's sampler for data with no blur."""

import torch
from torch import Tensor

from ..likelihoods import Likelihood, Poisson
from ..priors import turns
from ..priors.learned.belief import Belief, Spread
from .denoising import Denoising

KNOWN = 0.2  # the least share of the photons that the data must fix, for the chain to mix quickly
GRAIN = 0.3  # more variance than our own networks give, where they smooth: real scenes have grain


def _exposures(likelihood: Likelihood) -> Tensor:
    """How many photons each pixel's trials receive, per unit of the image."""
    return likelihood.operator(likelihood.counts.new_ones(likelihood.shape)) * likelihood.trials


class Photon(Denoising):
    """Gibbs sampling over the photons that a perfect, evenly exposed detector would have counted.

    Those that the data does not show are drawn: the ones behind a mask or a lower exposure, the
    split between source and background, and the extra ones in a trial that detected. If there are
    none to draw, one pass of the network is the whole posterior.
    """

    name = "photon"
    exposures: Tensor

    @staticmethod
    def suits(likelihood: Likelihood) -> bool:
        """Whether each data pixel sees one image pixel, and shows enough of its photons."""
        if not likelihood.operator.pixelwise:
            return False
        exposures, rate = _exposures(likelihood), likelihood.rough_rate()
        signal = (rate - likelihood.offset).clamp_min_(0)
        precision = likelihood.information(rate) * signal / likelihood.trials  # 1 for bare counts
        known = (precision * exposures / exposures.max())[exposures > 0]
        worst = known.kthvalue(len(known) // 10 + 1).values  # leaving out a few dark corners
        return float(worst) * len(known) / exposures.numel() > KNOWN

    def prepare(self) -> None:
        super().prepare()
        likelihood = self.posterior.likelihood
        self.register_buffer("exposures", _exposures(likelihood), persistent=False)
        self.exposure = float(self.exposures.max())
        self.spread: Spread | None = None
        self.mixed = bool(likelihood.offset.any())  # with photons that are not from the image
        self.whole = isinstance(likelihood, Poisson) and not self.mixed
        self.whole &= float(self.exposures.min()) == self.exposure
        if self.whole:
            self._adopt(self.prior.believe_all_ways(likelihood.counts[None]))

    def _adopt(self, belief: Belief) -> None:
        if self.prior.is_ours:
            smoothed = (1 - belief.variance / belief.mean).clamp_min_(0)  # share of the noise
            belief.variance.addcmul_(belief.variance, smoothed, value=GRAIN)
        self.centre.copy_(belief.mean / self.exposure)
        self.within.copy_(belief.variance / self.exposure**2)
        parts = (part.expand(len(self.u), *part.shape[1:]) for part in belief)
        self.spread = Spread(Belief(*parts))

    def _counts(self, generator: torch.Generator) -> Tensor:
        likelihood = self.posterior.likelihood
        x = self.u.nan_to_num(0, 0)  # the watchdog reports a NaN
        rate = likelihood.bare_rate(x).clamp_min_(1e-30)
        arrived = likelihood.arrivals(rate, generator)
        if self.mixed:
            share = (1 - likelihood.offset / rate).clamp_(0, 1)
            arrived = torch.binomial(arrived, share, generator)
        return arrived + torch.poisson((self.exposure - self.exposures) * x, generator)

    def renew(self, generator: torch.Generator) -> None:
        if not self.whole:
            self._adopt(self.prior.believe(self._counts(generator), turns.scrambled(self.steps)))
        assert self.spread
        field = self.spread.draw(generator)
        torch.mul(self.centre, self.spread.factor(field), out=self.u)
        torch.mul(self.centre, self.spread.factor(-field), out=self.twin)

    def summary(self) -> dict[str, float]:
        return {"exposure": self.exposure, "one_pass": self.whole}
