"""What a denoiser and a diffusion model share: they remove Gaussian noise of a known level."""

import itertools
import warnings
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..likelihoods import Likelihood
from ..numerics import turns
from ..numerics.smoothing import smooth
from ..operators.custom import agree, random
from .foreign import Network, OnImages, Unusable
from .neural import Neural
from .scales import SCALES

SMALL = 0.3  # for a chain that fits the noisy image: sigma, as a share of the data's noise
MOST = 0.2  # and at most this share of the mean level, or it would crowd the wall at zero
REACH = 3.5  # the prior is smooth, so a step can be this many times TV's, for the same spread


class Denoising(Neural):
    """The prior whose score a denoiser D knows: ∇g(u) = (u - D(u)) / σ².

    A subclass gives `call`, and may fix `sigma`, the only noise level that its network knows.
    """

    offers = "denoiser"
    friction = 0.15  # a network's force is noisy, which would heat a chain with less
    cap = 1000
    extra_memory = 300  # with the shipped network
    saved = ("calls",)
    sigma: float | None = None
    most = 0.3  # the largest sigma that the network is taken to know
    blind = False  # whether it does the same whatever sigma it is told
    symmetrise = False
    word = "denoiser"

    @property
    def remedy(self) -> str:  # type: ignore[override]
        return (
            f"The {self.word} {self.source} amplifies some pattern. Check that it works on images "
            "from 0 to 1 and that peak is right, or give it a larger sigma."
        )

    def call(self, x: Tensor, sigma: float | Tensor) -> Tensor:
        """Denoise (batch, channels, *image) with `self.network`. A tensor is one for each image."""
        raise NotImplementedError

    def nearest(self, sigma: float) -> float:
        """The level nearest to this one that the network knows."""
        return self.sigma or min(sigma, self.most)

    def prepare(self, likelihood: Likelihood) -> None:
        super().prepare(likelihood)
        self.calls, self.level = 0, self.sigma or self.nearest(0.05)
        self.noise = 12**0.5 * (random(tuple(self.guess[:1].shape), self.guess.device) - 0.5).to(
            self.guess
        )
        self.shape_of_sigma: tuple[int, ...] | None = None
        try:
            OnImages(Network(self.held[0], self.guess.device), self.space, self._trial)
        except ValueError as error:
            raise ValueError(
                f"The {self.word} {self.source} {error}. Wrap it in a function that takes and "
                "returns such images."
            ) from error
        if len(self.guess) > 1:
            self._find_shape_of_sigma()
        # The paper's samplers fit the data with the noisy image, which needs a small sigma.
        scale = SCALES[self.scale](likelihood.levels())
        u = self.guess.view(1, *self.space.shape) * self.unit
        x = scale.image(u)
        change = likelihood.operator(scale.chain(torch.ones_like(u) * self.unit, u, x))
        precision = (
            likelihood.linearised(likelihood.rate(x))[1] * change.square()
        ).sum() / u.numel()
        self.small = self.nearest(
            min(SMALL * float(precision) ** -0.5, MOST * float(self.guess.mean()))
        )

    def _trial(self, network: OnImages) -> None:
        self.network = network
        self.call(self.guess[:1] + self.level * self.noise, self.level)

    def _find_shape_of_sigma(self) -> None:
        """How it takes a level for each image of a batch, if it does."""
        x, levels = (
            self.guess[:2] + self.level * self.noise,
            [self.level, self.nearest(self.level / 2)],
        )
        apart = self._denoise(x, levels)
        for shape in ((-1, *[1] * (x.ndim - 1 - self.network.sliced)), (-1,)):
            try:
                if agree(self.call(x, x.new_tensor(levels).view(shape)), apart):
                    self.shape_of_sigma = shape
                    return
            except Exception:  # the user's code has no one type of error
                continue

    def _denoise(self, x: Tensor, sigmas: Sequence[float], levels: Tensor | None = None) -> Tensor:
        if len(set(sigmas)) == 1:
            return self.call(x, sigmas[0])
        if self.shape_of_sigma is None or levels is None:
            return torch.cat(
                [self.call(one[None], s) for one, s in zip(x, itertools.cycle(sigmas))]
            )
        return self.call(x, levels.repeat(len(x) // len(levels)).view(self.shape_of_sigma))

    def denoise(
        self, v: Tensor, sigmas: Sequence[float], levels: Tensor | None = None, again: bool = False
    ) -> Tensor:
        """v is (chains, *image), with white at 1. `levels` is `sigmas` on the device, one an image.

        Each call takes another flip or turn, but `again` takes the last one's.
        """
        self.calls += not again
        turn = turns.scrambled(self.calls) if self.symmetrise and len(self.space.image) > 1 else 0
        x = turns.turned(v.reshape(-1, *self.guess.shape[1:]), turn)
        return turns.unturned(self._denoise(x, sigmas, levels), turn).reshape(v.shape)

    def examine(self) -> None:
        """Refuse a network that does not give back an image like the one that it is given."""
        clean, axes = self.guess[:1], len(self.space.image)
        noisy = clean + self.level * self.noise
        output = self.call(noisy, self.level)

        def far(estimate: Tensor) -> bool:
            error = float(smooth(estimate - clean, 2.0, axes).square().mean().sqrt())
            return not error < 0.4 * float(clean.square().mean().sqrt()) + 0.3 * self.level

        name = f"The {self.word} {self.source}"
        if far(output) and not far(noisy - output):
            raise Unusable(f"{name} returns the noise, not the denoised image. {self.if_noise}")
        if far(output):
            raise Unusable(
                f"{name} does not denoise images from 0 to 1: a mean of {float(noisy.mean()):.3g} "
                f"came back as {float(output.mean()):.3g}. {self.if_range}"
            )
        if (
            float((output - self.call(clean, self.level)).std())
            > 0.99 * self.level * float(self.noise.std())
            and clean.numel() > 64
        ):
            warnings.warn(
                f"{name} does not denoise at sigma {self.level:.2g}. {self.if_range}", stacklevel=2
            )

    if_noise = "Wrap it: lambda x, sigma: x - network(x, sigma)."
    if_range = "If it uses another range, wrap it in a function that converts x and sigma."

    def gradient(self, u: Tensor) -> Tensor:
        v = u / self.unit
        return (v - self.denoise(v, [self.small])) / (self.unit * self.small**2)

    def stiffness(self) -> Tensor:
        return (REACH * self.small * self.unit) ** -2

    def envelope(self, smoothing: float) -> tuple[Callable[[Tensor], Tensor], float]:
        return self.gradient, (self.small * float(self.unit.min())) ** -2
