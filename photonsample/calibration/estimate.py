"""A camera's gain, offset and read noise, from what is given and what its readings show."""

from typing import Any

import numpy as np

from ..support import blas, checks
from ..support.checks import Array
from . import bottom, repeats
from .dark import from_dark
from .missing import rounding
from .noise import Noise
from .record import Calibration
from .transfer import Transfer


@blas.alone()
def calibrate(
    readings: Array,
    dark: Array | None = None,
    *,
    gain: Array | None = None,
    offset: Array | None = None,
    read_noise: Array | None = None,
    excess: float = 1.0,
) -> Calibration:
    """Estimate whichever of a camera's gain, offset and read noise are not given.

    `readings` is one frame, a volume, or a stack of repeats, with NaN at pixels to leave out.
    `dark` is one or more frames with no light. Print the result to see what was assumed.
    """
    data = checks.as_tensor(readings, "readings").cpu().numpy()
    gain, offset, read_noise = checked(np.isfinite(data), gain, offset, read_noise, excess)
    notes: list[str] = []
    measured, errors = read_noise is None and dark is None, [0.0, 0.0]
    if (
        data.ndim == 3
        and (copied := repeats.copies(data)).any()
        and all(np.ndim(one) < 3 for one in (gain, offset, read_noise))
    ):
        data = data[~copied]
    dark_noise: Any = None
    if dark is not None:
        level, dark_noise = from_dark(checks.as_tensor(dark, "dark").cpu().numpy(), data.shape)
        notes.append("The dark frames gave what was not known of the offset and read noise.")
        offset = level if offset is None else offset

    # Work in units in which what is known of the gain and offset is 1 and 0.
    unit, zero = 1.0 if gain is None else gain, 0.0 if offset is None else offset
    noise = Noise.of(data, zero, unit)
    share = noise.share if noise else 1.0
    if noise and any(noise.correlation):
        linked = ", ".join(f"{value:.2f}" for value in noise.correlation)
        notes.append(
            f"The noise of neighbours is correlated ({linked}), which the gain allows for."
        )
    if dark_noise is not None:
        dark_noise = dark_noise / share**0.5
        read_noise = dark_noise / gain if read_noise is None and gain is not None else read_noise

    doubts: list[str] = []
    if noise and data.ndim > 2 and noise.correlation[-3] > 0.55 and gain is None:
        doubts.append(
            "Successive frames share most of their noise, as after a long rolling average, so the "
            "gain is probably too low. Give it, or use the raw frames."
        )
    lowest, size = bottom.pile(data), float(np.nanmean(unit))
    if gain is None or offset is None or read_noise is None:
        if noise is None:
            raise ValueError(
                "The readings are too few, or have no noise, to calibrate from. Give the gain, "
                "offset and read noise."
            )
        found = Transfer(noise, excess, notes, doubts)
        found.solve(
            gain is not None,
            offset is not None,
            None if read_noise is None else float(np.nanmean(np.square(read_noise))),
            None if dark_noise is None else float(np.mean(dark_noise**2)),
        )
        scale, lowest = found.slope / excess, lowest if found.may_be_cut else None
        errors = [found.gain_error * (gain is None), found.offset_error * size * (offset is None)]
        gain = scale if gain is None else gain
        offset = found.offset * size if offset is None else offset
        if read_noise is None:
            read_noise = found.variance**0.5 / scale if dark_noise is None else dark_noise / gain

    if lowest is not None:
        size, level, rms = (float(np.nanmean(x)) for x in (gain, offset, read_noise))
        hidden = bottom.hidden(lowest - rounding(data) / 2, level, size * rms * share**0.5)
        lowest = lowest if hidden > bottom.MATTERS / 2 * size else None
    correlation = noise.correlation if noise else (0.0,) * data.ndim
    values = gain, offset, read_noise, float(excess), notes, doubts, correlation, share, lowest
    record = Calibration(*values, *errors)
    return repeats.with_noisy_pixels(record, data) if measured else record


def checked(seen: np.ndarray, gain: Any, offset: Any, read_noise: Any, excess: float) -> list[Any]:
    """The first three as numbers or maps, which must be valid at the pixels that are `seen`."""
    if not checks.positive(excess, "excess") >= 1:
        raise ValueError(f"excess must be at least 1, not {excess}. An EMCCD has 2.")
    given = {"gain": gain, "offset": offset, "read_noise": read_noise}
    return [None if value is None else _checked(value, name, seen) for name, value in given.items()]


def _checked(value: Array, name: str, seen: np.ndarray) -> Any:
    values = checks.number_or_map(value, name, seen.shape).cpu().numpy()
    used = np.broadcast_to(values, seen.shape)[seen] if values.ndim else values[None]
    valid = {"gain": used > 0, "read_noise": used >= 0}.get(name, True) & np.isfinite(used)
    if not valid.all():
        kind = {"gain": "positive", "read_noise": "zero or positive"}.get(name, "finite")
        raise ValueError(f"{name} must be {kind}, not {used[~valid][0]}.")
    return values if values.ndim else float(values)
