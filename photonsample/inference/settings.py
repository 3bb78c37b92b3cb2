"""The checked arguments of one call."""

from dataclasses import dataclass

from torch import Tensor

from ..likelihoods import Likelihood
from ..posterior import Posterior
from ..priors import Prior
from ..run.checkpoint import digest
from ..run.loop import FEWEST_STEPS
from ..run.migration import Rules
from ..run.plan import Extras
from ..samplers import Kinetic, Sampler, default_for
from ..support.archive import Tree


@dataclass(frozen=True)
class Surroundings:
    """A longer part of a movie, of which the data in hand is these `frames`."""

    likelihood: Likelihood
    frames: slice


@dataclass(frozen=True)
class Settings:
    """`priors` are the candidates. The first is used if none can be chosen."""

    priors: list[Prior]
    asked: Sampler | None  # None leaves the sampler to the prior
    gradients: int | None
    chains: int
    start: Tensor | None
    extras: Extras
    movie: bool
    rules: Rules
    around: Surroundings | None = None

    @property
    def sampler(self) -> Sampler:
        """The sampler of any prior that has a gradient."""
        return self.asked or Kinetic()

    def sampler_for(self, posterior: Posterior) -> Sampler:
        """The sampler of the main run."""
        return self.asked or default_for(posterior)

    def weighs_apart(self, prior: Prior) -> bool:
        """Whether the weight needs a run of its own, as only the kinetic sampler can find it."""
        return prior.given_weight is None and not isinstance(self.sampler, Kinetic)

    def fewest_gradients(self) -> int:
        """The smallest budget that leaves every stage a few steps."""
        each = self.sampler.setup + FEWEST_STEPS * self.sampler.cost
        return self.chains * each * (2 if self.weighs_apart(self.priors[0]) else 1)

    def budget(self, posterior: Posterior, spent: int) -> int:
        """The gradients that are left for each chain."""
        sampler = self.sampler_for(posterior)
        cap = min(sampler.cap, posterior.prior.cap or sampler.cap)
        return ((self.gradients or cap * self.chains) - spent) // self.chains

    def identity(self, likelihood: Likelihood) -> Tree:
        """All that makes a result what it is, for checkpoints and other processes to compare."""
        operator, extras = likelihood.operator, self.extras
        return {
            "model": type(likelihood).__name__,
            "data": digest(likelihood.counts, likelihood.trials),
            "operator": [repr(operator), digest(*operator.buffers()), likelihood.shape],
            "background": digest(likelihood.background),
            "detector": digest(*likelihood.identifiers()),
            "floor": likelihood.given_floor,
            "prior": [[prior.settings(), digest(*prior.tensors())] for prior in self.priors],
            "sampler": self.sampler.given,
            "gradients": self.gradients,
            "chains": self.chains,
            "start": None if self.start is None else digest(self.start),
            "track": list(extras.track | extras.regions),
            "tracked": [
                getattr(one, "identity", None) for one in (extras.track | extras.regions).values()
            ],
            "samples": extras.samples,
            "analyse": [extras.analyse, None if extras.truth is None else digest(extras.truth)],
            "device": likelihood.counts.device.type,
        } | ({"movie": True} if self.movie else {})
