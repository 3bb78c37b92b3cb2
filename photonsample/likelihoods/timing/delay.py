"""Delays of a returning pulse, as a lidar measures them."""

import math
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn import functional

from ...numerics.smoothing import smooth, window_sum
from .base import Reduced, Timing, pooled, rows_of, shortfall

SWEEPS = 10  # of the mean field
COUPLING = 7.0  # the log odds that all of a pixel's neighbours give to their own surface
ALONE = 1e-5  # the chance of a surface that no neighbour is on, before that
EVIDENCE = 12.0  # nats, that the first guess of a surface is pooled for
HOLD = 0.3  # photons' worth of information, which keeps an empty pixel on its surface
SPAN = 2.0  # times the radius of that pool, over which a surface is smoothed
SURE = 40.0  # photons, whose delay the likelihood is expanded about
FINE = 8  # steps of a delay within a bin


class Delay(Timing):
    """`histograms` of photons' arrival times, in bins of `bin_width` ns along the last axis.

    The image is the delay of each pixel's return behind `response`, in ns. It wraps around with
    the bins. With None, the response comes from the data, and delays count from the first bin to
    its peak. The brightness and a flat background come from the data too. `axes` names the other
    axes, as for `Poisson`.
    """

    def guide(self) -> tuple[Tensor, Tensor]:
        return self.rough_rate(), self.doubt

    def _reduce(self, histograms: Tensor, response: np.ndarray | None) -> Reduced:
        bins, like = histograms.shape[-1], histograms[..., 0]
        counts, total = histograms.flatten(0, -2).sum(0).double().cpu().numpy(), histograms.sum(-1)
        live = like.new_tensor((counts > 0) | (np.median(counts) < 15))
        pulse = _rough_pulse(histograms) if response is None else response
        level = max(np.quantile(counts[live.cpu().numpy() > 0], 0.25), 0.5) / like.numel()
        stray = torch.full_like(like, level)
        for sweeps in (2, SWEEPS):
            signal = pooled(total, torch.ones_like(total), total, 10) - stray * live.sum()
            signal = signal.clamp_min(0.2 * signal.mean().clamp_min(0.02 * total.mean()))
            place, doubt, scale = _surfaces(histograms, pulse, stray, signal, sweeps)
            aligned, orphans, room, own, share = _about(histograms, pulse, place, live)
            level = max(
                float(np.median((orphans / room.clip(1))[room > 0.2 * room.max()])),
                0.5 / like.numel(),
            )
            around = pooled(own, share, own, 100)
            stray = (around * level / around.mean().clamp_min(1e-20)).clamp_min(0.3 * level)
            pulse = _pulse_in(aligned - np.median(aligned)) if response is None else pulse

        width, table = _width(pulse), like.new_tensor(_shifted(pulse))
        slopes = (table.roll(-1, 0) - table.roll(1, 0)) * (FINE / 2)
        for _ in range(3):
            index = (place * FINE).round().long() % (bins * FINE)
            parts = [
                _step(part, table[k[:, 0]] * live, slopes[k[:, 0]] * live, a, b)
                for part, k, a, b in rows_of(histograms, index, stray, signal)
            ]
            score, information, photons = (
                torch.cat(x).view_as(like) for x in zip(*parts, strict=True)
            )
            used = (place * FINE).round() / FINE
            pull, weight = _along_surface(used, score, information, 2.5 * width, scale)
            share = ((SURE / width**2 - information) / (weight + 1e-9)).clamp(0, 1)
            place = used + (score + share * pull) / (information + share * weight + 0.1 / width**2)
        weight = weight + information + 0.1 / width**2
        surface = used + (score + pull) / weight
        hold, lags = HOLD / width**2, np.fft.fftfreq(bins, 1 / bins)
        peak = float(np.average(lags, weights=pulse**2)) if response is None else 0.0
        values = used + (score + hold * (surface - used)) / (information + hold)
        fit = sum((table[k[:, 0]] * n).sum(0) for _, k, n in rows_of(histograms, index, photons))
        flat, usual = orphans / room.clip(1) * like.numel(), np.flatnonzero(room > 0.2 * room.max())
        third = len(usual) // 3
        notes = shortfall(flat[usual[:third]], flat[usual[-third:]]) if third else []
        extra = ndimage.uniform_filter1d((orphans - level * room), int(4 * width) + 1, mode="wrap")
        clear = extra > 5 * np.sqrt(level * room / (int(4 * width) + 1) + 1)
        if not notes and (second := extra[clear].sum() / float(photons.sum())) > 0.1:
            notes.append(
                f"A second surface returns {second:.0%} as many photons as the first, at about "
                f"{(extra.argmax() - pulse.argmax()) % bins * self.bin_width:.3g} ns. Each pixel "
                "shows only one. To see the other, cut the histograms down to its bins."
            )
        return Reduced(
            (values + peak) * self.bin_width,
            (information + hold) / self.bin_width**2,
            total,
            photons,
            stray * live.sum(),
            (surface + peak) * self.bin_width,
            (doubt.square() + 1 / weight).sqrt() * self.bin_width,
            {"counts": counts, "fit": (fit + stray.sum()).mul(live).cpu().numpy()},
            notes,
        )


