"""Files with three axes: volumes, independent frames, and frames to add up."""

import numpy as np

from .. import io
from .setup import Setup, note


def kind_of(setup: Setup, source: io.Image) -> str | None:
    """One of "volume", "frames" and "sum", or None for a single image."""
    shape = source.array.shape
    if len(shape) > 3:
        raise ValueError(
            f"{setup.data} has shape {shape}. Save one channel or time point, with at most 3 axes."
        )
    if len(shape) < 3:
        if setup.stack is not None:
            note(f"{setup.data} is a single image, so --stack has no effect.")
        return None
    if setup.stack is None and source.stack is None:
        raise ValueError(
            f"{setup.data} has shape {shape}, and does not say what its first axis is. Pass "
            "--stack volume, --stack frames (independent images) or --stack sum (frames to add up)."
        )
    if setup.stack is None:
        if source.stack == "frames" and np.isin(source.array, (0, 1)).all():
            raise ValueError(
                f"{setup.data} holds frames of only 0 and 1. Pass --stack sum to add them up as "
                "single-photon frames, or --stack frames to reconstruct each."
            )
        note(
            f"Reading {setup.data} as {source.stack}, as its metadata says. --stack overrides that."
        )
    return str(setup.stack or source.stack)


def add_up(
    data: np.ndarray, seen: np.ndarray, maps: dict[str, np.ndarray], model: str
) -> np.ndarray:
    """Sum the frames, and turn the per-frame `maps` into those of the sum."""

    def total(values: np.ndarray | float) -> np.ndarray:
        return np.asarray(np.broadcast_to(values, data.shape).sum(0, dtype=float, where=seen))

    if model == "binomial":  # rates are per trial, so only the trials add up
        if any(maps[name].ndim == 3 for name in maps if name != "trials"):
            raise ValueError(
                "Binomial frames add up only if they share one background and exposure."
            )
        if (data > maps.get("trials", 1)).any():
            raise ValueError(
                "A frame has more detections than --trials, which counts those of one frame."
            )
        maps["trials"] = total(maps.get("trials", 1.0))
    else:
        maps["background"] = total(maps["background"])
        # The image is in photons over all the frames, even where some of them are masked.
        if "exposure" in maps:
            maps["exposure"] = total(maps["exposure"])
        elif (seen != seen[0]).any():
            maps["exposure"] = seen.mean(0)
    return total(data)
