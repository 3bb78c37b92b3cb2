"""A Gaussian denoiser as a prior."""

import torch
from torch import Tensor

from ...likelihoods import Likelihood
from ...support import checks
from ..denoising import Denoising
from ..foreign import Function, OnImages, name_of, takes_sigma
from .network import Denoiser, load_denoiser

LEVELS = [0.4 / 1.15**k for k in range(30)]  # that a network with one sigma is tried at


class PnP(Denoising):
    """The prior that a Gaussian denoiser knows.

    `denoiser` is a module or function, `denoiser(x, sigma)` or `denoiser(x)`, on (batch, channels,
    *image) from 0 to 1; None is the shipped network. It sees the image on `scale`, with the
    intensity `peak` at 1. `sigma` is in the same units as its input. Both come from the data
    unless they are given, and a network that ignores sigma is tried to find its own.
    `symmetrise` applies a different flip or quarter turn around each call.
    `binning` and `guard` have no effect.
    """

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
        denoiser = load_denoiser() if denoiser is None else denoiser
        ours = isinstance(denoiser, Denoiser)
        scale = checks.one_of(scale, "scale", ("sqrt", "linear"))
        # The turns that it would average over come one at a time.
        super().__init__(denoiser.once if ours and symmetrise else denoiser, peak, scale)  # type: ignore[attr-defined]
        self.source, self.takes_sigma = name_of(denoiser), takes_sigma(denoiser)
        self.sigma, self.symmetrise = checks.positive_or_none(sigma, "sigma"), symmetrise
        if self.sigma is not None and self.sigma > 1:
            raise ValueError(f"sigma is for images in 0..1, but is {sigma}. Divide it by 255?")
        self.unused = {"binning": binning, "guard": ours if guard is None else guard}
        self.clipped = False

    def settings(self) -> dict[str, object]:
        own = super().settings()
        own["denoiser"] = own.pop("network")
        return own | {"sigma": self.sigma, "symmetrise": self.symmetrise} | self.unused

    def call(self, x: Tensor, sigma: float | Tensor) -> Tensor:
        inside = x.clamp(0, 1) if self.clipped else x
        (output,) = self.network(inside, *[sigma] * self.takes_sigma)
        return output + (x - inside) if self.clipped else output

    def _trial(self, network: OnImages) -> None:
        """One that takes only values from 0 to 1 gets those, and the rest passes through."""
        self.network, self.clipped = network, True
        self.call(
            self.guess[:1].mT if self.symmetrise and self.guess.ndim > 3 else self.guess[:1],
            self.level,
        )
        super()._trial(network)
        self.clipped = False
        try:
            self.clipped = not self.call(0.5 + 0.4 * self.noise, self.level).isfinite().all()
        except Exception:  # the user's code has no one type of error
            self.clipped = True

    def prepare(self, likelihood: Likelihood) -> None:
        super().prepare(likelihood)
        noisy = self.guess[:1] + self.level * self.noise
        if self.sigma is None and torch.equal(*(self.call(noisy, s) for s in (0.02, 0.1))):
            self.sigma = self._own_level()
            self.level, self.small = self.sigma or self.level, self.sigma or self.small
            self.blind = True

    def _own_level(self) -> float | None:
        """The most noise that it removes from a flat image; None if that hardly matters to it."""
        noise = torch.special.ndtri(self.noise / 12**0.5 * 0.999 + 0.5)
        if noise.numel() < 64:
            return None
        flat = self.call(torch.full_like(noise, 0.5), self.level)
        left = [float((self.call(0.5 + s * noise, s) - flat).std()) / s for s in LEVELS]
        if not (best := min(left)) < 0.9:
            return None
        enough = [share < best + 0.1 * (1 - best) for share in left]
        return (
            None if enough[0] or left[0] < best + 0.3 * (1 - best) else LEVELS[enough.index(True)]
        )
