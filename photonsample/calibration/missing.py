"""Exact constants that stand in for data: filled borders, and dropped lines, columns or frames.

A dark scene has areas of exact zeros too. It fades into them, or has them only under no blur and
no read noise, where taking them as they are does no harm.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .record import Calibration

SHORTEST = 16  # pixels in a line
LACKING = 30  # other values that a line would have had; chance gives none once in 10¹³
ABRUPT = 0.7  # the least brightness beside a gap, as a share of that two pixels further off
THIN = 0.1  # the share of the lines that may have been dropped
RUN = 8  # equal pixels, from the border inward


class Constant(NamedTuple):
    """Pixels that all hold one value. They are `dropped` if they cut through all of a lit scene."""

    value: float
    where: np.ndarray
    dropped: bool = False


def rounding(data: np.ndarray) -> float:
    """The step that readings are rounded to: 1, or else 0."""
    some = data.ravel()[:: data.size // 4096 + 1]
    return float(not (np.nan_to_num(some) % 1).any())


def suspects(data: np.ndarray) -> list[Constant]:
    """Constant areas that begin abruptly. `data` has NaN at the pixels that are left out anyway."""
    if data.ndim < 2 or min(data.shape[-2:]) < SHORTEST:
        return []
    found = [*_lines(data, -2, (-1,)), *_lines(data, -1, (-2,)), *_borders(data), *_apart(data)]
    found += _margins(data)
    return found + list(_lines(data, -3, (-2, -1)) if data.ndim > 2 else ())


def find(data: np.ndarray, blurred: bool, camera: Calibration | None) -> np.ndarray:
    """Where data is missing, in a camera's readings or else in counts."""
    missing = np.zeros(data.shape, bool)
    for area in suspects(data) if camera or (data == 0).any() else ():
        dark = camera.could_hold(area.value, rounding(data)) if camera else area.value == 0
        if (area.dropped or (blurred and _abrupt(data, area))) if dark else camera:
            missing |= area.where
    if not camera and data.ndim > 1 and min(data.shape[-2:]) >= SHORTEST:
        for area in _margins(data):
            missing |= area.where & (area.value > 0)
    if camera:  # however few they are, if the lowest readings are far below any others
        lowest, reach = np.fmin.reduce(data, None), camera.gain * (8 * camera.read_noise + 1)
        impossible = data < camera.offset - reach
        missing |= impossible & (data[impossible] == lowest).all()
    return missing


def caution(missing: np.ndarray) -> list[str]:
    """What to tell the user."""
    if not missing.any():
        return []
    named, rest = [], missing
    for name, axis in (("frame", -3), ("row", -2), ("column", -1))[-missing.ndim :]:
        within = (-2, -1) if axis == -3 else (-3 - axis,)
        whole = missing.all(within, keepdims=True) & rest.any(within, keepdims=True)
        if places := np.unique(np.nonzero(whole)[axis]).tolist():
            more = f" and {len(places) - 1} more" if len(places) > 1 else ""
            named.append(f"{name} {places[0]}{more}")
        rest = rest & ~whole
    named += [f"an area at {tuple(np.argwhere(rest)[0].tolist())}"] if rest.any() else []
    blank = missing.ndim > 2 and missing.all((-2, -1)).any()
    return [
        f"{missing.sum()} pixels hold a constant that the detector cannot have given, as in a "
        f"filled border or a dropped line: {', '.join(named)}. They count as missing, so the mean "
        "and std there rest on the prior."
        + " A missing frame that is reconstructed by itself comes out dark."
        * bool(blank)
    ]


def _lines(data: np.ndarray, axis: int, along: tuple[int, ...]) -> Iterator[Constant]:
    """Whole lines or frames, which follow each other along `axis`."""
    low, high = (reduce.reduce(data, along) for reduce in (np.fmin, np.fmax))
    if not (low == high).any():
        return
    lines = np.moveaxis(data, axis, -len(along) - 1).reshape(
        -1, low.shape[-1], data.size // low.size
    )
    values = np.where(low == high, low, np.nan).reshape(lines.shape[:2])
    found: dict[tuple[float, bool], np.ndarray] = {}
    for plane in np.flatnonzero(np.isfinite(values).any(1)):
        flat, rows = np.isfinite(values[plane]), lines[plane]
        for start, stop in np.flatnonzero(np.diff(np.r_[False, flat, False])).reshape(-1, 2):
            value = values[plane, start]
            before, after = rows[max(start - 2, 0) : start][::-1], rows[stop : stop + 2]
            inside = bool(len(before) and len(after))
            beside = np.stack([before[0], after[0]]) if inside else np.r_[before, after]
            lit = (np.abs(beside - value) > 0).all(0)
            noisy = np.count_nonzero(np.abs(np.diff(beside)) > 0) >= LACKING  # unlike a drawing
            if noisy and lit.sum() >= LACKING and (values[plane, start:stop] == value).all():
                across = all(part.any() for part in np.array_split(lit, 8))
                dropped = inside and across and flat.sum() <= max(THIN * len(flat), 1)
                where = found.setdefault((value, dropped), np.zeros(values.shape, bool))
                where[plane, start:stop] = True
    for (value, dropped), where in found.items():
        whole = np.broadcast_to(np.expand_dims(where.reshape(low.shape), along), data.shape)
        yield Constant(float(value), whole & (data == value), dropped)


