"""The checked arguments of one call."""

from dataclasses import dataclass, replace

from torch import Tensor

from ..compat.checkpoints import Rules
from ..likelihoods import Likelihood
from ..priors import Prior
from ..run.checkpoint import digest
from ..samplers import Kinetic, Sampler
from ..support.archive import Tree
from .recorder import Extras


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
    rules: Rules
    around: Surroundings | None = None
    tile: bool = False  # whether the data in hand is only part of an image

    def of(self, index: int | slice) -> "Settings":
        """For some of the first axis."""
        return self if self.start is None else replace(self, start=self.start[index])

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
            "sampler": (self.asked or Kinetic()).given,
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
        } | ({"axes": likelihood.space.axes} if likelihood.named and likelihood.space.lead else {})