def _width(pulse: np.ndarray) -> float:
    """The std of a Gaussian that is as concentrated, in bins."""
    return max(float(pulse.sum() ** 2 / np.square(pulse).sum()) / (2 * math.pi**0.5), 0.4)


def _bump(bins: int, width: float) -> np.ndarray:
    return np.exp(-0.5 * (np.fft.fftfreq(bins, 1 / bins) / width) ** 2)


def _shifted(pulse: np.ndarray) -> np.ndarray:
    """The pulse at every fine delay. One that is narrower than a bin still has a slope."""
    pulse = pulse if _width(pulse) > 0.6 else ndimage.gaussian_filter1d(pulse, 0.5, mode="wrap")
    steps = [ndimage.shift(pulse, k / FINE, mode="grid-wrap").clip(0) for k in range(FINE)]
    return np.array([np.roll(one, whole) for whole in range(len(pulse)) for one in steps], "f4")


def _rough_pulse(histograms: Tensor) -> np.ndarray:
    """A Gaussian as wide as the gaps between the photons of neighbouring pixels suggest."""
    rows = histograms.flatten(0, -2)
    spectra = (torch.fft.rfft(part) for (part,) in rows_of(rows))
    cross = sum((one[1:] * one[:-1].conj()).real.sum(0) for one in spectra)
    linked = torch.fft.irfft(cross, rows.shape[1]).cpu().numpy()
    linked = linked - np.median(linked)
    half = np.argmax(linked[1:] < linked[:2].mean() / 2) + 0.5
    pulse = _bump(len(linked), max(half / 1.665, 0.5))
    return np.asarray(pulse / pulse.sum())


def _pulse_in(excess: np.ndarray) -> np.ndarray:
    """The part of the aligned histograms that is joined to their peak, which comes to bin 0."""
    middle = len(excess) // 2
    excess = np.roll(excess, middle - ndimage.gaussian_filter1d(excess, 0.7, mode="wrap").argmax())
    parts = ndimage.label(ndimage.uniform_filter1d(excess, 3) > 0.003 * excess.max())[0]
    pulse = np.roll(excess.clip(0) * (parts == parts[middle]), -middle)
    if not pulse.any():
        raise ValueError("The histograms show no pulse. Their last axis must be time.")
    return np.asarray(pulse / pulse.sum())


def _convolved(x: Tensor, kernel: np.ndarray) -> Tensor:
    """Along the first axis, which wraps around."""
    lags = np.subtract.outer(*[np.arange(len(kernel))] * 2)
    return (x.new_tensor(kernel[lags]) @ x.flatten(1)).view_as(x)


