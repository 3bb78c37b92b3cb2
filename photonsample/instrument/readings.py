"""From a detector's readings to photons."""

import math

import numpy as np

from .setup import Setup, note


def photons(setup: Setup, data: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Detector units to counts."""
    gain, offset = 1.0 if setup.gain is None else setup.gain, setup.offset or 0.0
    if not 0 < gain < math.inf or not math.isfinite(offset):
        raise ValueError(f"--gain must be positive and --offset finite, not {gain} and {offset}.")
    if setup.gain is not None or setup.offset is not None:
        exact = (data - np.float64(offset)) / gain
        data = np.rint(exact) + 0.0
        moved = np.abs(data - exact)[seen].max(initial=0)
        rounded = f", rounded by up to {moved:.2f} photons" if moved > 1e-3 else ""
        note(f"Counts are (data - {offset:g}) / {gain:g}{rounded}.")
    if below := int(((data < 0) & seen).sum()):
        if setup.clip_negative:
            note(f"{below} negative values (lowest {data[seen].min():g}) are counted as 0 photons.")
            return np.maximum(data, 0)
        raise ValueError(
            f"{setup.data} has {below} negative values (lowest {data[seen].min():g}). Pass "
            "raw counts, with a subtracted level as --background. For read noise, pass "
            "--clip-negative."
        )
    return data


def model_of(setup: Setup, data: np.ndarray, summed: bool) -> str:
    """The name of the likelihood, as given or as the data suggests."""
    has_trials = setup.trials is not None
    binary = summed and data.max() == 1 and bool(np.isin(data, (0, 1)).all())
    model = setup.model or ("binomial" if binary or has_trials else "poisson")
    if binary and setup.model is None:
        note("The frames hold only 0 and 1, so each is one binomial trial. --model overrides that.")
    if has_trials and model != "binomial":
        raise ValueError(f"--trials is for --model binomial, not {model}.")
    if model == "binomial" and not has_trials and not (summed and data.max() <= 1):
        raise ValueError("--model binomial needs --trials, or frames of 0 and 1 with --stack sum.")
    if model == "geometric" and (summed or setup.gain is not None or setup.offset is not None):
        raise ValueError("Waits cannot be added up, and take no --gain or --offset.")
    return str(model)
