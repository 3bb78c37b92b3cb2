"""What a stack of frames shows that one frame cannot: copies, and each pixel's read noise."""

import hashlib
from dataclasses import replace

import numpy as np
from scipy import ndimage, special

from .record import Calibration

FEWEST = 8  # frames, to judge a pixel by
MOST = 2**24  # readings that are used for it
TURNS = 30  # of its values from pixel to pixel; a frame with fewer may recur by chance
AVERAGED = (
    "Successive frames share their noise, as after a rolling average. They count as independent, "
    "so the error bars are too narrow. Use the raw frames."
)


def copies(frames: np.ndarray) -> np.ndarray:
    """Whether each is an exact copy of an earlier one, and too noisy to be so by chance."""
    found, seen = np.zeros(len(frames), bool), set[bytes]()
    for index, frame in enumerate(frames):
        key = hashlib.sha1(np.ascontiguousarray(frame).data, usedforsecurity=False).digest()
        if key in seen:
            # A noisy frame turns at a good share of its pixels, and a drawing at few.
            steps = np.nan_to_num(np.diff(frame.astype(float).ravel()))
            turns = (steps[1:] * steps[:-1] < 0).sum()
            found[index] = turns > TURNS and turns > 0.2 * np.count_nonzero(steps)
        seen.add(key)
    return found


def with_noisy_pixels(found: Calibration, frames: np.ndarray) -> Calibration:
    """With a map of the read noise, if some pixels have clearly more than the rest.

    Light can make a pixel flash, but only noise takes it below its neighbours as well.
    """
    each = any(np.ndim(one) > 2 for one in (found.gain, found.offset, found.read_noise))
    if frames.ndim != 3 or len(frames) < FEWEST or min(frames.shape[1:]) < 3 or each:
        return found
    x = (frames[: max(MOST // frames[0].size, FEWEST)] - found.offset) / found.gain
    seen = np.isfinite(x).all(0)
    x = np.nan_to_num(x).astype(np.float32)
    own, level = np.square(np.diff(x, axis=0)).mean(0) / 2, x.mean(0)
    usual = found.share * (found.excess * level.clip(0) + np.square(found.read_noise))
    usual = np.maximum(usual, ndimage.median_filter(own, 3))
    freedom = (len(x) - 1) * 2 / 3  # of successive differences
    limit = special.chdtri(freedom, 0.01 / own.size) / freedom
    rows, columns = np.nonzero(seen & (own > max(limit, 2) * usual))
    around = ndimage.median_filter(level, 3)[rows, columns]
    below = 2 * np.square(
        np.minimum(x[:, rows, columns] - np.minimum(around, level[rows, columns]), 0)
    ).mean(0)
    noisy = below > max(limit / 2, 2) * (usual[rows, columns] + 0.1)
    if not noisy.any():
        return found
    at = rows[noisy], columns[noisy]
    variance = np.square(found.read_noise) + np.zeros(own.shape)
    variance[at] += (own[at] - usual[at]) / found.share
    note = f"{noisy.sum()} pixel(s) are noisier than the rest, and each has its own read noise."
    return replace(found, read_noise=np.sqrt(variance), notes=[*found.notes, note])


def interleaved(frames: np.ndarray) -> list[str]:
    """A warning, if frames are far more like those a few later than like any nearer ones."""
    some = np.nan_to_num(frames[:96].astype(np.float32))
    height, width = (n // 4 for n in some.shape[1:])
    if not height * width:
        return []
    blocks = some[:, : 4 * height, : 4 * width].reshape(-1, height, 4, width, 4).sum((2, 4))
    lags = range(1, min(len(blocks) // 3, 16) + 1)
    gaps = [np.median(np.square(blocks[lag:] - blocks[:-lag]).mean((1, 2))) for lag in lags]
    for lag in lags[1:] if blocks[1:].size > 200 else ():
        if 0 < gaps[lag - 1] < 0.5 * min(gaps[: lag - 1]):
            return [
                f"The frames repeat a pattern every {lag}, as interleaved channels or planes do. "
                f"If they are, take one at a time, as with --times 0::{lag}."
            ]
    return []


def cautions(frames: np.ndarray) -> list[str]:
    """What is amiss with the order of a movie's frames."""
    copied = np.flatnonzero(copies(frames))
    return interleaved(frames) + [
        f"{len(copied)} frame(s) are exact copies of earlier ones, from frame {first} on. They "
        "count as new photons, so the error bars there are too narrow. Mask them, or drop them."
        for first in copied[:1]
    ]
