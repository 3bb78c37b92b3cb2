"""Making a measured PSF fit for use. Each step returns the PSF, and adds to a list of changes."""

from collections.abc import Sequence

import numpy as np
from scipy import interpolate, ndimage

ROUND_OFF = 1e-6  # of the peak
WINGS = 4  # times its own reach, by which a PSF is continued
SIGNIFICANT = 4.0  # stds of the noise


def _shell(psf: np.ndarray, low: float, high: float) -> np.ndarray:
    """The values from `low` to `high` of the way from the peak to the farthest side."""
    peak = np.unravel_index(ndimage.uniform_filter(psf, 3).argmax(), psf.shape)
    reach = np.zeros(psf.shape[-2:])
    for axis in range(-reach.ndim, 0):
        farthest = max(int(peak[axis]), psf.shape[axis] - 1 - int(peak[axis]), 1)
        reach = np.maximum(reach, np.abs(np.indices(reach.shape)[axis] - peak[axis]) / farthest)
    return psf[..., (reach >= low) & (reach <= high)]


def without_pedestal(psf: np.ndarray, changes: list[str]) -> np.ndarray:
    """Take off a level that lies under the whole frame. True wings keep falling to its edge."""
    if max(psf.shape[-2:]) < 7:
        return psf
    rim, within = _shell(psf, 0.85, 1), _shell(psf, 0.55, 0.8)
    spread = np.diff(np.quantile(rim, [0.1, 0.9]))[0]
    level = rim[np.abs(rim - np.median(rim)) <= 2 * spread].mean()  # without other beads
    chance, height = 1.5 * spread / min(rim.size, within.size) ** 0.5, psf.max() - level
    if level == 0 or abs(level) < chance or height <= 3 * spread:
        return psf
    flat = abs(np.median(within) - np.median(rim)) <= min(0.15 * abs(level), 0.03 * height) + chance
    share = abs(level) * psf.size / np.abs(psf).sum()
    # Rings ripple about their level as much as noise does, but in no measured units.
    measured = psf.min() < 0 or (psf % 1 == 0).all() or spread < level / 2
    if not flat or not measured or share < 0.005:
        return psf
    changes.append(f"A pedestal of {level:.4g}, {share:.0%} of its sum, is taken off the PSF.")
    return np.asarray(psf - level)


def without_others(psf: np.ndarray, changes: list[str]) -> np.ndarray:
    """Leave out further beads: peaks like the main one, with dark ground between.

    Only a measured PSF has them. Lobes that lie close or balance each other are the optics' own.
    """
    if psf.ndim < 2 or not (psf.min() < 0 or (psf % 1 == 0).all()):
        return psf
    soft = ndimage.gaussian_filter(psf, 0.7, mode="constant")
    noise = max(np.sqrt(np.mean(soft.clip(max=0) ** 2) * 2), 0.5 * (psf.min() >= 0))
    labels, count = ndimage.label(soft > max(0.04 * soft.max(), 3 * noise), np.ones([3] * psf.ndim))
    if count < 2:
        return psf
    peaks = np.array(ndimage.maximum_position(soft, labels, range(1, count + 1)))
    heights = soft[tuple(peaks.T)]
    main = peaks[heights.argmax()]
    reach = np.maximum(np.ptp(np.argwhere(labels == labels[tuple(main)]), axis=0), 1)
    far = (np.abs(peaks - main) / reach)[:, -2:].max(1) > 1
    others = peaks[far & (heights > max(0.08 * heights.max(), 2 * SIGNIFICANT * noise))]
    if not len(others):
        return psf
    beads, middle = np.r_[[main], others], np.array(psf.shape) // 2
    lobes = soft[tuple(beads[np.abs(beads - middle).max(1) > 1.5].T)]
    if np.abs(beads.mean(0) - middle).max() < 1.5 and lobes.min() > 0.8 * lobes.max():
        changes.append(f"The PSF has {len(beads)} peaks about its centre, which are all kept.")
        return psf
    beads = beads[np.linalg.norm(beads - middle, axis=1).argsort()]
    places = np.moveaxis(np.indices(psf.shape), 0, -1)
    distances = [np.linalg.norm((places - bead)[..., -2:], axis=-1) for bead in beads]
    changes.append(
        f"The PSF's image holds {len(beads)} beads. Only that at {tuple(beads[0].tolist())}, "
        "which is nearest to its centre, is kept."
    )
    return np.where(np.argmin(distances, 0) == 0, psf, 0)


