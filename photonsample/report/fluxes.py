"""From the sums over a region and its ring to the numbers that go into a paper.

Each sum is taken as a multiple of a Poisson count with its mean and variance. With no blur, it is.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

RESOLVED = 0.5  # the least share of a region's own light that the data must give back to it
TINY = 1e-300


def significance(on: np.ndarray, off: np.ndarray, ratio: np.ndarray) -> np.ndarray:
    """Of `on` counts over `ratio` times `off` counts, in stds.

    It is equation 17 of Li and Ma (1983), or the binomial mid-p value where that says less.
    """
    total, share = on + off, ratio / (1 + ratio)
    logs = special.rel_entr(on, share * total) + special.rel_entr(off, (1 - share) * total)
    up = on > share * total
    more, less, chance = (
        np.where(up, on, off),
        np.where(up, off, on),
        np.where(up, share, 1 - share),
    )
    tail = special.betainc(more + TINY, less + 1, chance) + special.betainc(
        more + 1, less + TINY, chance
    )
    exact = -special.ndtri(tail / 2)
    return np.where(up, 1, -1) * np.minimum(np.sqrt(2 * logs.clip(0)), exact.clip(0)) + 0.0


def columns(
    sums: Mapping[str, np.ndarray],
    floor: np.ndarray,
    level: float,
    baseline: Sequence[int] | None = None,
) -> dict[str, np.ndarray]:
    """`sums` is from `stats.photometry.measure`. No variance is taken to be below `floor`."""
    with np.errstate(all="ignore"):  # what cannot be measured is infinite, or NaN
        flux, hidden, size = sums["flux"], sums["clutter"], sums["pixels"] / sums["ring_pixels"]
        variance = np.maximum(sums["variance"], floor).clip(TINY)
        ground, other = size * sums["ring_flux"], size**2 * sums["ring_variance"].clip(TINY)
        # Under a blur, light that is wrongly taken from the ring goes to the region.
        linked = (1 - 2 * size * sums["covariance"] / (variance + other)).clip(0.5, 2)
        unit = variance / (sums["posterior"] + hidden).clip(TINY)
        ring_unit = other / (size * sums["ring_posterior"] + hidden)
        count, net = (flux + hidden).clip(0) / unit, flux - ground
        std, tail = unit * np.sqrt(count.clip(1)), (1 - level) / 2
        low, high = (unit * (special.gammaincinv(count + 0.5, p) - count) for p in (tail, 1 - tail))
        low = np.where(count < 0.5, -unit * count, low)

        unit, ring_unit = unit * linked, ring_unit * linked
        on, off = (flux + hidden).clip(0) / unit, (ground + hidden).clip(0) / ring_unit
        net_std = np.sqrt(unit**2 * on.clip(1) + ring_unit**2 * off)
        above = np.hypot(
            unit * (special.gammaincinv(on + 1, level) - on),
            ring_unit * (off - special.gammaincinv(off + TINY, 1 - level)),
        )

        returned = sums["response"] / sums["pixels"]
        doubt = np.where(returned > 1e-3, np.maximum(RESOLVED / returned, 1), np.inf)
        # A result of format 2 has no sum for the noise alone.
        faint = np.where(
            np.isinf(doubt), np.inf, (doubt**2 - 1) * sums.get("noise", variance).clip(0)
        )
        # An outline follows the scene, so the errors of what is unresolved along it do not cancel.
        # Its step is between means of roots, so that a star nearby does not hide it.
        outside = (sums.get("ring_root", 0) / sums["ring_pixels"]) ** 2
        inside = (sums.get("rim", 0) / (sums.get("rim_pixels", 0) + TINY)) ** 2
        step = (inside - outside) * (sums["pixels"] - sums["response"]).clip(0)
        most = sums.get("rim_std", 0) + TINY
        edge = np.nan_to_num(most * np.tanh(2 * step / most))
        flux, net = flux + edge / 2, net + edge / 2
        common, local, scale = (sums.get(f"{n}_doubt", 0) for n in ("flux", "net", "scale"))

        def widened(
            error: np.ndarray, value: np.ndarray, unknown: Any, at: float = 0
        ) -> np.ndarray:
            """`error` is a std, or the distance to the quantile `at`."""
            added = faint + edge**2 + unknown + scale * value**2
            return np.sqrt(error**2 + added * (special.ndtri(at) ** 2 if at else 1))

        stds = significance(on, off, ring_unit / unit) * np.isfinite(doubt)
        return {
            "flux": flux,
            "std": widened(std, flux, common),
            "low": flux - widened(low, flux, common, tail),
            "high": flux + widened(high, flux, common, tail),
            "net": net,
            "net_std": widened(net_std, net, local),
            "significance": stds / np.sqrt(1 + local / net_std**2),
            "upper_limit": net.clip(0) + widened(above, net, local, level),
        } | ({} if baseline is None else _change(flux, std**2 + faint, common + edge**2, baseline))


def _change(
    flux: np.ndarray, own: np.ndarray, common: np.ndarray, baseline: Sequence[int]
) -> dict[str, np.ndarray]:
    """ΔF/F₀. Each frame has its `own` variance, and the `common` one moves them all alike."""
    frames, count = sorted(set(baseline)), flux.shape[-2]
    if not frames or not 0 <= frames[0] <= frames[-1] < count:
        raise ValueError(f"baseline must hold frames from 0 to {count - 1}, not {baseline!r}.")
    usual, noise, shared = (x[..., frames, :].mean(-2, keepdims=True) for x in (flux, own, common))
    ratio, within = (
        flux / np.where(usual > 0, usual, np.nan),
        np.isin(range(count), frames)[:, None],
    )
    variance = own + ratio * (ratio * noise - 2 * within * own) / len(frames)
    return {
        "change": ratio - 1,
        "change_std": np.sqrt(variance + (ratio - 1) ** 2 * shared) / usual,
    }


def means(sums: Mapping[str, np.ndarray], level: float) -> dict[str, np.ndarray]:
    """The columns for an image of times."""
    with np.errstate(all="ignore"):  # with no photon, they are NaN
        mean = sums["flux"] / sums["photons"]
        common = sums.get("flux_doubt", 0) + sums.get("scale_doubt", 0) * sums["flux"] ** 2
        std = np.sqrt(sums["variance"] + common) / sums["photons"]
    half = std * special.ndtri((1 + level) / 2)
    return {
        "mean": mean,
        "std": std,
        "low": mean - half,
        "high": mean + half,
        "photons": sums["photons"],
    }
