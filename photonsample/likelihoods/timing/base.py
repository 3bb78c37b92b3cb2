"""What lifetimes and delays share: each histogram becomes one estimate, with its information."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...numerics.smoothing import window_sum
from ...support import checks, modes
from ...support.checks import Array
from ..base import Likelihood
from ..pooling import Windows

FEWEST_BINS = 8
CHUNK = 2**21  # values of the histograms that are worked on at a time
MAPS = ("total", "photons", "stray", "rough", "doubt")  # those of `Reduced` that are kept
PILE_UP = (
    "Late photons are {:.0%} rarer than early ones can explain. That is the sign of pile-up, which "
    "makes times too short. Lower the count rate, or correct the histograms first."
)


class Reduced(NamedTuple):
    """One image's histograms. The tensors are maps."""

    values: Tensor
    information: Tensor
    total: Tensor  # the photons in the bins that count
    photons: Tensor  # those of the signal
    stray: Tensor  # those of the background, on average
    rough: Tensor  # the image, from enough neighbours' photons
    doubt: Tensor  # a std that the prior cannot remove
    curves: dict[str, np.ndarray]  # the summed histogram's fit, and the response
    notes: list[str]
    common: float = 0.0  # the relative std that all the pixels share


def pooled(sums: Tensor, weights: Tensor, worth: Tensor, wanted: float, own: float = 1) -> Tensor:
    """Their ratio, over as many neighbours as make their `worth` add up to what is `wanted`."""
    maps = torch.stack([sums, weights, worth])
    total, axes = maps * own, sums.ndim
    for scale in (0.7, 1.4, 3.0, 6.0, 12.0, math.inf):
        whole = maps.flatten(1).sum(1).view(3, *[1] * axes)
        more = (window_sum(maps, scale, axes) if scale < math.inf else whole) - maps
        total = total + more * ((wanted - total[2]) / (more[2] + 1e-20)).clamp(0, 1)
    return total[0] / (total[1] + 1e-20)


def rows_of(histograms: Tensor, *maps: Tensor) -> Any:
    """Some pixels at a time: their histograms, and a column of each map."""
    rows, size = histograms.flatten(0, -2), max(CHUNK // histograms.shape[-1], 1)
    return zip(rows.split(size), *(x.reshape(-1, 1).split(size) for x in maps), strict=True)


def shortfall(early: np.ndarray, late: np.ndarray) -> list[str]:
    """The warning of pile-up, if these late bins have clearly fewer counts than the early ones."""
    if min(len(early), len(late)) < 2 or not early.any():
        return []
    lack = min(early.mean(), np.median(early) + 1) - late.mean()  # a second pulse is no floor
    clear = lack > 5 * (early.mean() / len(early) + late.mean() / len(late)) ** 0.5
    return [PILE_UP.format(lack / early.mean())] * bool(clear and lack > 0.1 * early.mean())


class Timing(Likelihood):
    """Each pixel's estimate is Gaussian about the image. `trials` holds its precision."""

    per_pixel = (*Likelihood.per_pixel, *MAPS)
    familiar = replicable = False
    total: Tensor
    photons: Tensor
    stray: Tensor
    rough: Tensor
    doubt: Tensor

    @modes.plain()
    def __init__(
        self,
        histograms: Array,
        response: Array | None,
        bin_width: float,
        *,
        axes: str | None = None,
    ) -> None:
        if bin_width is None:
            raise ValueError("bin_width is missing. Give the width of one bin, in ns.")
        self.bin_width = checks.positive(bin_width, "bin_width")
        data = checks.as_tensor(histograms, "histograms")
        if data.ndim < 2 + (axes is None) or data.shape[-1] < FEWEST_BINS:
            raise ValueError(
                f"histograms has shape {tuple(data.shape)}, with no time axis. It must be an image "
                f"with a last axis of at least {FEWEST_BINS} bins."
            )
        data = checks.whole(checks.non_negative(data, "histograms"), "histograms", "Pass counts.")
        if isinstance(axes, str) and len(axes) == data.ndim and axes[-1] in "tT":
            axes = axes[:-1]
        super().__init__(data[..., 0], "the image of the histograms", None, axes)
        assert self.order
        data = self.order[1].standardised(data.float().movedim(-1, 0)).movedim(0, -1)
        image, pulse = self.shape[-len(self.space.spatial) :], _response(response, data.shape[-1])
        if not data.reshape(-1, math.prod(image) * data.shape[-1]).any(1).all():
            raise ValueError("The histograms of an image hold no photons.")
        each = [
            self._reduce(one.contiguous(), pulse)
            for one in data.reshape(-1, *image, data.shape[-1])
        ]

        def joined(name: str) -> Tensor:
            return torch.stack([getattr(one, name) for one in each]).view(self.shape)

        for name in MAPS:
            self.register_buffer(name, joined(name))
        self.curves = {key: np.sum([one.curves[key] for one in each], 0) for key in each[0].curves}
        self.common = max(one.common for one in each)
        self.notes = list(dict.fromkeys(note for one in each for note in one.notes))
        information = joined("information")
        self._store(joined("values") * information, information, 0.0, None)

    def _reduce(self, histograms: Tensor, response: np.ndarray | None) -> Reduced:
        raise NotImplementedError

    def loss(self, rate: Tensor) -> Tensor:
        return self.slope(rate).square() / (2 * self.trials + 1e-30)

    def slope(self, rate: Tensor) -> Tensor:
        return self.trials * rate - self.counts

    def information(self, rate: Tensor) -> Tensor:
        return self.trials + torch.zeros_like(rate)

    bend = information

    def deviance(self, rate: Tensor) -> Tensor:
        return 2 * self.loss(rate).double()

    def prox(self, target: Tensor, step: float) -> Tensor:
        return ((target + step * self.counts) / (1 + step * self.trials)).clamp_min(1e-15)

    def rough_rate(self, photons: float = 20) -> Tensor:
        return self.rough.clamp_min(0.1 * self.bin_width)

    def window_test(self, rate: Tensor) -> Callable[[Tensor, Tensor, Windows], Tensor]:
        """Bernstein's bound, as the estimate from a few photons has a long tail."""

        def surprise(seen: Tensor, due: Tensor, sums: Windows) -> Tensor:
            stds = (seen - due).abs() / (sums(self.trials) + 1e-20).sqrt()
            return stds.square() / (2 + 4 * stds / (sums(self.photons) + 1e-3).sqrt())

        return surprise

    def weights(self) -> Tensor:
        return self.photons

    def calibration_errors(self) -> tuple[float, float]:
        return self.common, 0.0

    def cautions(self) -> list[str]:
        return self.notes

    def about(self) -> dict[str, Any]:
        return super().about() | {"bin_width": self.bin_width}


def _response(given: Array | None, bins: int) -> np.ndarray | None:
    if given is None:
        return None
    values = checks.non_negative(checks.as_tensor(given, "response"), "response").cpu().numpy()
    if values.size != bins or max(values.shape, default=0) != bins:
        raise ValueError(f"response has shape {values.shape}, but the histograms have {bins} bins.")
    values = values.ravel().astype(float)
    # A measured one stands on the detector's dark counts, which are part of the background.
    values = (values - np.median(values)).clip(0)
    if not values.any():
        raise ValueError("response has no pulse.")
    return np.asarray(values / values.sum())
