"""A denoiser as a prior."""

import zlib
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from .. import checks
from ..likelihoods import Likelihood
from .adapter import Adapter, Function
from .base import Prior
from .network import load_denoiser
from .scales import SCALES, Scale

NOISE_SHARE = 0.5  # the default noise level, as a share of the data's own noise at one pixel
MOST_NOISE = 0.22  # and at most this share of the mean level, or it would crowd the wall at zero
REACH = 3.0  # the prior is smooth, so a step can be this many times TV's, for the same spread


class PnP(Prior):
    """The prior whose score a Gaussian denoiser D knows: ∇g(u) = (u - D(u)) / σ².

    `denoiser` is a module or function, `denoiser(x, sigma)` or `denoiser(x)`, on (batch, 1,
    height, width) in 0..1; None is the shipped network. It sees the image on `scale`, with the
    intensity `peak` at 1. `sigma` is in the same units as its input. Both default to values
    taken from the data; give a fixed-noise network the `sigma` that it was trained for.
    `symmetrise` applies a different flip or quarter turn around each call.
    """

    cap = 2000
    remedy = (
        "Give PnP a larger sigma, and check that the denoiser takes and returns images in 0..1."
    )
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
    ) -> None:
        super().__init__(1.0, checks.one_of(scale, "scale", ("sqrt", "linear")))
        self.adapter = Adapter(load_denoiser() if denoiser is None else denoiser)
        self.sigma = checks.positive_or_none(sigma, "sigma")
        if self.sigma is not None and self.sigma > 1:
            raise ValueError(f"sigma is for images in 0..1, but is {sigma}. Divide it by 255?")
        self.peak = checks.positive_or_none(peak, "peak")
        self.symmetrise = symmetrise
        self.calls = self.refined = 0

    def settings(self) -> dict[str, object]:
        own = {"denoiser": self.adapter.name, "sigma": self.sigma, "peak": self.peak}
        return super().settings() | own | {"symmetrise": self.symmetrise}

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
        noise = min(
            NOISE_SHARE * _data_noise(likelihood, scale, rough),
            MOST_NOISE * _at(scale, likelihood.level),
        )
        # `unit` is the u that the denoiser sees as 1, and `noise` is sigma in units of u.
        self.unit = (
            _at(scale, self.peak) if self.peak else _at(scale, float(rough.max())) + 2 * noise
        )
        self.peak = float(scale.image(rough.new_tensor(self.unit)))
        self.sigma = self.sigma or noise / self.unit
        self.noise = self.sigma * self.unit
        self.register_buffer("spread", torch.zeros_like(rough))
        try:
            self._denoise(scale.variable(rough)[None], 0)
        except (TypeError, ValueError, RuntimeError) as error:
            call = "denoiser(x, sigma)" if self.adapter.takes_sigma else "denoiser(x)"
            raise ValueError(
                f"{call} failed on a grey image shaped (batch, 1, height, width): {error}. "
                "Wrap it in a function that takes and returns one."
            ) from error

    def _denoise(self, u: Tensor, turn: int) -> Tensor:
        assert self.sigma is not None
        flips = [axis for axis, bit in ((-1, 1), (-2, 2)) if turn & bit]
        z = (u / self.unit).flip(flips).reshape(-1, *u.shape[-2:])
        z = self.adapter(z.mT, self.sigma).mT if turn & 4 else self.adapter(z, self.sigma)
        return (z.flip(flips) * self.unit).reshape(u.shape)

    def _turn(self) -> int:
        # Scrambled, because a fixed cycle of turns could resonate with the sampler's oscillations.
        self.calls += 1
        return zlib.crc32(str(self.calls).encode()) % 8 if self.symmetrise else 0

    def gradient(self, u: Tensor) -> Tensor:
        return (u - self._denoise(u, self._turn())).div_(self.noise**2)

    def stiffness(self) -> float:
        return (REACH * self.noise) ** -2

    def envelope(self, smoothing: float) -> tuple[Callable[[Tensor], Tensor], float]:
        return self.gradient, self.noise**-2

    def refine(self, u: Tensor, generator: torch.Generator | None) -> Tensor:
        """The chain holds a clean image plus noise σ. Draw the clean image, given that.

        By Tweedie's formulas its mean is D(u), and each pixel's variance is σ² ∂D/∂u.
        """
        turn = self._turn()
        clean = self._denoise(u, turn)
        if generator is not None:
            probe, noise = torch.randn(
                2, *u.shape, generator=generator, dtype=u.dtype, device=u.device
            )
            if self.refined % 4 == 0:
                size = 0.1 * self.noise
                slope = ((self._denoise(u + size * probe, turn) - clean) * probe).mean(0) / size
                slope = functional.avg_pool2d(slope[None], 3, 1, 1, count_include_pad=False)[0]
                self.spread.lerp_(slope, max(1 / (self.refined // 4 + 1), 0.1))
            self.refined += 1
            clean = clean + self.noise * self.spread.clamp(0, 1).sqrt() * noise
        if self.scale == "linear":
            return clean.clamp_min(0)
        # The data was fitted by u², to which the noise adds σ², so the clean image is short of that.
        return (clean.square() + self.noise**2 * BACK).sqrt()


BACK = 1


def _at(scale: Scale, intensity: float) -> float:
    return float(scale.variable(scale.level.new_tensor(intensity)))


def _data_noise(likelihood: Likelihood, scale: Scale, rough: Tensor) -> float:
    """The std that the data alone leaves in one pixel of u, with the others known."""
    signs = torch.randint(2, rough.shape, generator=torch.Generator().manual_seed(0)).to(rough)
    change = likelihood.operator(scale.chain(2 * signs - 1, scale.variable(rough), rough))
    information = (likelihood.bend(likelihood.rate(rough)) * change.square()).sum() / rough.numel()
    return float(information.clamp_min(1e-30).rsqrt())
