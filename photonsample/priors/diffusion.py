"""A diffusion model as a prior. It is a denoiser at each of its schedule's levels of noise."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..likelihoods import Likelihood
from ..support import checks
from .denoising import Denoising
from .foreign import Function

PREDICTIONS = {"epsilon": "noise", "v_prediction": "v", "sample": "image"}  # as diffusers has them


class Diffusion(Denoising):
    """`network(x, t)` takes (batch, channels, *image) from -1 to 1, and a whole timestep for each.

    `schedule` is the cumulative alphas, or a scheduler from diffusers. `predicts` is "noise", "v"
    or "image", by default the scheduler's, or else "noise". `peak` is the intensity that the
    network calls white, by default taken from the data.
    """

    word = "diffusion model"
    if_noise = if_range = "Check the schedule, and what it predicts."
    sigmas: Tensor

    def __init__(
        self,
        network: Function,
        schedule: Any,
        *,
        peak: float | None = None,
        predicts: str | None = None,
    ) -> None:
        super().__init__(network, peak)
        own = getattr(getattr(schedule, "config", None), "prediction_type", "epsilon")
        self.predicts = checks.one_of(
            predicts or PREDICTIONS.get(own, own), "predicts", PREDICTIONS.values()
        )
        if hasattr(schedule, "config") and not hasattr(schedule, "alphas_cumprod"):
            raise ValueError(
                f"{type(schedule).__name__} has no cumulative alphas. Use DDPMScheduler."
            )
        alphas = checks.as_tensor(getattr(schedule, "alphas_cumprod", schedule), "schedule").cpu()
        if (
            alphas.ndim != 1
            or len(alphas) < 2
            or not (1 > alphas[0] > 0.5 and alphas[-1] >= 0 and (alphas.diff() < 0).all())
        ):
            raise ValueError(
                "schedule must be the cumulative alphas, which fall from nearly 1 toward 0. From "
                "betas, they are torch.cumprod(1 - betas, 0)."
            )
        # From 0 to 1, the noise is half of what it is from -1 to 1.
        self.known = ((1 - alphas) / alphas.clamp_min(1e-12)).sqrt().numpy() / 2
        self.register_buffer("sigmas", torch.from_numpy(self.known))

    def settings(self) -> dict[str, object]:
        return super().settings() | {"predicts": self.predicts}

    def tensors(self) -> list[Tensor]:
        return [self.sigmas, *super().tensors()]

    def nearest(self, sigma: float) -> float:
        return float(self.known[np.abs(np.log(self.known / min(sigma, self.most))).argmin()])

    def prepare(self, likelihood: Likelihood) -> None:
        self.to(likelihood.counts)
        super().prepare(likelihood)

    def call(self, x: Tensor, sigma: float | Tensor) -> Tensor:
        levels = x.new_ones(len(x)) * (sigma.flatten() if isinstance(sigma, Tensor) else sigma)
        steps = (self.sigmas - levels[:, None]).abs().argmin(1)
        noise, noisy = 2 * levels.view(-1, *[1] * (x.ndim - 1)), 2 * x - 1
        root = (1 + noise.square()).rsqrt()  # of the cumulative alpha
        output = self.network(root * noisy, steps)[0]  # any other channels are a learnt variance
        if self.predicts == "noise":
            output = noisy - noise * output
        elif self.predicts == "v":
            output = root * (root * noisy - noise * output)
        return (output + 1) / 2
