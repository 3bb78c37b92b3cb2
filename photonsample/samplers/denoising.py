"""What the samplers of the learned prior share."""

import torch
from torch import Tensor

from ..posterior import Posterior
from ..priors import Learned
from ..priors.loop.smoothing import Smooth, smooth
from .base import Sampler
from .ground import Ground

HIDDEN = 0.1  # the share of the noise from which the dark parts need holding


class Denoising(Sampler):
    """Alternates between photon counts and the image that a network sees in them.

    Each pass of the network gives a `centre`, the image's mean given those counts, and two
    samples about it, with opposite noise. So a pass serves for two steps.
    """

    saved = ("steps",)
    stride = 1
    cap = 320
    burn_in = None
    settling = 24
    traceable = False
    centre: Tensor
    twin: Tensor  # the sample for the next step
    within: Tensor  # the variance about the centre, or an estimate of it

    def __init__(self) -> None:
        super().__init__(True)
        self.steps = 0
        self.smooth: Smooth = smooth

    @property
    def prior(self) -> Learned:
        """The posterior's."""
        prior = self.posterior.prior
        assert isinstance(prior, Learned)
        return prior

    def check(self, posterior: Posterior) -> None:
        assert isinstance(posterior.prior, Learned)

    def prepare(self) -> None:
        self.register_buffer("centre", self.u.clone())
        self.register_buffer("twin", self.u.clone())
        self.register_buffer("within", torch.zeros_like(self.u))
        likelihood = self.posterior.likelihood
        hidden = float(1 - likelihood.purity().mean())
        self.purity = 1 - hidden
        self.ground = Ground(likelihood) if hidden > HIDDEN and self.prior.is_ours else None

    def hold_ground(self, generator: torch.Generator) -> None:
        """Apply `Ground` to the centre and to both samples."""
        if self.ground is None:
            return
        factor, change = self.ground.factors(self.posterior.likelihood, self.centre)
        noise = self.u.new_empty(len(self.u), *[1] * (self.u.ndim - 1))
        change.mul_(noise.normal_(generator=generator))
        self.within.mul_(factor.square()).addcmul_(*[change * self.centre] * 2)
        self.centre.mul_(factor)
        self.u.mul_((factor + change).clamp_min_(0))
        self.twin.mul_((factor - change).clamp_min_(0))

    def renew(self, generator: torch.Generator) -> None:
        """Draw new counts, and set `centre`, `within`, `u` and `twin`."""
        raise NotImplementedError

    def take_step(self, generator: torch.Generator) -> None:
        if self.steps % 2:
            self.u.copy_(self.twin)
        else:
            self.renew(generator)
            self.hold_ground(generator)
        self.steps += 1

    def conditional(self) -> tuple[Tensor, Tensor]:
        return self.centre, self.within

    def virial(self) -> Tensor:
        return self.u.new_ones(())
