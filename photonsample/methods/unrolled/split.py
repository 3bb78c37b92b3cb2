"""The sampler for a user's own Poisson denoiser."""

import torch
from torch import Tensor

from ...likelihoods import Likelihood, Poisson, rough
from ...numerics import turns
from ...numerics.smoothing import SCALES
from ...posterior import Posterior
from ...priors import Learned
from ...samplers.base import Sampler
from ...support import draws
from . import update
from .problem import Problem


def _plain(data: Likelihood) -> tuple[Tensor, float] | None:
    """If the data is nothing but counts of the image, those and their exposure."""
    if not isinstance(data, Poisson) or data.blurred or data.full is not None or data.offset.any():
        return None
    exposure = data.operator(torch.ones_like(data.counts)) * data.trials
    return (data.counts, float(exposure.max())) if exposure.min() == exposure.max() else None


class Split(Sampler):
    """Splits the work between the network and the data, through simulated counts.

    A step draws counts n ~ Poisson(exposure × image). The network says what they imply: a mean
    and a covariance. That belief is updated by the real data, and a new image is drawn from it.
    This is Gibbs sampling, but for a Gaussian form of the update. Plain counts go to the network
    as they are, and one pass is then the whole posterior.
    """

    name = "split"
    takes = ("belief",)
    saved = ("steps",)
    stride = 1
    cap = 320
    burn_in = None
    settling = 24
    traceable = False
    centre: Tensor  # the mean and variance that the last sample was drawn from
    within: Tensor

    def __init__(self) -> None:
        super().__init__(True)
        self.steps = 0

    def prepare(self) -> None:
        self.register_buffer("centre", self.u.clone())
        self.register_buffer("within", torch.zeros_like(self.u))
        likelihood, prior = self.posterior.likelihood, self.posterior.prior
        assert isinstance(prior, Learned)
        self.problem, self.believe = Problem.of(likelihood), prior.believe
        self.plain: Tensor | None = None
        self.belief: list[Tensor] = []
        if (plain := _plain(likelihood)) is not None:
            self.plain, self.exposure = plain[0].expand_as(self.u), plain[1]
            return
        # More photons mix slowly, and fewer leave more to the Gaussian update.
        brightness = max(rough.brightness(likelihood), 1e-3)
        photons = max(2 * brightness**0.5, brightness / 50) / rough.contrast(likelihood) ** 0.5
        self.exposure = prior.exposure or photons / likelihood.level

    def take_step(self, generator: torch.Generator) -> None:
        if self.plain is None:
            counts = draws.poisson((self.exposure * self.u).nan_to_num_(0, 0), generator)
            self.belief = self.believe(counts, turns.scrambled(self.steps))
        elif not self.belief:
            each = zip(*(self.believe(self.plain, turn) for turn in range(8)), strict=True)
            self.belief = [torch.stack(parts).mean(0) for parts in each]
        photons, variance, shares = self.belief
        mean, std = photons / self.exposure, variance.sqrt() / self.exposure
        sizes = [std * share.sqrt() for share in shares.unbind(1)]
        scales = SCALES[mean.ndim - 1][: len(sizes)]
        covariance = update.Covariance(sizes, scales)
        if self.plain is None:
            # As for a Gamma law, the variance follows the mean, so the update is made twice.
            near = update.updated(self.problem, mean, covariance)
            covariance = update.Covariance([size * (near / mean).sqrt() for size in sizes], scales)
            self.centre.copy_(update.updated(self.problem, mean, covariance, near))
            error = update.errors(self.problem, near, covariance, len(mean), generator)
        else:
            self.centre.copy_(mean)
            error = covariance.draw(len(mean), generator)
        self.within.copy_(error.square() if self.plain is None else std.square())
        self.u.copy_(update.skewed(self.centre, error, error if self.plain is None else std))
        self.steps += 1

    def pin(self, posterior: Posterior) -> None:
        posterior.prior.exposure = self.start(posterior).exposure  # type: ignore[assignment]

    def conditional(self) -> tuple[Tensor, Tensor]:
        return self.centre, self.within

    def virial(self) -> Tensor:
        return self.u.new_ones(())

    def summary(self) -> dict[str, float]:
        return {"exposure": self.exposure, "one_pass": self.plain is not None}
