"""What the priors share whose networks see an image from 0 to 1."""

from torch import Tensor

from ..likelihoods import Likelihood, rough
from ..support import checks
from .base import Prior
from .foreign import Function, name_of, weights_of
from .scales import SCALES

HEADROOM = 1.1  # of the peak, over that of a smoothed image


class Neural(Prior):
    """`peak` is the intensity that the network calls white. None takes it from each image."""

    batches = True
    traceable = False
    runaway = 30.0
    unit: Tensor  # the u at the peak, for each image and channel

    def __init__(self, network: Function, peak: float | None, scale: str = "linear") -> None:
        super().__init__(1.0, scale)
        self.source, self.held = name_of(network), (network,)  # so that moving this leaves it alone
        self.peak = checks.positive_or_none(peak, "peak")

    def settings(self) -> dict[str, object]:
        return super().settings() | {"network": self.source, "peak": self.peak}

    def tensors(self) -> list[Tensor]:
        return weights_of(self.held[0])

    def prepare(self, likelihood: Likelihood) -> None:
        self.space, levels = likelihood.space, likelihood.levels()
        self.guess = rough.rough_image(likelihood, 40)
        count = self.space.size("b") or 1
        peaks = HEADROOM * self.guess.reshape(count, -1).amax(1)
        peaks = peaks if self.peak is None else peaks.fill_(self.peak)
        self.peak = float(peaks.max())
        scale = SCALES[self.scale](levels)
        unit = scale.variable(peaks.view(-1, *[1] * (self.guess.ndim - 1)))
        self.register_buffer("unit", unit, persistent=False)
        self.guess = self.seen(scale.variable(self.guess)[None])

    def seen(self, u: Tensor) -> Tensor:
        """From (chains, *image), as the network takes it: (batch, channels, *image), white at 1."""
        return (u / self.unit).reshape(-1, self.space.size("c") or 1, *self.space.image)
