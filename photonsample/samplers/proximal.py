"""What the paper's four samplers share: the smoothed posterior and its Lipschitz constant."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..support import checks
from .base import Sampler

Force = Callable[[Tensor], Tensor]


class Proximal(Sampler):
    """Follows the gradient of f + g's Moreau envelope. `smoothing` is λ, by default 1 / L_f."""

    def __init__(
        self, step: float | None, smoothing: float | None, gaussian: bool, **settings: object
    ) -> None:
        self.given_step = checks.positive_or_none(step, "step")
        self.given_smoothing = checks.positive_or_none(smoothing, "smoothing")
        super().__init__(gaussian, step=self.given_step, smoothing=self.given_smoothing, **settings)

    def prepare(self) -> None:
        data = self.posterior.lipschitz()
        self.smoothing = self.given_smoothing or 1 / data
        self.envelope, prior = self.posterior.prior.envelope(self.smoothing)
        self.lipschitz = data + prior
        self.step = self.given_step or self.largest_step()

    def largest_step(self) -> float:
        """The paper's δ_max."""
        return 1 / self.lipschitz

    def gradient(self, u: Tensor) -> Tensor:
        """The gradient of the smoothed potential."""
        return self.posterior.data_gradient(u).add_(self.envelope(u))

    def kernel(self, *inputs: Any) -> Any:
        return self.move(self.gradient, *inputs)

    move: Callable[..., Any]  # `kernel`, with the function that gives the gradient passed first

    def warn_if_biased(self, step: float) -> None:
        """δ_max is only a limit of stability: a step must also be small beside the variance."""
        variance = 1 / float(torch.as_tensor(self.posterior.prior.stiffness()).max())
        if step > variance:
            warnings.warn(
                f"{self.name}'s step, {step:.3g}, exceeds the variance that the prior allows a "
                f"pixel, {variance:.3g}, so the result will be biased. Lower the step or the "
                'floor, or use sampler="kinetic".',
                stacklevel=4,
            )

    def summary(self) -> dict[str, float]:
        return {"step": self.step, "smoothing": self.smoothing, "lipschitz": self.lipschitz}
