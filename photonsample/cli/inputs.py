"""From the files and flags of `reconstruct` to a likelihood."""

import math
import warnings
from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .. import io, memory

if TYPE_CHECKING:
    from ..likelihoods import Likelihood
    from ..operators import Operator


@dataclass
class Inputs:
    """`source` is the data's file, which the outputs take after."""

    likelihood: "Likelihood"
    source: io.Image
    frames: bool
    spacing: tuple[float, ...] | None


def _note(text: str) -> None:
    warnings.warn(text, stacklevel=2)


def _numbers(text: str, flag: str) -> list[float]:
    try:
        values = [float(part) for part in text.split(",")]
    except ValueError:
        values = [math.nan]
    if not all(0 < value < math.inf for value in values):
        raise ValueError(f"{flag} takes positive numbers, separated by commas, not {text!r}.")
    return values


def _map(text: str, flag: str, shape: tuple[int, ...]) -> np.ndarray:
    """A number, or a file shaped like the data or like one frame of it."""
    try:
        return np.array(float(text))
    except ValueError:
        values = io.read_image(text)
    if values.shape not in (shape, shape[-2:]):
        raise ValueError(f"{flag} {text} has shape {values.shape}, but the data has shape {shape}.")
    return values


def _stack(args: Namespace, source: io.Image) -> str | None:
    shape = source.array.shape
    if len(shape) > 3:
        raise ValueError(
            f"{args.data} has shape {shape}. Save one channel or time point, with at most 3 axes."
        )
    if len(shape) < 3:
        return None
    if args.stack is None and source.stack is None:
        raise ValueError(
            f"{args.data} has shape {shape}, and does not say what its first axis is. Pass --stack "
            "volume, --stack frames (independent images) or --stack sum (frames to add up)."
        )
    if args.stack is None:
        if source.stack == "frames" and np.isin(source.array, (0, 1)).all():
            raise ValueError(
                f"{args.data} holds frames of only 0 and 1. Pass --stack sum to add them up as "
                "single-photon frames, or --stack frames to reconstruct each."
            )
        _note(
            f"Reading {args.data} as {source.stack}, as its metadata says. --stack overrides that."
        )
    return str(args.stack or source.stack)


