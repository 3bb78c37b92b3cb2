"""Files with more than two axes: volumes, independent frames, and frames to add up."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .. import io
from ..support.windows import Window, channels_last
from .setup import Setup, note


@dataclass(frozen=True)
class Layout:
    """What each of a file's axes is for. Axes are given by their place in the file.

    `apart` are reconstructed one index at a time, `summed` is added up, and `image` is the image.
    `picks` has the indices that are used along some of them.
    """

    axes: str
    shape: tuple[int, ...]
    apart: list[int]
    summed: list[int]
    image: list[int]
    picks: dict[int, list[int]]
    whole: bool = False  # whether the frames stay in one array
    timed: bool = False  # whether the first axis of the image is time
    joined: bool = False  # whether the last of `apart` is of channels that help each other

    @classmethod
    def of(cls, setup: Setup, source: io.Image) -> Self:
        """From the flags, and else from the metadata."""
        shape, axes = source.array.shape, _axes(setup, source)
        plane = [axes.index(name) for name in "YX" if name in axes]
        others = [i for i in range(len(shape)) if i not in plane]
        picks = {}
        for flag, text, letter in (
            ("--channels", setup.channels, "C"),
            ("--times", setup.times, "T"),
        ):
            if text is not None:
                if letter not in axes:
                    raise ValueError(
                        f"{flag} needs an axis {letter}, but the file has {axes}. See --axes."
                    )
                picks[axes.index(letter)] = indices_in(text, flag, shape[axes.index(letter)])
        timed = setup.stack == "movie"
        joined = setup.stack == "channels" or (setup.stack is None and "colour" in source.metadata)
        if joined and len(others) == 1:
            axes = "".join("C" if i in others else name for i, name in enumerate(axes))
        if joined and others and "C" not in axes:
            raise ValueError(
                f"--stack channels needs an axis C, but the file has {axes}. See --axes."
            )
        if len(others) == 1 and setup.stack:
            deep, summed = (
                others * (setup.stack in ("volume", "movie")),
                others * (setup.stack == "sum"),
            )
        else:
            deep = [i for i in others if axes[i] == "ZT"[timed] and setup.stack != "frames"]
            summed = [i for i in others if axes[i] == "T" and setup.stack == "sum"]
            needed = {"volume": deep, "movie": deep, "sum": summed}.get(setup.stack or "", True)
            if (others or timed) and not needed:
                raise ValueError(
                    f"--stack {setup.stack} does not suit a file with the axes {axes}."
                )
        apart = [i for i in others if i not in deep + summed]
        apart.sort(key=lambda i: joined and axes[i] == "C")
        if timed and any(axes[i] == "Z" for i in apart):
            note("Each slice runs as a movie of its own, so nothing is deblurred along z.")
        if timed and "T" not in axes:
            axes = "".join("T" if i in deep else name for i, name in enumerate(axes))
        return cls(
            axes,
            shape,
            apart,
            summed,
            deep + plane,
            picks,
            setup.one_array,
            timed,
            joined and bool(apart),
        )

    def lengths(self, axes: list[int]) -> tuple[int, ...]:
        """How many indices are used along each of these axes."""
        return tuple(len(self.picks[i]) if i in self.picks else self.shape[i] for i in axes)

    @property
    def image_shape(self) -> tuple[int, ...]:
        """That of one image or volume."""
        return self.lengths(self.image)

    def indices(self, letter: str) -> list[int]:
        """For each image, its index in the file along this axis; 0 if there is no such axis."""
        if self.whole or not self.apart:
            return [0]
        places = np.indices(self.lengths(self.apart)).reshape(len(self.apart), -1)
        for axis, row in zip(self.apart, places, strict=True):
            if self.axes[axis] == letter:
                return [self.picks[axis][i] if axis in self.picks else int(i) for i in row]
        return [0] * math.prod(self.lengths(self.apart))

    def channels(self) -> tuple[int, list[int]]:
        """How many PSFs there may be, and which each image would use."""
        axes = [i for i in self.apart if self.axes[i] == "C" or len(self.apart) == 1]
        letter = self.axes[axes[0]] if axes else "C"
        return (self.shape[axes[0]] if axes else 1), self.indices(letter)

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        """The part for each image, with any frames to add up first. A smaller map is shared."""
        count = len(self.indices("C"))
        if values.shape != self.shape or self.whole:
            return [values] * count
        for axis, picked in self.picks.items():
            values = values.take(picked, axis)
        values = values.transpose(self.apart + self.summed + self.image)
        return list(values.reshape(count, *values.shape[len(self.apart) :]))

    def window(self, index: int, part: Window) -> Window:
        """Where part of one image lies in the file, with all the frames that add up to it."""
        pieces = dict(zip(self.image, part, strict=True))
        for axis in self.summed:
            pieces[axis] = (
                [slice(i, i + 1) for i in self.picks[axis]] if axis in self.picks else [slice(None)]
            )
        for axis, at in zip(
            self.apart, np.unravel_index(index, self.lengths(self.apart) or 1), strict=False
        ):
            first = self.picks[axis][at] if axis in self.picks else int(at)
            pieces[axis] = [slice(first, first + 1)]
        return tuple(pieces[axis] for axis in range(len(self.shape)))

    def restore(self, images: np.ndarray) -> np.ndarray:
        """From a result's array to the file's order of axes."""
        images = images.reshape(*self.lengths(self.apart), *images.shape[-len(self.image) :])
        return images.transpose(np.argsort(self.apart + self.image))

    def like(self, source: io.Image) -> io.Image:
        """The source, as the outputs are to follow it."""
        axes = "".join(name for i, name in enumerate(self.axes) if i not in self.summed)
        return replace(source, axes=axes)


def _axes(setup: Setup, source: io.Image) -> str:
    shape, axes = source.array.shape, (setup.axes or source.axes).upper()
    named = set(axes) & set("TCZYXP")
    if setup.axes and (len(named) != len(shape) or not named >= set("YX"[-len(shape) :])):
        raise ValueError(
            f"--axes needs a letter for each axis of {shape}: Y and X, and any of T, C, Z and P."
        )
    if axes == "QYX" and channels_last(shape) and setup.stack in (None, "frames", "channels"):
        note(f"The last axis of {setup.data}, of {shape[-1]}, is taken for channels. See --axes.")
        return "YXC"
    if axes == "QYX" and channels_last(shape) and setup.stack != "volume":
        raise ValueError(
            f"The last axis of {setup.data}, of {shape[-1]}, looks like channels, which leaves no "
            f"frames for --stack {setup.stack}. If its first axis has them, pass --axes TYX."
        )
    if len(shape) < 3:
        if setup.stack not in (None, "movie"):
            note(f"{setup.data} is a single image, so --stack has no effect.")
    elif len(shape) > 3 and "Q" in axes and setup.stack != "frames":
        raise ValueError(
            f"{setup.data} has shape {shape}, and does not say what its axes are. Name them "
            "with --axes, such as --axes TZYX."
        )
    elif setup.stack is None and "Q" in axes:
        raise ValueError(
            f"{setup.data} has shape {shape}, and does not say what its first axis is. Pass "
            "--stack volume, --stack movie, --stack channels, --stack frames (independent "
            "images) or --stack sum "
            "(frames to add up)."
        )
    elif setup.stack is None and not setup.axes and "colour" not in source.metadata:
        kind = axes if len(shape) > 3 else "volume" if "Z" in axes else "frames"
        if kind == "frames" and _is_binary(source.array):
            raise ValueError(
                f"{setup.data} holds frames of only 0 and 1. Pass --stack sum to add them up as "
                "single-photon frames, --stack movie if the scene moves, or --stack frames."
            )
        hint = " With --stack movie, frames borrow light from each other." * ("T" in axes)
        note(f"Reading {setup.data} as {kind}, as its metadata says. --stack overrides that.{hint}")
    return axes


def _is_binary(stack: Any) -> bool:
    frames = (stack[slice(i, i + 1), slice(None), slice(None)] for i in range(stack.shape[0]))
    return all(np.isin(frame, (0, 1)).all() for frame in frames)


def indices_in(text: str, flag: str, size: int) -> list[int]:
    """From text such as "0,2" or "0:6"."""
    found: list[int] = []
    try:
        for part in text.split(","):
            ends = [int(end) if end.strip() else None for end in part.split(":")]
            found += range(size)[slice(*ends)] if ":" in part else [range(size)[int(part)]]
    except (ValueError, IndexError, TypeError):
        found = []
    if not found:
        raise ValueError(
            f"{flag} takes indices from 0 to {size - 1}, such as 0,2 or 0:2, not {text!r}."
        )
    return found


def add_up(
    data: np.ndarray, seen: np.ndarray, maps: dict[str, np.ndarray], model: str
) -> np.ndarray:
    """Sum the frames, and turn the per-frame `maps` into those of the sum."""

    def total(values: np.ndarray | float) -> np.ndarray:
        return np.asarray(np.broadcast_to(values, data.shape).sum(0, dtype=float, where=seen))

    if model == "binomial":  # rates are per trial, so only the trials add up
        if any(maps[name].ndim == data.ndim for name in maps if name != "trials"):
            raise ValueError(
                "Binomial frames add up only if they share one background and exposure."
            )
        if (data > maps.get("trials", 1)).any():
            raise ValueError(
                "A frame has more detections than --trials, which counts those of one frame."
            )
        maps["trials"] = total(maps.get("trials", 1.0))
        return total(data)
    maps["background"] = total(maps["background"])
    # The image is in photons over all the frames, even where some of them are masked.
    if "exposure" in maps:
        maps["exposure"] = total(maps["exposure"])
    elif (seen != seen[0]).any():
        maps["exposure"] = seen.mean(0)
    # One saturated frame makes the sum a lower bound.
    full = ((data >= maps["saturation"]) & seen).any(0)
    maps["saturation"] = np.where(full, total(data), np.inf)
    if model == "camera":
        if maps["gain"].ndim == data.ndim:
            raise ValueError("A camera's frames add up only if they share one gain.")
        maps["offset"], maps["read_noise"] = (
            total(maps["offset"]),
            total(maps["read_noise"] ** 2) ** 0.5,
        )
    return total(data)
