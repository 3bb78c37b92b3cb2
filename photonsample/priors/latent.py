"""A decoder as a prior."""

from collections.abc import Sequence

from torch import Tensor

from ..likelihoods import Likelihood
from ..support import checks
from .foreign import Function, Network
from .neural import Neural


class Latent(Neural):
    """The images that `decoder` makes of standard normal codes, each of this `shape`.

    It returns (batch, channels, *image), with the intensity `peak` at 1. None takes that from the
    data. The posterior holds only such images, so its error bars do not allow for any others.
    """

    offers = "decoder"
    batches = False

    def __init__(
        self, decoder: Function, shape: Sequence[int] | int, *, peak: float | None = None
    ) -> None:
        super().__init__(decoder, peak)
        sizes = shape if isinstance(shape, Sequence) else [shape]
        self.codes = tuple(checks.integer(n, "shape") for n in sizes)

    @property
    def remedy(self) -> str:  # type: ignore[override]
        return f"Check that the decoder {self.source} gives images from 0 to 1, and peak."

    def settings(self) -> dict[str, object]:
        return super().settings() | {"shape": list(self.codes)}

    def prepare(self, likelihood: Likelihood) -> None:
        super().prepare(likelihood)
        self.network, wanted = Network(self.held[0], self.guess.device), self.guess.shape[1:]
        try:
            image = self.network(self.guess.new_zeros(2, *self.codes))[0]
            if image.shape[1:] not in (wanted, self.space.shape):
                raise ValueError(f"it returned shape {tuple(image.shape)}, not {(2, *wanted)}")
            if not -0.1 < float(image.min()) <= float(image.max()) < 2:
                raise ValueError(f"it gave values from {image.min():.3g} to {image.max():.3g}")
        except Exception as error:  # the user's code has no one type of error
            raise ValueError(
                f"The decoder {self.source} failed on codes shaped {(2, *self.codes)}: {error}. It "
                "must give (batch, channels, *image), from 0 to 1."
            ) from error

    def decode(self, codes: Tensor) -> Tensor:
        """The images, shaped (chains, *image)."""
        return self.network(codes)[0].reshape(len(codes), *self.space.shape) * self.unit

    def gradient(self, u: Tensor) -> Tensor:
        raise ValueError("A Latent prior has no gradient in the image. Use ps.reconstruct.")