def _photons(args: Namespace, data: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Detector units to counts."""
    gain, offset = 1.0 if args.gain is None else args.gain, args.offset or 0.0
    if not 0 < gain < math.inf or not math.isfinite(offset):
        raise ValueError(f"--gain must be positive and --offset finite, not {gain} and {offset}.")
    if args.gain is not None or args.offset is not None:
        exact = (data - np.float64(offset)) / gain
        data = np.rint(exact) + 0.0
        moved = np.abs(data - exact)[seen].max(initial=0)
        rounded = f", rounded by up to {moved:.2f} photons" if moved > 1e-3 else ""
        _note(f"Counts are (data - {offset:g}) / {gain:g}{rounded}.")
    if below := int(((data < 0) & seen).sum()):
        if args.clip_negative:
            _note(
                f"{below} negative values (lowest {data[seen].min():g}) are counted as 0 photons."
            )
            return np.maximum(data, 0)
        raise ValueError(
            f"{args.data} has {below} negative values (lowest {data[seen].min():g}). Pass "
            "raw counts, with a subtracted level as --background. For read noise, pass "
            "--clip-negative."
        )
    return data


def _psf(
    text: str, axes: int, spacing: tuple[float, ...] | None, shape: tuple[int, ...]
) -> np.ndarray:
    if not text.lower().startswith("gaussian:"):
        psf = io.read_image(text).astype(float)
        total = psf.sum()
        if total > 0 and abs(total - 1) > 1e-5:
            _note(f"The PSF summed to {total:.6g}, and is normalised to 1.")
        return psf / total if total > 0 else psf
    sigmas = _numbers(text.partition(":")[2], "--psf gaussian:")
    if len(sigmas) == 1:  # the same width in space along every axis
        sigmas = [sigmas[0] * spacing[-1] / s for s in spacing] if spacing else sigmas * axes
    if len(sigmas) > axes or max(sigmas) > max(shape):
        raise ValueError(f"--psf {text} does not fit an image of shape {shape[-axes:]}.")
    psf = np.ones(())
    for sigma in sigmas:
        reach = math.ceil(4 * sigma)
        psf = np.multiply.outer(psf, np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2))
    return psf / psf.sum()


def _model(args: Namespace, data: np.ndarray, summed: bool) -> str:
    binary = summed and data.max() == 1 and bool(np.isin(data, (0, 1)).all())
    model = args.model or ("binomial" if binary or args.trials else "poisson")
    if binary and args.model is None:
        _note(
            "The frames hold only 0 and 1, so each is one binomial trial. --model overrides that."
        )
    if args.trials and model != "binomial":
        raise ValueError(f"--trials is for --model binomial, not {model}.")
    if model == "binomial" and not args.trials and not (summed and data.max() <= 1):
        raise ValueError("--model binomial needs --trials, or frames of 0 and 1 with --stack sum.")
    if model == "geometric" and (summed or args.gain is not None or args.offset is not None):
        raise ValueError("Waits cannot be added up, and take no --gain or --offset.")
    return str(model)


def gather(args: Namespace) -> Inputs:
    """Read and check everything. PyTorch is imported last, so most mistakes show at once."""

    def vet(shape: Sequence[int]) -> None:
        sides = [n for n in shape if n > 1]
        image = sorted(sides)[:2] if args.stack == "sum" else sides  # the frames' axis may be any
        memory.require(math.prod(image), max(args.chains or 1, 1))

    source = io.load(args.data, vet=vet)
    stack, shape = _stack(args, source), source.array.shape
    if stack is None and args.stack is not None:
        _note(f"{args.data} is a single image, so --stack has no effect.")
    summed = stack == "sum"
    seen: np.ndarray = np.ones(shape, bool)
    if args.mask:
        mask = _map(args.mask, "--mask", shape)
        if len(np.unique(mask[mask != 0])) > 1 or not np.isfinite(mask).all():
            raise ValueError(
                f"--mask {args.mask} must hold only 0 and one other value, for pixels to use."
            )
        seen &= mask != 0
    maps = {"data": source.array}
    for name in ("background", "exposure", "trials"):
        if text := getattr(args, name):
            maps[name] = _map(text, f"--{name}", shape)
    for name, values in maps.items():
        if values.ndim and (missing := np.isnan(values) & seen).any():
            _note(f"The {name} is NaN at {int(missing.sum())} pixels, which are masked.")
            seen &= ~missing
    data = np.where(seen, _photons(args, maps.pop("data"), seen), 0)
    maps = {name: np.where(np.isnan(v), 0, v) if v.ndim else v for name, v in maps.items()}
    model = _model(args, data, summed)
    if summed:
        data, seen = _add_up(data, seen, maps, model), np.asarray(seen.any(0))

    spacing = tuple(_numbers(args.spacing, "--spacing")) if args.spacing else None
    spacing = spacing or (source.spacing if stack == "volume" else None)
    axes = 2 if stack == "frames" else data.ndim
    if spacing and len(spacing) != axes:
        raise ValueError(f"--spacing has {len(spacing)} values, but the image has {axes} axes.")
    psf = _psf(args.psf, axes, spacing, data.shape) if args.psf else None

    from ..likelihoods import LIKELIHOODS

    options = {"trials": maps["trials"]} if model == "binomial" else {}
    operator = _operator(psf, args.boundary, maps.get("exposure"), seen)
    kind: Callable[..., Likelihood] = LIKELIHOODS[model]
    likelihood = kind(
        data, **options, operator=operator, background=maps["background"], floor=args.floor
    )
    return Inputs(likelihood, source, stack == "frames", spacing)


def _add_up(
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


def _operator(
    psf: np.ndarray | None, boundary: str, exposure: np.ndarray | None, seen: np.ndarray
) -> "Operator | None":
    from ..operators import Blur, Exposure, Mask

    operator: Operator | None = None if psf is None else Blur(psf, boundary)
    if exposure is not None:
        operator = Exposure(exposure) if operator is None else Exposure(exposure) @ operator
    if not seen.all():
        operator = Mask(seen) if operator is None else Mask(seen) @ operator
    return operator
