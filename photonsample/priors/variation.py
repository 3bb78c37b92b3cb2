"""What the priors on differences between neighbouring pixels share."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..likelihoods import Likelihood
from ..space import means
from ..support import checks
from .base import Prior
from .scales import SCALES

KNEE = 0.1  # the kink at a difference of zero is rounded off below this many times 1 / weight


class Variation(Prior):
    """A weight, a scale, and the size of a pixel along each axis."""

    batches = fusable = True
    lead = 0  # the axes of batch and channels
    remedy = "Raise the weight."

    def __init__(self, weight: float | None, scale: str, spacing: Sequence[float] | None) -> None:
        super().__init__(weight, scale)
        self.space(spacing)

    def space(self, spacing: Sequence[float] | None) -> None:
        """Set the size of a pixel along each axis."""
        self.spacing = None if spacing is None else [checks.positive(s, "spacing") for s in spacing]
        # The factor on each axis's differences. `prepare` adapts it to the image.
        self.factors = [min(self.spacing) / s for s in self.spacing] if self.spacing else [1.0, 1.0]

    def settings(self) -> dict[str, object]:
        return super().settings() | {"spacing": self.spacing}

    def prepare(self, likelihood: Likelihood) -> None:
        super().prepare(likelihood)
        image, self.lead = likelihood.space.image, likelihood.space.lead
        if self.given_weight is None and likelihood.apart:  # one for each image and channel
            levels = likelihood.levels().double()
            unit = levels if self.scale == "linear" else torch.ones_like(levels)
            self.weight = SCALES[self.scale].roughness / unit
        if self.spacing is None:
            self.factors = [1.0] * len(image)
        elif len(self.spacing) != len(image):
            raise ValueError(f"spacing is {self.spacing}, but the image has shape {image}.")

    def _sum(self, terms: Tensor) -> Tensor:
        """Over all but the chains."""
        return terms.flatten(-len(self.factors) - self.lead).sum(-1, dtype=torch.float64)

    def _mean(self, terms: Tensor) -> Tensor:
        """Over all that shares a weight."""
        return means(terms, max(self.weight.ndim - len(self.factors), 0))