def without_noise(psf: np.ndarray, changes: list[str]) -> np.ndarray:
    """Keep what stands out of the noise, on any scale, and is joined to the peak.

    Setting only the negative values to zero would leave half of the noise, as false wings.
    """
    negative = psf[psf < 0]
    if not negative.size or not psf.max() > 0:
        return psf
    if negative.min() > -ROUND_OFF * psf.max():
        changes.append(f"The PSF has {negative.size} negative values from round-off, now zero.")
        return psf.clip(0)
    noise = np.sqrt(np.mean(negative**2))
    if psf.max() < 2 * SIGNIFICANT * noise:
        raise ValueError(
            f"psf has {negative.size} negative values, down to {negative.min():.3g}, and its "
            f"peak of {psf.max():.3g} hardly stands out of them. Average more beads or stars."
        )
    kept, known = np.zeros_like(psf), psf == psf.max()
    point = np.zeros([min(n, 33) for n in psf.shape])
    point[tuple(n // 2 for n in point.shape)] = 1
    for width in (0, 1, 2, 4):
        rest = ndimage.gaussian_filter(np.where(kept > 0, 0, psf), width, mode="constant")
        left = noise * np.linalg.norm(ndimage.gaussian_filter(point, width, mode="constant"))
        labels = ndimage.label(known | (rest > SIGNIFICANT * left), np.ones([3] * psf.ndim))[0]
        known = labels == labels.flat[psf.argmax()]
        kept += np.where(known, rest, 0).clip(0)
    changes.append(
        f"The PSF has negative values, from noise of {noise / psf.max():.1g} of its peak. "
        "Its faint parts are smoothed, and are zero where they do not stand out."
    )
    return kept


def shift_of(psf: np.ndarray) -> np.ndarray:
    """How far its core lies from the centre, `shape // 2`, along each axis."""
    core = (psf - psf.max() / 4).clip(0)
    return np.array(ndimage.center_of_mass(core)) - np.array(psf.shape) // 2


def unwrapped(psf: np.ndarray) -> np.ndarray:
    """A PSF that is stored for an FFT, with its peak in the first corner, moved to the centre."""
    wrapped = psf.argmax() == 0 and psf.flat[-1] > psf[tuple(n // 2 for n in psf.shape)]
    return np.fft.fftshift(psf) if wrapped else psf


def regridded(psf: np.ndarray, pixel: Sequence[float], shift: Sequence[float]) -> np.ndarray:
    """On a grid in which its own pixels have this size, and moved back by `shift` of those.

    The running sum is interpolated, so no light is lost.
    """
    for axis, (size, moved) in enumerate(zip(pixel, shift, strict=True)):
        count = psf.shape[axis]
        if count == 1 or (size == 1 and moved == 0):
            continue
        edges = (np.arange(count + 1) - count // 2 - 0.5 - moved) * size
        half = int(np.ceil(np.abs(edges).max() - 0.5))
        wanted = np.clip(np.arange(-half, half + 2) - 0.5, edges[0], edges[-1])
        sums = np.insert(psf.cumsum(axis), 0, 0, axis)
        psf = np.diff(interpolate.CubicSpline(edges, sums, axis)(wanted), axis=axis)
    return np.where(psf > 1e-12 * psf.max(), psf, 0)


def with_wings(psf: np.ndarray) -> np.ndarray:
    """Continued past its rim by the power law of its outer part, if it is flat and has one."""
    if psf.ndim != 2 or (reach := min((n - 1) // 2 for n in psf.shape)) < 4:
        return psf
    pad = min(WINGS * reach, max(128 - reach, reach))
    whole, known = np.pad(psf, pad), np.pad(np.ones(psf.shape, bool), pad)
    radius = np.hypot(
        *(i - n // 2 for i, n in zip(np.indices(whole.shape), whole.shape, strict=True))
    )
    rings = [
        (radius > low * reach) & (radius <= high * reach) for low, high in ((0.6, 0.8), (0.8, 1))
    ]
    (near, inner), (far, outer) = ((radius[ring].mean(), whole[ring].mean()) for ring in rings)
    if not 0 < outer < min(inner, 0.05 * psf.max()) or (whole[rings[1]] > 0).mean() < 0.5:
        return psf
    power = max(np.log(inner / outer) / np.log(far / near), 2.0)
    wings = outer * (far / radius.clip(1)) ** power * (radius <= reach + pad)
    return np.where(known, whole, wings)
