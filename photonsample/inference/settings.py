"""The checked arguments of one call."""

from dataclasses import dataclass

from torch import Tensor

from ..likelihoods import Likelihood
from ..priors import Prior
from ..run.checkpoint import digest
from ..run.loop import FEWEST_STEPS
from ..run.plan import Extras
from ..samplers import Kinetic, Sampler
from ..support.archive import Tree


@dataclass(frozen=True)
class Settings:
    """`priors` are the candidates. The first is used if none can be chosen."""

    priors: list[Prior]
    sampler: Sampler
    gradients: int | None
    chains: int
    start: Tensor | None
    extras: Extras

    def weighs_apart(self, prior: Prior) -> bool:
        """Whether the weight needs a run of its own, as only the kinetic sampler can find it."""
        return prior.given_weight is None and not isinstance(self.sampler, Kinetic)

    def fewest_gradients(self) -> int:
        """The smallest budget that leaves every stage a few steps."""
        each = self.sampler.setup + FEWEST_STEPS * self.sampler.cost
        return self.chains * each * (2 if self.weighs_apart(self.priors[0]) else 1)

    def budget(self, prior: Prior, spent: int) -> int:
        """The gradients that are left for each chain."""
        cap = min(self.sampler.cap, prior.cap or self.sampler.cap)
        return ((self.gradients or cap * self.chains) - spent) // self.chains

    def identity(self, likelihood: Likelihood) -> Tree:
        """All that makes a result what it is, for checkpoints and other processes to compare."""
        operator, extras = likelihood.operator, self.extras
        return {
            "model": type(likelihood).__name__,
            "data": digest(likelihood.counts, likelihood.trials),
            "operator": [repr(operator), digest(*operator.buffers()), likelihood.shape],
            "background": digest(likelihood.background),
            "floor": likelihood.given_floor,
            "prior": [[prior.settings(), digest(*prior.tensors())] for prior in self.priors],
            "sampler": self.sampler.given,
            "gradients": self.gradients,
            "chains": self.chains,
            "start": None if self.start is None else digest(self.start),
            "track": list(extras.track),
            "samples": extras.samples,
            "analyse": [extras.analyse, None if extras.truth is None else digest(extras.truth)],
            "device": likelihood.counts.device.type,
        }