def _surfaces(
    histograms: Tensor, pulse: np.ndarray, stray: Tensor, signal: Tensor, sweeps: int
) -> tuple[Tensor, Tensor, float]:
    """Each pixel's delay and the std that other surfaces add, by a Potts model's mean field.

    The third is the radius over which pixels have to pool their photons.
    """
    bins, axes, width = len(pulse), signal.ndim, _width(pulse)
    step, shape = max(int(width / 1.5), 1), signal.new_tensor(pulse)
    parts, worth = [], 0.0
    for part, ratio, light in rows_of(histograms, signal / stray, signal):
        logs = (ratio * shape).log1p()
        worth += float((light * shape * logs).sum() + (light / ratio * logs).sum() - light.sum())
        parts.append(
            torch.fft.irfft(torch.fft.rfft(part) * torch.fft.rfft(logs).conj(), bins)[:, ::step].T
        )
    logs = torch.cat(parts, 1).view(-1, *signal.shape)
    del parts
    needed = EVIDENCE * signal.numel() / max(worth, 1e-9)
    scale = round(min(max(needed ** (1 / axes) / (2 * math.pi) ** 0.5, 1.0), 8.0), 1)
    near, field = _bump(len(logs), 2 * width / step), window_sum(logs, scale, axes)
    centre = float(window_sum(signal.new_ones([99] * axes), scale, axes).max()) ** -1
    for _ in range(sweeps):
        chances = field.sub_(field.amax(0)).clamp_min_(-30).softmax(0)
        votes = smooth(chances, scale, axes).sub_(chances, alpha=centre)
        votes = _convolved(votes, near / (1 - centre)).clamp_min_(0)
        field = (votes + ALONE).log_().add_(votes, alpha=COUPLING).add_(logs)
    chances = field.sub_(field.amax(0)).clamp_min_(-30).softmax(0)
    best = _convolved(chances, near).argmax(0)
    places = torch.arange(len(logs), device=best.device).view(-1, *[1] * axes)
    gaps = (places - best).to(signal).mul_(step).square_()
    other = chances.mul_(gaps.masked_fill_(gaps < (3 * width) ** 2, 0)).sum(0)
    # Neighbours agree on some delay even where none of them has a return.
    support = window_sum(logs.gather(0, best[None])[0] - signal, 2 * scale, axes)
    empty = (math.log(len(logs)) - support).sigmoid()
    return (best * step).to(signal), (other + empty * (bins / 4) ** 2).sqrt(), scale


def _about(
    histograms: Tensor, pulse: np.ndarray, place: Tensor, live: Tensor
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Tensor, Tensor]:
    """The sum of the aligned histograms; and the photons that are far from their pixel's return.

    Those are given with the room that they had, first for each bin and then for each pixel.
    """
    bins, index = len(pulse), place.long()
    steps = torch.arange(bins, device=place.device)
    aligned: Any = sum(
        part.gather(1, (steps + k) % bins).sum(0) for part, k in rows_of(histograms, index)
    )
    wide = ndimage.gaussian_filter1d(pulse, _width(pulse), mode="wrap")
    free = place.new_tensor(wide < 0.003 * wide.max())[(steps - index[..., None]) % bins] * live
    orphans = histograms * free
    each = (
        x.cpu().numpy()
        for x in (aligned, orphans.flatten(0, -2).sum(0), free.flatten(0, -2).sum(0))
    )
    return (*each, orphans.sum(-1), free.sum(-1))  # type: ignore[return-value]


def _step(
    counts: Tensor, shape: Tensor, slope: Tensor, stray: Tensor, signal: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The score of the delay, its information, and how many photons are of the signal."""
    share = 1 / (shape + stray / signal + 2e-3 * shape.amax(1, True))
    photons = (counts * shape * share).sum(1)
    return (counts * slope * share).sum(1), photons * (slope.square() * share).sum(1), photons


def _along_surface(
    place: Tensor, score: Tensor, information: Tensor, reach: float, scale: float
) -> tuple[Tensor, Tensor]:
    """The score and the information that each pixel's neighbours on the same surface give it."""
    span = SPAN * scale
    radius = min(math.ceil(2 * span), (20, 6, 2)[place.ndim - 1])
    padded = functional.pad(torch.stack([place, score, information]), [radius] * 2 * place.ndim)
    pull, weight = torch.zeros_like(place), torch.zeros_like(place)
    for at in np.ndindex(*[2 * radius + 1] * place.ndim):
        there, own, known = padded[
            :, *(slice(a, a + n) for a, n in zip(at, place.shape, strict=True))
        ]
        if distance := sum((a - radius) ** 2 for a in at):
            same = ((there - place).abs() < reach) * math.exp(-distance / (2 * span**2))
            pull, weight = pull + same * (own + known * (there - place)), weight + same * known
    return pull, weight
