"""The learned prior's sampler for data with no blur."""

import functools
from collections.abc import Iterable

import torch
from torch import Tensor

from ..likelihoods import Likelihood
from ..likelihoods.poisson import thinned
from ..priors import turns
from ..priors.learned.belief import Belief, Spread
from .denoising import Denoising

KNOWN = 0.2  # the least share of the photons that the data must fix, for the chain to mix quickly
FAINTEST = 0.05  # nor may other noise leave less than this of them, on average
GRAIN = 0.3  # more variance than our own networks give, where they smooth: real scenes have grain


def _exposures(likelihood: Likelihood) -> Tensor:
    """How many photons each pixel's trials receive, per unit of the image."""
    ones = likelihood.counts.new_ones(likelihood.shape)
    return _total(part.operator(ones) * part.trials for part in likelihood.parts())


def _known(part: Likelihood) -> Tensor:
    """`_exposures`, times the share of the photons that the data would fix with no other noise."""
    rate, signal = part.rough_rate_and_signal()
    return part.information(rate) * signal / part.purity() * part.operator(torch.ones_like(rate))


def _purity(likelihood: Likelihood) -> Tensor:
    """The photons' share of the noise at each pixel, in the observation that shows them best."""
    purest = functools.reduce(torch.maximum, (part.purity() for part in likelihood.parts()))
    return purest.clamp(FAINTEST, 1)


def _total(terms: Iterable[Tensor]) -> Tensor:
    return functools.reduce(torch.add, terms)


class Photon(Denoising):
    """Gibbs sampling over the photons that a perfect, evenly exposed detector would have counted.

    Those that the data does not show are drawn: the ones behind a mask or a lower exposure, the
    split between source and background, and the extra ones in a trial that detected. If there are
    none to draw, one pass of the network is the whole posterior.
    """

    name = "photon"
    exposures: Tensor
    grain: Tensor

    @staticmethod
    def suits(likelihood: Likelihood) -> bool:
        """Whether each data pixel sees one image pixel, and shows enough of its photons."""
        if likelihood.blurred or float(likelihood.purity().mean()) < FAINTEST:
            return False
        exposures = _exposures(likelihood)
        known = (_total(map(_known, likelihood.parts())) / exposures.max())[exposures > 0]
        worst = known.kthvalue(len(known) // 10 + 1).values  # leaving out a few dark corners
        return float(worst) * len(known) / exposures.numel() > KNOWN

    def prepare(self) -> None:
        super().prepare()
        likelihood = self.posterior.likelihood
        self.register_buffer("exposures", _exposures(likelihood), persistent=False)
        self.exposure = float(self.exposures.max())
        self.spread: Spread | None = None
        # Whether each observation has photons that are not from the image.
        self.mixed = [bool(part.offset.any()) for part in likelihood.parts()]
        bare = [part.bare_counts() for part in likelihood.parts()]
        counts = [one for one in bare if one is not None]
        self.whole = len(counts) == len(bare) and not likelihood.offset.any()
        self.whole &= float(self.exposures.min()) == self.exposure
        # Where other noise hides the photons, the network's errors add up over the steps.
        purity = self.exposures.new_ones(()) if self.whole else _purity(likelihood)
        self.register_buffer("grain", GRAIN / purity, persistent=False)
        if self.whole:
            self._adopt(self.prior.believe_all_ways(_total(counts)[None]))

    def _adopt(self, belief: Belief) -> None:
        if self.prior.is_ours:
            smoothed = (1 - belief.variance / belief.mean).clamp_min_(0)  # share of the noise
            belief.variance.addcmul_(belief.variance, smoothed.mul_(self.grain))
        self.centre.copy_(belief.mean / self.exposure)
        self.within.copy_(belief.variance / self.exposure**2)
        parts = (part.expand(len(self.u), *part.shape[1:]) for part in belief)
        self.spread = Spread(Belief(*parts))

    def _counts(self, generator: torch.Generator) -> Tensor:
        x = self.u
        if self.prior.is_ours:  # what other noise adds to the grain would roughen the image
            x = self.centre.lerp(x, (self.grain + (1 - GRAIN)).rsqrt())
        x = x.nan_to_num(0, 0)  # the watchdog reports a NaN
        arrived = []
        for part, mixed in zip(self.posterior.likelihood.parts(), self.mixed, strict=True):
            rate = part.bare_rate(x).clamp_min_(1e-30)
            photons = part.arrivals(rate, generator)
            if mixed:
                photons = thinned(photons, (1 - part.offset / rate).clamp_(0, 1), generator)
            arrived.append(photons)
        return _total(arrived) + torch.poisson((self.exposure - self.exposures) * x, generator)

    def renew(self, generator: torch.Generator) -> None:
        if not self.whole:
            self._adopt(self.prior.believe(self._counts(generator), turns.scrambled(self.steps)))
        assert self.spread
        field = self.spread.draw(generator, self.smooth)
        torch.mul(self.centre, self.spread.factor(field), out=self.u)
        torch.mul(self.centre, self.spread.factor(-field), out=self.twin)

    def summary(self) -> dict[str, float]:
        return {"exposure": self.exposure, "one_pass": self.whole}
