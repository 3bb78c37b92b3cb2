"""Fluorescence lifetimes."""

import math

import numpy as np
import torch
from torch import Tensor

from ...numerics.smoothing import window_sum
from ...support import checks
from ...support.checks import Array
from .base import Reduced, Timing, pooled, rows_of, shortfall
from .decay import GAPS, Decay

GRID = 400  # lifetimes, about which a histogram's likelihood can be expanded
POOL = 60.0  # photons, from which that lifetime is chosen
STEPS = 5
MIXED = (0.05, 0.2)  # the shortfalls at which decays begin to count as mixtures, and wholly do
TAIL = 0.5  # photons; an estimate from few has a long tail, which a prior would take for detail


class Lifetime(Timing):
    """`histograms` of photons' arrival times, in bins of `bin_width` ns along the last axis.

    The image is each pixel's lifetime, in ns. A decay that is not one exponential gives the
    mean of its lifetimes, weighted by their photons. `response` is the instrument's, in the same
    bins, or None to fit a Gaussian one. The brightness and a flat background come from the data.
    `axes` names the other axes, as for `Poisson`. The `period` of the pulses, in ns, is estimated
    unless it is given, and what that leaves in doubt goes into the errors of regions.
    """

    def __init__(
        self,
        histograms: Array,
        response: Array | None,
        bin_width: float,
        *,
        axes: str | None = None,
        period: float | None = None,
    ) -> None:
        self.period = None if period is None else checks.positive(period, "period")
        super().__init__(histograms, response, bin_width, axes=axes)

    def _gaps(self, counts: np.ndarray) -> tuple[float, ...]:
        if self.period is None:
            return GAPS
        if self.period < 0.9 * (lit := np.count_nonzero(counts) * self.bin_width):
            raise ValueError(f"period is {self.period:g} ns, but photons arrive over {lit:.4g} ns.")
        return (self.period / (len(counts) * self.bin_width) - 1,)

    def linearised(self, rate: Tensor) -> tuple[Tensor, Tensor]:
        """The noise grows in step with the lifetime."""
        factor = (self.rough / rate).clamp(1 / 3, 3).square() * self.photons / (self.photons + TAIL)
        return -self.slope(rate) * factor, self.trials * factor

    def _reduce(self, histograms: Tensor, response: np.ndarray | None) -> Reduced:
        def summed(chosen: Tensor) -> np.ndarray:
            return (chosen.flatten().float() @ histograms.flatten(0, -2)).double().cpu().numpy()

        ones = torch.ones_like(histograms[..., 0])
        gaps = self._gaps(counts := summed(ones))
        decay = Decay.of(counts, response, gaps)
        live, whole = ones.new_tensor(decay.live), decay.plainest(counts)
        if whole.level * decay.live.sum() > 0.97 * whole.curve.sum():
            raise ValueError("The histograms show no decay. Their last axis must be time.")
        total = histograms @ live
        around = pooled(total, ones, total, 40, own=0)  # a pixel's own would bias its score
        # Dim pixels show the background best. Bright ones may have more, from afterpulses.
        dim = around < 1.15 * around.mean()
        stray = ones * (low := decay.plainest(summed(dim)).level / float(dim.sum()))
        if count := float((~dim).sum()):
            high = decay.plainest(summed(~dim), low * count).level / count
            dark, bright = around[dim].mean(), around[~dim].mean()
            stray = (low + (high - low) * (around - dark) / (bright - dark)).clamp_min(0)
        signal = (around - stray * live.sum()).clamp_min(0.02 * total.mean())
        whole = decay.plainest(counts, float(stray.sum()))

        lifetimes = np.geomspace(0.2, 2 * len(counts), GRID)
        shapes, above, below = (decay.shapes(lifetimes * k) for k in (1, 1.01, 0.99))
        slopes = (above - below) / (0.02 * lifetimes[:, None])
        shapes = shapes + 1e-4 * decay.live / decay.live.sum()  # so that no one photon decides
        grid, shape, slope, clock = map(
            ones.new_tensor, (lifetimes, shapes, slopes, decay.clock(whole))
        )
        anchor, mixed = ones * whole.mean, 0.0
        for step in range(STEPS):
            index = torch.bucketize(anchor, grid).clamp_max(GRID - 1)
            parts = [
                _step(
                    part * live, shape[k[:, 0]], slope[k[:, 0]], a * live, b, clock - grid[k], mixed
                )
                for part, k, a, b in rows_of(histograms, index, stray, signal)
            ]
            score, information, photons = (
                torch.cat(x).view_as(ones) for x in zip(*parts, strict=True)
            )
            used = grid[index]
            sums, worth = information * used + score, information * used.square()
            anchor = pooled(sums, information, worth, POOL).clamp(used / 3, 3 * used)
            if step == STEPS - 3:  # one exponential's fit falls short of a mixture's mean
                short = 1 - float((anchor * photons).sum() / photons.sum()) / whole.mean
                mixed = float(np.interp(short, MIXED, (0, 1)))
        # A weight that followed the pixel's own noise would favour short lifetimes.
        others = pooled(sums, information, worth, POOL, own=0).clamp(used / 2, 2 * used)
        rough, width = others.lerp(used, worth / (worth + POOL)), self.bin_width
        light = photons.sum()
        values = used + score / (information + 1e-3 * photons.mean() / used.square())
        # The summed decay knows the mean best, but not which pixels fall short of it.
        gain = whole.mean / float((values * photons).sum() / light)
        values, rough = values * gain, rough * gain
        own, common = (
            math.hypot(decay.ambiguity(counts, whole, some), (gain - 1) / 2, float(light) ** -0.5)
            for some in ([decay.gap], gaps)
        )
        unlit = whole.mean * width / 2 * (-window_sum(worth, 2.5, ones.ndim) / 2).exp()
        inside = np.flatnonzero(decay.live)
        early = inside[np.cumsum(decay.response)[inside] < 1e-4 * decay.response.sum()]
        late = inside[inside > max(int(decay.response.argmax()), 0.6 * len(counts))]
        return Reduced(
            values * width,
            worth / (rough * width).square(),
            total,
            photons,
            stray * live.sum(),
            rough * width,
            unlit.hypot(own * rough * width),
            {"counts": counts, "fit": whole.curve},
            shortfall(counts[early[:-1]], counts[late]),
            common,
        )


def _step(
    counts: Tensor,
    shape: Tensor,
    slope: Tensor,
    stray: Tensor,
    signal: Tensor,
    clock: Tensor,
    mixed: float,
) -> tuple[Tensor, Tensor, Tensor]:
    """The score of the lifetime, its information, and how many photons are of the signal.

    The score's mean is zero at the true lifetime, whatever the brightness. It is one exponential's,
    or by the share `mixed` that of the `clock`, which is noisier but right for any decay.
    """
    share = 1 / (shape + stray / signal + 1e-30)
    along = (slope * shape * share).sum(1, True) / (shape.square() * share).sum(1, True)
    weight = (slope - along * shape) * share
    weight = (weight / (slope * weight).sum(1, True)).lerp(clock, mixed)
    precision, photons = 1 / (weight.square() / share).sum(1), (counts * shape * share).sum(1)
    return ((counts - stray) * weight).sum(1) * precision, photons * precision, photons
