"""A denoiser as a prior."""

import zlib
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from .. import checks
from ..likelihoods import Likelihood
from . import safeguard
from .adapter import Adapter, Function
from .base import Prior
from .network import Denoiser, load_denoiser
from .scales import SCALES, Scale

NOISE_SHARE = 0.5  # the default noise level, as a share of the data's own noise at one pixel
MOST_NOISE = 0.2  # and at most this share of the mean level, or it would crowd the wall at zero
REACH = 3.5  # the prior is smooth, so a step can be this many times TV's, for the same spread
STEIN = 0.9  # the share of a true denoiser's shrinkage that the guard insists on
UNRESOLVED = 0.4  # in sigmas; set for a coverage near 90% on a validation photograph


class PnP(Prior):
    """The prior whose score a Gaussian denoiser D knows: ∇g(u) = (u - D(u)) / σ².

    `denoiser` is a module or function, `denoiser(x, sigma)` or `denoiser(x)`, on (batch, 1,
    height, width) in 0..1; None is the shipped network. It sees the image on `scale`, with the
    intensity `peak` at 1. `sigma` is in the same units as its input. Both default to values
    taken from the data; give a fixed-noise network the `sigma` that it was trained for.

    `symmetrise` applies a different flip or quarter turn around each call. `guard` keeps the
    denoiser from amplifying any pattern, and widens the error bars for the detail that it cannot
    resolve. It is on by default for the shipped network only.
    """

    friction = 0.15  # the turns make the force noisy, which would heat a chain with less
    cap = 1500
    remedy = "Give PnP a larger sigma or guard=True, and check that the denoiser works in 0..1."
    saved = ("calls", "refined")
    spread: Tensor

    def __init__(
        self,
        denoiser: Function | None = None,
        sigma: float | None = None,
        *,
        scale: str = "sqrt",
        peak: float | None = None,
        symmetrise: bool = True,
        guard: bool | None = None,
    ) -> None:
        super().__init__(1.0, checks.one_of(scale, "scale", ("sqrt", "linear")))
        self.adapter = Adapter(load_denoiser() if denoiser is None else denoiser)
        self.sigma = checks.positive_or_none(sigma, "sigma")
        if self.sigma is not None and self.sigma > 1:
            raise ValueError(f"sigma is for images in 0..1, but is {sigma}. Divide it by 255?")
        self.peak = checks.positive_or_none(peak, "peak")
        self.symmetrise = symmetrise
        self.guard = isinstance(self.adapter.denoiser, Denoiser) if guard is None else guard
        self.calls = self.refined = 0

    def settings(self) -> dict[str, object]:
        own = {name: getattr(self, name) for name in ("sigma", "peak", "symmetrise", "guard")}
        return super().settings() | {"denoiser": self.adapter.name} | own

    def tensors(self) -> list[Tensor]:
        return self.adapter.tensors()

    def prepare(self, likelihood: Likelihood) -> None:
        if len(likelihood.shape) != 2:
            raise ValueError(
                f"pnp works on 2-D images, not shape {likelihood.shape}. Use frames=True for a "
                'stack, or a TV prior such as "sqrt-tv".'
            )
        scale = SCALES[self.scale](likelihood.counts.new_tensor(likelihood.level))
        rough = likelihood.rough_image(40)
        signs = 2 * torch.randint(2, rough.shape, generator=torch.Generator().manual_seed(0)) - 1
        one_pixel = _information(likelihood, scale, rough, signs.to(rough))
        noise = min(NOISE_SHARE / one_pixel**0.5, MOST_NOISE * _at(scale, likelihood.level))
        # `unit` is the u that the denoiser sees as 1, and `noise` is sigma in units of u.
        self.unit = _at(scale, self.peak or float(rough.max())) + (0 if self.peak else 2 * noise)
        self.peak = float(scale.image(rough.new_tensor(self.unit)))
        self.sigma = self.sigma or noise / self.unit
        self.noise = self.sigma * self.unit
        # The data does part of the work of holding the noise in, and the denoiser the rest.
        held = self.noise**2 * _information(likelihood, scale, rough, torch.ones_like(rough))
        self.least = [STEIN * s * self.noise**2 / (1 + held) for s in safeguard.noise_shares()]
        self.register_buffer("spread", torch.zeros_like(rough))
        try:
            self.first_guess(scale.variable(rough))
        except (TypeError, ValueError, RuntimeError) as error:
            call = "denoiser(x, sigma)" if self.adapter.takes_sigma else "denoiser(x)"
            raise ValueError(
                f"{call} failed on a grey image shaped (batch, 1, height, width): {error}. "
                "Wrap it in a function that takes and returns one."
            ) from error

    def _denoise(self, u: Tensor, turn: int, strength: float = 1.0) -> Tensor:
        assert self.sigma is not None
        noisy = u.reshape(-1, *u.shape[-2:])
        flips = [axis for axis, bit in ((-1, 1), (-2, 2)) if turn & bit]
        z, sigma = (noisy / self.unit).flip(flips), strength * self.sigma
        z = self.adapter(z.mT, sigma).mT if turn & 4 else self.adapter(z, sigma)
        clean = z.flip(flips) * self.unit
        if self.guard:
            clean = safeguard.bound_extremes(clean, noisy, self.noise)
        return clean.reshape(u.shape)

    def _turn(self) -> int:
        # Scrambled, because a fixed cycle of turns could resonate with the sampler's oscillations.
        self.calls += 1
        return zlib.crc32(str(self.calls).encode()) % 8 if self.symmetrise else 0

    def first_guess(self, u: Tensor) -> Tensor:
        # The network takes noise above sigma for texture, and a chain would then keep it.
        return self._denoise(u, 0, 2.5 if self.guard else 1.0).abs()

    def expect_no_noise(self) -> None:
        self.least = [1e-6 * least for least in self.least]

    def gradient(self, u: Tensor) -> Tensor:
        clean = self._denoise(u, self._turn())
        if self.guard:
            stack = (-1, *u.shape[-2:])
            clean = safeguard.bound_octaves(clean.reshape(stack), u.reshape(stack), self.least)
        return (u - clean.reshape(u.shape)).div_(self.noise**2)

    def stiffness(self) -> float:
        return (REACH * self.noise) ** -2

    def envelope(self, smoothing: float) -> tuple[Callable[[Tensor], Tensor], float]:
        return self.gradient, self.noise**-2

    def refine(self, u: Tensor, generator: torch.Generator | None) -> Tensor:
        """The chain holds a clean image plus noise σ. Draw the clean image, given that.

        By Tweedie's formulas its mean is D(u), and each pixel's variance is σ² ∂D/∂u.
        """
        turn = self._turn()
        clean, owed = self._denoise(u, turn), 0.0
        if generator is not None:
            probe, noise = u.new_empty(2, *u.shape).normal_(generator=generator)
            if self.refined % 4 == 0:
                size = 0.1 * self.noise
                slope = ((self._denoise(u + size * probe, turn) - clean) * probe).mean(0) / size
                slope = functional.avg_pool2d(slope[None], 3, 1, 1, count_include_pad=False)[0]
                self.spread.lerp_(slope, max(1 / (self.refined // 4 + 1), 0.1))
            self.refined += 1
            extra = UNRESOLVED**2 if self.guard else 0.0
            clean = clean + self.noise * (self.spread.clamp(0, 1) + extra).sqrt() * noise
            owed = 1 - extra
        if self.scale == "linear":
            return clean.clamp_min(0)
        # The data was fitted by u², to which the noise adds σ². Keep that flux.
        return (clean.square() + owed * self.noise**2).sqrt()


def _at(scale: Scale, intensity: float) -> float:
    return float(scale.variable(scale.level.new_tensor(intensity)))


def _information(likelihood: Likelihood, scale: Scale, image: Tensor, direction: Tensor) -> float:
    """The data's precision for a change of u along `direction`, per pixel."""
    change = likelihood.operator(scale.chain(direction, scale.variable(image), image))
    total = (likelihood.information(likelihood.rate(image)) * change.square()).sum()
    return max(float(total) / image.numel(), 1e-30)
