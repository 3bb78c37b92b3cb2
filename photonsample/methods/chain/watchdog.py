"""Noticing a chain that has run away, so that its result is never returned."""

import torch

from ...likelihoods import rough
from ...priors.foreign import Unusable
from ...priors.neural import Neural
from ...run.ranks import Ranks
from ...samplers import Sampler
from ...space import means


class Watchdog:
    """Compares the chains' light with the data's."""

    def __init__(self, chain: Sampler, ranks: Ranks) -> None:
        self.chain, self.ranks = chain, ranks
        photons = float(chain.posterior.likelihood.counts.sum())
        # In a settled chain the virials of data and prior add up to 1 a pixel. So unless the prior
        # pulls the image up, the excess is at most about one photon a pixel.
        self.allowance = 2 * max(self._excess(), chain.u[0].numel() + 50) + 0.2 * photons

    def _excess(self) -> float:
        posterior = self.chain.posterior
        return float(rough.excess(posterior.likelihood, posterior.image(self.chain.u)).max())

    def check(self, gradients: int, warming: bool) -> None:
        """Raise FloatingPointError, in every process, if any chain has diverged."""
        chain, posterior = self.chain, self.chain.posterior
        relative = posterior.image(chain.u).abs() / posterior.scale.level
        brightness = self.ranks.mean(means(relative, posterior.likelihood.apart))
        away = not brightness.max() < posterior.prior.runaway
        if not away and not warming:  # a poor start overshoots, and comes back
            own = self._excess() > self.allowance and float(chain.virial().max()) > 0
            away = bool(self.ranks.total(torch.tensor(int(own), device="cpu")))
        if away:
            raise (Unusable if isinstance(posterior.prior, Neural) else FloatingPointError)(
                f"The {chain.name} chain diverged within {gradients} gradients. "
                f"{posterior.prior.remedy} Or give the sampler a smaller step."
            )
