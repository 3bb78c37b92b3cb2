"""A network's energy as a prior."""

from torch import Tensor

from ..likelihoods import Likelihood
from .foreign import Function, Network
from .neural import Neural


class Energy(Neural):
    """`function` gives minus the log density, up to a constant, of each image of a batch.

    It takes (batch, channels, *image), with the intensity `peak` at 1. None takes that from the
    data. Autograd gives the gradient, and the sampler measures the stiffness.
    """

    cap = 28_000
    aim = 0.07  # heavy tails make the std converge more slowly than the mean

    def __init__(self, function: Function, *, peak: float | None = None) -> None:
        super().__init__(function, peak)

    @property
    def remedy(self) -> str:  # type: ignore[override]
        return f"Check that the energy {self.source} is bounded below, and that peak is right."

    def prepare(self, likelihood: Likelihood) -> None:
        super().prepare(likelihood)
        self.network, two = (
            Network(self.held[0], self.guess.device),
            self.guess[:1].repeat_interleave(2, 0),
        )
        try:
            if (values := self.network(two)[0]).numel() != 2:
                raise ValueError(f"it returned shape {tuple(values.shape)}")
            if (
                not self.gradient(self.guess.view(1, *self.space.shape) * self.unit)
                .isfinite()
                .all()
            ):
                raise ValueError("its gradient is not finite")
        except Exception as error:  # the user's code has no one type of error
            raise ValueError(
                f"The energy {self.source} failed on images shaped {tuple(two.shape)}: {error}. It "
                "must give one number for each image, which autograd can follow."
            ) from error

    def potential(self, u: Tensor) -> Tensor:
        return self.network(self.seen(u))[0].view(len(u), -1).double().sum(1)
