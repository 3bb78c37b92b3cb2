"""The prior that a network knows."""

import functools
import os
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...compat.denoiser import PoissonNetwork
from ...likelihoods import Likelihood
from ...numerics import turns
from ...support import checks
from .. import weights
from ..base import Prior
from ..foreign import Network as Foreign
from ..foreign import OnImages, weights_of
from .loading import load_network, ready
from .network import LoopNetwork

FILES = {2: "learned-image.safetensors", 3: "learned-volume.safetensors"}
Network = Callable[..., Any]


@functools.cache
def _shipped(name: str) -> tuple[Network, dict[torch.device, Network]]:
    return load_network(weights.shipped(name)), {}


class Learned(Prior):
    """The prior behind a network.

    `network` is None for the shipped ones, for images and for volumes; the path of weights that
    were trained or adapted; or your own module or function. That takes counts n ~ Poisson(x)
    shaped (batch, 1, *image), and returns the mean and the variance of x, as a pair or as two
    channels.

    Unless the data is plain counts, your own network sees simulated ones. `exposure` is how many
    it gets for each unit of the image, by default a number taken from the data.
    """

    extra_memory = 550  # of which a third is what the C library keeps of freed maps
    gain: float | None = None  # in dB, on held-out data, if `adapt` has just made it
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
        # In a tuple with its copy on each device, so that moving the prior leaves it alone.
        self.held = None if network is None else (network, dict[torch.device, Network]())
        self.source = (
            getattr(network, "__name__", type(network).__name__) if self.held else "shipped"
        )
        self.exposure = checks.positive_or_none(exposure, "exposure")

    @property
    def looped(self) -> bool:
        """Whether the network runs in the trained loop. Any other runs in a chain."""
        return self.held is None or isinstance(self.held[0], LoopNetwork)

    @property
    def offers(self) -> str:  # type: ignore[override]
        return "unrolled" if self.looped else "belief"

    @staticmethod
    def suits(shape: tuple[int, ...], timed: bool = False) -> bool:
        """Whether the shipped networks were trained on anything like this shape."""
        return len(shape) in FILES and min(shape[-2:]) >= 8 and (timed or shape[0] >= 4)

    @staticmethod
    def can_pool(likelihood: Likelihood) -> bool:
        """Whether each frame of this movie has its own frame of data, for others to borrow."""
        shapes = (part.counts.shape for part in likelihood.parts())
        return all(shape[:-2] == likelihood.shape[:-2] for shape in shapes)

    @property
    def batches(self) -> bool:  # type: ignore[override]
        return self.looped

    @property
    def colour(self) -> bool:  # type: ignore[override]
        return self.looped

    def settings(self) -> dict[str, object]:
        own = {"network": self.source, "exposure": self.exposure}
        return super().settings() | own

    def tensors(self) -> list[Tensor]:
        return weights_of(self.held[0]) if self.held else []

    def prepare(self, likelihood: Likelihood) -> None:
        axes, timed = len(likelihood.space.image), likelihood.space.timed
        if axes not in FILES:
            raise ValueError(
                f"learned works on images and volumes, not shape {likelihood.shape}. "
                'Use prior="auto-tv".'
            )
        if timed and self.looped and not self.can_pool(likelihood):
            raise ValueError(
                f"learned needs a frame of data for each of the movie's {likelihood.shape[-3]} "
                f'frames, not data of shape {tuple(likelihood.counts.shape)}. Use prior="auto-tv".'
            )
        if self.source == "shipped":
            self.held = _shipped(FILES[axes - timed])
            return
        assert self.held
        self.held = (
            self.held[0],
            {},
        )  # no copy outlasts a run, as the network may be trained further
        if isinstance(network := self.held[0], LoopNetwork | PoissonNetwork):
            if timed and not self.looped:
                raise ValueError(
                    "These weights cannot run a movie. Pass frames=True in place of movie=True."
                )
            if network.axes != axes - timed:
                raise ValueError(
                    f"The network is for {network.axes} axes, but the image has shape "
                    f"{likelihood.shape}. For a stack of images, name its axes or pass frames=True."
                )
            return

        def trial(fitted: OnImages) -> None:
            self.own = fitted
            self.believe(likelihood.counts.new_ones(1, *likelihood.space.image), 0)

        try:
            OnImages(Foreign(network, likelihood.counts.device), likelihood.space, trial)
        except ValueError as error:
            raise ValueError(
                f"network(counts) {error}. It must return the mean and the variance."
            ) from error

    def network_on(self, device: torch.device) -> Any:
        """Its copy that is `ready` there."""
        assert self.held
        network, copies = self.held
        if device not in copies:
            copies[device] = ready(network, device)  # type: ignore[arg-type]
        return copies[device]

    @torch.no_grad()
    def believe(self, counts: Tensor, turn: int) -> list[Tensor]:
        """What a Poisson denoiser says of counts (batch, *image), in one of eight `turns`.

        That is a mean, a variance, and along a second axis its shares on each scale of smoothing.
        """
        if self.held and isinstance(self.held[0], PoissonNetwork):
            belief = self.network_on(counts.device)(turns.turned(counts, turn).contiguous())
            return [turns.unturned(part, turn).contiguous() for part in belief]
        if len(parts := self.own(counts[:, None])) != 2:
            raise ValueError(f"it returned {len(parts)} map(s), not 2")
        return [parts[0][:, 0], parts[1][:, 0], torch.ones_like(parts[0])]

    def gradient(self, u: Tensor) -> Tensor:
        raise ValueError('The prior "learned" has no gradient. Use ps.reconstruct, or "pnp".')
