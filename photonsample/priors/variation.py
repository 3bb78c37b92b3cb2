"""What the priors on differences between neighbouring pixels share."""

from collections.abc import Sequence

from ..likelihoods import Likelihood
from ..support import checks
from .base import Prior

KNEE = 0.1  # the kink at a difference of zero is rounded off below this many times 1 / weight


class Variation(Prior):
    """A weight, a scale, and the size of a pixel along each axis."""

    fusable = True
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
        if self.spacing is None:
            self.factors = [1.0] * len(likelihood.shape)
        elif len(self.spacing) != len(likelihood.shape):
            raise ValueError(
                f"spacing is {self.spacing}, but the image has shape {likelihood.shape}."
            )