def _borders(data: np.ndarray) -> Iterator[Constant]:
    """What is left around an image that was turned or sheared."""
    corners = data[..., :: data.shape[-2] - 1, :: data.shape[-1] - 1]
    inward = data[..., 1 :: data.shape[-2] - 3, :: data.shape[-1] - 1]
    found, counts = np.unique(corners[corners == inward], return_counts=True)
    for value in found[np.argsort(-counts)[:2]]:
        same, where, ends = (data == value) | np.isnan(data), np.zeros(data.shape, bool), []
        for axis, way in ((-1, 1), (-1, -1), (-2, 1), (-2, -1)):
            equal, inside, values = (x.swapaxes(axis, -1)[..., ::way] for x in (same, where, data))
            runs = equal.argmin(-1)
            inside |= np.arange(equal.shape[-1]) < runs[..., None]
            long = (runs >= RUN) & (runs < equal.shape[-1] - 2)
            ends.append(np.take_along_axis(values[long], runs[long, None] + [1, 2], -1))
        beside = np.concatenate(ends)
        lit, noisy = (beside != value).all(1), beside[:, 0] != beside[:, 1]
        if len(beside) >= SHORTEST and lit.mean() > 0.8 and noisy.mean() > 0.5:
            yield Constant(float(value), where & (data == value))


def _apart(data: np.ndarray) -> Iterator[Constant]:
    """The lowest value, wherever it is, if all others lie far above it."""
    lowest = np.fmin.reduce(data, None)
    others = np.where(data > lowest, data, np.nan)
    steps = np.abs(np.diff(others[..., :: data.shape[-2] // 64 + 1, :]))
    steps = steps[np.isfinite(steps)]
    crowded = (np.isfinite(others[..., 1:]) & np.isfinite(others[..., :-1])).sum()
    dense = len(steps) and crowded > 0.8 * np.isfinite(others).sum()
    if dense and np.fmin.reduce(others, None) - lowest > 5 * np.median(steps) > 0:
        yield Constant(float(lowest), data == lowest)


def _abrupt(data: np.ndarray, area: Constant) -> bool:
    """Whether the light keeps up to the very edge, which no blur allows."""
    near, far = [], []
    for axis in range(data.ndim):
        for way in (1, -1):
            inside, values = (np.swapaxes(x, axis, 0)[::way] for x in (area.where, data))
            edge = inside[:-3] & ~inside[1:-2] & ~inside[3:]
            near.append(values[1:-2][edge])
            far.append(values[3:][edge])
    beside, further = (np.abs(np.concatenate(x) - area.value) for x in (near, far))
    return bool(len(beside) >= SHORTEST and np.nansum(beside) > ABRUPT * np.nansum(further))


def bad_gains(gain: np.ndarray) -> np.ndarray:
    """The pixels of a map that have no gain, if they are so few that the map itself is right."""
    bad = ~((gain > 0) & np.isfinite(gain))
    return np.asarray(bad & (bad.mean() < 0.05))


def _margins(data: np.ndarray) -> Iterator[Constant]:
    """Constant lines at the sides of a noisy frame, as motion correction leaves them."""
    where = np.zeros(data.shape, bool)
    for axis, way in ((-1, 1), (-1, -1), (-2, 1), (-2, -1)):
        lines, marked = (x.swapaxes(axis, -2)[..., ::way, :] for x in (data, where))
        if not (lines[..., 0, :] == lines[..., 0, :1]).all(-1).any():
            continue
        depth = (lines == lines[..., :1, :1]).all(-1).argmin(-1)[..., None, None]
        beside = np.take_along_axis(lines, depth, -2)
        noisy = (np.abs(np.diff(beside)) > 0).mean(-1, keepdims=True) > 0.5
        marked |= noisy & (np.arange(lines.shape[-2])[:, None] < depth)
    for value in np.unique(data[where]):
        yield Constant(float(value), where & (data == value))
