"""What kind of detector took the data, and from its readings to photons."""

import math
import shlex
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .. import io
from ..support import blas
from .setup import Setup, note

if TYPE_CHECKING:
    from ..calibration import Calibration

CAMERA_MAPS = ("gain", "offset", "read_noise")


def camera_flags(setup: Setup) -> list[str]:
    """The names of the given settings that only a camera has."""
    return [name for name in ("read_noise", "excess", "dark") if getattr(setup, name) is not None]


def model_of(setup: Setup, data: np.ndarray, summed: bool) -> str:
    """The name of the likelihood, as given or as the data suggests. `summed` includes movies."""
    has_trials = setup.trials is not None
    for_cameras = camera_flags(setup)
    gain, offset = (v if isinstance(v, int | float) else None for v in (setup.gain, setup.offset))
    if summed and (gain or offset):
        data = np.rint((data - np.float64(offset or 0)) / (gain or 1))
        data = data.clip(0) if setup.clip_negative else data
    binary = summed and np.nanmax(data) == 1 and not ((data % 1 > 0) | (data < 0)).any()
    guess = "camera" if for_cameras else "binomial" if binary or has_trials else "poisson"
    model = setup.model or guess
    if binary and setup.model is None and not for_cameras:
        note("The frames hold only 0 and 1, so each is one binomial trial. --model overrides that.")
    if has_trials and model != "binomial":
        raise ValueError(f"--trials is for --model binomial, not {model}.")
    if for_cameras and model != "camera":
        raise ValueError(
            f"--{for_cameras[0].replace('_', '-')} is for --model camera, not {model}."
        )
    if model == "camera" and (setup.clip_negative or setup.floor is not None):
        raise ValueError(
            "--model camera takes readings as they are, with no --clip-negative or --floor."
        )
    if setup.saturation is not None and model not in ("poisson", "camera"):
        raise ValueError(f"--saturation is for counts and cameras, not for --model {model}.")
    if model == "binomial" and not has_trials and not (summed and np.nanmax(data) <= 1):
        raise ValueError("--model binomial needs --trials, or frames of 0 and 1 with --stack sum.")
    if model == "geometric" and (
        (setup.stack == "sum" and summed) or setup.gain is not None or setup.offset is not None
    ):
        raise ValueError("Waits cannot be added up, and take no --gain or --offset.")
    return str(model)


def _remedy(setup: Setup) -> str:
    return f"photonsample reconstruct {shlex.quote(setup.data)} --model camera --out DIR"


def photons(
    setup: Setup, data: np.ndarray, seen: np.ndarray, maps: dict[str, np.ndarray]
) -> np.ndarray:
    """Detector units to counts. The gain and offset are taken out of `maps`."""
    converted = "gain" in maps or "offset" in maps
    gain, offset = maps.pop("gain", np.ones(())), maps.pop("offset", np.zeros(()))
    if gain.ndim or offset.ndim:
        raise ValueError("A map of gains or offsets is for --model camera.")
    if not 0 < gain < math.inf or not math.isfinite(offset):
        raise ValueError(f"--gain must be positive and --offset finite, not {gain} and {offset}.")
    if converted:
        exact = (data - np.float64(offset)) / gain
        data = np.rint(exact) + 0.0
        moved = np.abs(data - exact)[seen].max(initial=0)
        rounded = f", rounded by up to {moved:.2f} photons" if moved > 1e-3 else ""
        note(f"Counts are (data - {float(offset):g}) / {float(gain):g}{rounded}.")
    if "saturation" in maps:
        maps["saturation"] = np.rint((maps["saturation"] - offset) / gain)
    if below := int(((data < 0) & seen).sum()):
        if not setup.clip_negative:
            raise ValueError(
                f"{setup.data} has {below} negative values (lowest {data[seen].min():g}). Pass raw "
                "counts, with a subtracted level as --background. For read noise, run: "
                + _remedy(setup)
            )
        note(f"{below} negative values (lowest {data[seen].min():g}) are counted as 0 photons.")
        data = np.maximum(data, 0)
    if data.dtype.kind == "f" and setup.model in (None, "poisson") and (data[seen] % 1 > 0).any():
        raise ValueError(
            f"{setup.data} has fractional values, so it does not hold counts. For a camera's "
            f"readings, run: {_remedy(setup)}"
        )
    return data


@blas.alone()
def doubt_counts(setup: Setup, data: np.ndarray, seen: np.ndarray) -> None:
    """Say so if the noise is plainly not that of counted photons."""
    from ..calibration.patches import Patches

    values = data[seen][:: int(seen.sum()) // 2**18 + 1].astype(np.int64)
    if (
        np.count_nonzero(values) >= 30
        and (step := int(np.gcd.reduce(values))) > 1
        and np.ptp(values)
    ):
        binary = " --model binomial --trials 1" * bool(values.max() == step)
        kind = (
            f"holds only 0 and {step}, as single-photon frames may"
            if binary
            else f"holds only multiples of {step}, so it is not in photons"
        )
        note(f"{setup.data} {kind}. If so, pass --gain {step}{binary}.")
        return
    data, seen = np.atleast_2d(data, seen)
    rows, columns = (slice(max(n // 2 - 96, 0), n // 2 + 96) for n in data.shape[-2:])
    planes = np.where(seen[..., rows, columns], data[..., rows, columns], np.nan)
    patches = Patches.of(planes[:4] if planes.ndim == 3 else planes)
    lit = patches.mean > 2
    if lit.sum() < 100:
        return
    # Texture only adds variance, so it is the smoothest patches that tell.
    low, middle = np.quantile(patches.bands()[0][lit] / patches.mean[lit], [0.1, 0.5])
    if low > 1.5 or 0 < middle < 0.6:
        note(
            f"The noise in {setup.data} is not that of counted photons. If it is from a camera, "
            f"run: {_remedy(setup)}"
        )


def calibration_of(
    setup: Setup, images: Sequence[np.ndarray], maps: dict[str, np.ndarray]
) -> "Calibration":
    """Of one channel, from its images, which have NaN at the pixels to leave out."""
    from ..calibration import calibrate

    dark = io.read_image(setup.dark) if isinstance(setup.dark, str) else setup.dark
    given = {name: maps.get(name) for name in CAMERA_MAPS}
    shape = images[0].shape
    plain = all(value is None or value.ndim <= 2 for value in given.values()) and len(shape) > 1
    readings = np.reshape(images, (-1, *shape[-2:])) if plain and len(images) > 1 else images[0]
    if readings.ndim > 3:
        readings = readings.reshape(-1, *shape[-2:])
    found = calibrate(readings, dark, **given, excess=1.0 if setup.excess is None else setup.excess)
    if found.notes:
        note(found.describe())
    return found
