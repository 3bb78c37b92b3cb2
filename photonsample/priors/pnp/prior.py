"""A denoiser as a prior."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from ...likelihoods import Likelihood, rough
from ...numerics import turns
from ...support import checks
from ..base import Prior
from ..foreign import Function
from ..scales import SCALES
from . import bins, safeguard
from .adapter import Adapter
from .network import Denoiser, load_denoiser
from .view import choose_view

JITTER = 0.8  # the std of pixels about their bin's mean, in sigmas
REACH = 3.5  # the prior is smooth, so a step can be this many times TV's, for the same spread
STEIN = 0.9  # the share of a true denoiser's shrinkage that the guard insists on
UNRESOLVED = 0.4  # in sigmas; set for a coverage near 90% on a validation photograph


class PnP(Prior):
    """The prior whose score a Gaussian denoiser D knows: ∇g(u) = (u - D(u)) / σ².

    `denoiser` is a module or function, `denoiser(x, sigma)` or `denoiser(x)`, on (batch, 1,
    height, width) in 0..1; None is the shipped network. It sees the image on `scale`, with the
    intensity `peak` at 1. `sigma` is in the same units as its input. Both default to values
    taken from the data; give a fixed-noise network the `sigma` that it was trained for.

    `binning` makes the denoiser work on means of that many pixels square; by default 1 to 4,
    rising as the light dims, or 1 if the noise level is fixed.

    `symmetrise` applies a different flip or quarter turn around each call. `guard` keeps the
    denoiser from amplifying any pattern, and widens the error bars for the detail that it cannot
    resolve. It is on by default for the shipped network only.
    """

    friction = 0.15  # the turns make the force noisy, which would heat a chain with less
    traceable = False  # each call takes another turn
    cap = 1500
    colour = False
    extra_memory = 200  # for the shipped network
    runaway = 30.0
    remedy = "Give PnP a larger sigma or guard=True, and check that the denoiser works in 0..1."
    saved = ("calls", "refined", "drawn")
    block: Tensor  # how many pixels share each one's bin
    slope: Tensor

    def __init__(
        self,
        denoiser: Function | None = None,
        sigma: float | None = None,
        *,
        scale: str = "sqrt",
        peak: float | None = None,
        binning: int | None = None,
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
        self.binning = None if binning is None else checks.integer(binning, "binning")
        self.calls, self.refined, self.drawn = 0, 0, torch.empty(0)

    def settings(self) -> dict[str, object]:
        names = ("sigma", "peak", "binning", "symmetrise", "guard")
        own = {name: getattr(self, name) for name in names}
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
        guess = rough.rough_image(likelihood, 40)
        given = {"sigma": self.sigma, "peak": self.peak}
        view = choose_view(
            likelihood, scale, guess, self.adapter.takes_sigma, binning=self.binning, **given
        )
        self.binning, self.unit, self.sigma = view.binning, view.unit, view.sigma
        self.peak = float(scale.image(guess.new_tensor(self.unit)))
        self.noise = self.sigma * self.unit  # sigma in units of u
        self.jitter = self.noise * (1 if self.binning == 1 else JITTER)
        # The data does part of the work of holding the noise in, and the denoiser the rest.
        held = (self.binning * self.noise) ** 2 * view.precision
        self.least = [STEIN * s * self.noise**2 / (1 + held) for s in safeguard.noise_shares()]
        self.register_buffer(
            "block", self._spread_out(self._pool(torch.ones_like(guess)[None], 1), guess)
        )
        self.register_buffer("slope", self._pool(torch.zeros_like(guess)[None]))
        try:
            self.first_guess(scale.variable(guess))
        except (TypeError, ValueError, RuntimeError) as error:
            call = "denoiser(x, sigma)" if self.adapter.takes_sigma else "denoiser(x)"
            raise ValueError(
                f"{call} failed on a grey image shaped (batch, 1, height, width): {error}. "
                "Wrap it in a function that takes and returns one."
            ) from error

    def _pool(self, u: Tensor, divisor: int | None = None) -> Tensor:
        return bins.pool(u, self.binning or 1, divisor)

    def _spread_out(self, means: Tensor, like: Tensor, mode: str = "nearest") -> Tensor:
        return bins.spread_out(means, self.binning or 1, like, mode)

    def _denoise(self, noisy: Tensor, turn: int, strength: float = 1.0) -> Tensor:
        assert self.sigma
        z = self.adapter(turns.turned(noisy / self.unit, turn), strength * self.sigma)
        clean = turns.unturned(z, turn) * self.unit
        return safeguard.bound_extremes(clean, noisy, self.noise) if self.guard else clean

    def _turn(self) -> int:
        self.calls += 1
        return turns.scrambled(self.calls) if self.symmetrise else 0

    def first_guess(self, u: Tensor) -> Tensor:
        # The network takes noise above sigma for texture, and a chain would then keep it.
        return self._spread_out(
            self._denoise(self._pool(u), 0, 2.5 if self.guard else 1.0), u
        ).abs()

    def expect_no_noise(self) -> None:
        self.least = [1e-6 * least for least in self.least]

    def gradient(self, u: Tensor) -> Tensor:
        noisy = self._pool(u)
        clean = self._denoise(noisy, self._turn())
        if self.guard:
            clean = safeguard.bound_octaves(clean, noisy, self.least)
        between = self._spread_out(noisy - clean, u) / (self.block * self.noise**2)
        if self.binning == 1:
            return between
        return between + (u - self._spread_out(noisy, u)) / self.jitter**2

    def stiffness(self) -> float:
        return (REACH * self.jitter) ** -2

    def envelope(self, smoothing: float) -> tuple[Callable[[Tensor], Tensor], float]:
        return self.gradient, self.jitter**-2

    def refine(self, u: Tensor, generator: torch.Generator | None) -> Tensor:
        """The chain holds a clean image plus noise σ. Draw the clean image, given that.

        By Tweedie's formulas its mean is D(u), and each pixel's variance is σ² ∂D/∂u.
        """
        assert self.binning
        noisy, turn = self._pool(u), self._turn()
        means = self._denoise(noisy, turn)
        clean, owed = self._spread_out(means, u, "bicubic"), 0.0
        if generator is not None:
            if self.refined % 4 == 0:
                probe, size = torch.empty_like(noisy).normal_(generator=generator), 0.1 * self.noise
                slope = (self._denoise(noisy + size * probe, turn) - means) * probe / size
                slope = functional.avg_pool2d(slope.mean(0)[None], 3, 1, 1, count_include_pad=False)
                self.slope.lerp_(slope, max(1 / (self.refined // 4 + 1), 0.1))
            # In opposite pairs, so that this noise widens the std and leaves the mean alone.
            self.drawn = (
                -self.drawn
                if self.refined % 2
                else torch.empty_like(u).normal_(generator=generator)
            )
            self.refined += 1
            extra = UNRESOLVED**2 if self.guard else 0.0
            variance = self._spread_out(self.slope.clamp(0, 1), self.block) + extra
            clean = clean + self.noise * variance.sqrt() * self.drawn
            owed = (1 - extra) * self.noise**2 + (1 - self.binning**-2) * self.jitter**2
        if self.scale == "linear":
            return clean.clamp_min(0)
        # The data was fitted by u², to which the chain's noise adds its variance. Keep that flux.
        return (clean.square() + owed).sqrt()
