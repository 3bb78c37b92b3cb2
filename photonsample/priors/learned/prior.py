"""The prior that a Poisson denoiser knows."""

import functools
import os

import torch
from torch import Tensor
from torch.nn import functional

from ...likelihoods import Likelihood
from ...support import checks
from .. import turns, weights
from ..base import Prior
from ..foreign import weights_of
from .belief import Belief
from .evaluation import Evaluator, Network
from .network import PoissonNetwork, load_network

FILES = {2: "learned-image.safetensors", 3: "learned-volume.safetensors"}
DIM = 0.5  # photons a pixel


@functools.cache
def _shipped(axes: int) -> Evaluator:
    return Evaluator(load_network(weights.shipped(FILES[axes])))


class Learned(Prior):
    """The prior behind a network that gives the mean and variance of x, from n ~ Poisson(x).

    `network` is None for the shipped ones, for images and for volumes; the path of weights that
    `scripts/train_learned.py` or `scripts/adapt_learned.py` wrote; or your own module or function.
    That takes counts shaped (batch, 1, *image), and returns the mean and the variance, as a pair
    or as two channels.

    Under a blur the network sees simulated counts. `exposure` is how many it gets for each unit
    of the image, by default a number taken from the data.
    """

    extra_memory = 320
    remedy = "Check the network's mean and variance, or use an explicit prior."

    def __init__(
        self,
        network: Network | str | os.PathLike[str] | None = None,
        *,
        exposure: float | None = None,
    ) -> None:
        super().__init__(1.0)
        if isinstance(network, str | os.PathLike):
            network = load_network(network)
        if network is not None and not callable(network):
            raise TypeError(f"network must be a module, a function or a path, not {network!r}.")
        self.evaluator = None if network is None else Evaluator(network)
        self.source = (
            getattr(network, "__name__", type(network).__name__) if self.evaluator else "shipped"
        )
        self.exposure = checks.positive_or_none(exposure, "exposure")

    @property
    def is_ours(self) -> bool:
        """Whether the network is of the shipped kind, to which the samplers are calibrated."""
        return self.evaluator is None or isinstance(self.evaluator.network, PoissonNetwork)

    @staticmethod
    def suits(shape: tuple[int, ...]) -> bool:
        """Whether the shipped networks were trained on anything like this shape."""
        return len(shape) in FILES and min(shape[-2:]) >= 8 and shape[0] >= 4

    def settings(self) -> dict[str, object]:
        return super().settings() | {"network": self.source, "exposure": self.exposure}

    def tensors(self) -> list[Tensor]:
        return weights_of(self.evaluator.network) if self.evaluator else []

    def prepare(self, likelihood: Likelihood) -> None:
        axes = len(likelihood.shape)
        if axes not in FILES:
            raise ValueError(
                f"learned works on images and volumes, not shape {likelihood.shape}. "
                'Use prior="auto-tv".'
            )
        self.evaluator = self.evaluator or _shipped(axes)
        if isinstance(network := self.evaluator.network, PoissonNetwork):
            if network.axes != axes:
                raise ValueError(
                    f"The network is for {network.axes} axes, but the image has shape "
                    f"{likelihood.shape}. For a stack of images, pass frames=True."
                )
            return
        try:
            self.believe(likelihood.counts.new_ones(1, *likelihood.shape), 0)
        except (TypeError, ValueError, RuntimeError) as error:
            raise ValueError(
                f"network(counts) failed: {error}. It must take (batch, 1, *image), and return "
                "the mean and the variance."
            ) from error

    def believe(self, counts: Tensor, turn: int) -> Belief:
        """What counts say of their own mean. Our networks see them in one of eight `turns`."""
        assert self.evaluator
        if not self.is_ours:
            return self.evaluator(counts)
        belief = self.evaluator(turns.turned(counts, turn))
        mean, variance, shares = (turns.unturned(part, turn).contiguous() for part in belief)
        # With no preferred brightness, the total's mean is the total count. Over a large image
        # even a tiny bias would be many stds of that.
        axes = list(range(1, counts.ndim))
        factor = (counts.sum(axes, keepdim=True) + 0.5) / mean.sum(axes, keepdim=True)
        mean.mul_(factor)
        # A bright pixel's own counts bound its variance, which the networks overshoot.
        return Belief(mean, variance.mul_(factor.square()).clamp_max_(mean + 5), shares)

    def believe_all_ways(self, counts: Tensor, binnings: int = 2) -> Belief:
        """The average over the turns, corrected in dim light by that of the binned counts."""
        if not self.is_ours:
            return self.believe(counts, 0)
        total = self.believe(counts, 0)
        for turn in range(1, 8):
            total = Belief(*map(torch.add, total, self.believe(counts, turn)))
        mean, variance, shares = (part / 8 for part in total)
        if binnings and counts.ndim == 3 and min(counts.shape[1:]) >= 32 and counts.mean() < DIM:
            factor = self._coarse_correction(counts, mean, binnings)
            mean, variance = mean * factor, variance * factor.square()
        return Belief(mean, variance, shares)

    def _coarse_correction(self, counts: Tensor, mean: Tensor, binnings: int) -> Tensor:
        """Dim structure is wider than the network sees well, and binning brings it into view."""
        pooled = functional.avg_pool2d(counts, 2, ceil_mode=True, divisor_override=1)
        own = functional.avg_pool2d(mean, 2, ceil_mode=True, divisor_override=1)
        coarse = self.believe_all_ways(pooled, binnings - 1).mean
        # Bright pixels are better known at full resolution.
        trust = 0.75 / (1 + functional.max_pool2d(own.maximum(coarse), 3, 1, 1).square() / 4)
        change = functional.interpolate(((coarse / own).log() * trust)[None], None, 2.0, "bilinear")
        factor = change[0, :, : counts.shape[1], : counts.shape[2]].exp()
        return factor * (mean.sum() / (mean * factor).sum())

    def gradient(self, u: Tensor) -> Tensor:
        raise ValueError('The prior "learned" has no gradient. Use ps.reconstruct, or "pnp".')
