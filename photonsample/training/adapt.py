"""Fitting the default's network to a user's own images."""

import copy
import math
import os
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .. import io
from ..likelihoods import Camera, Likelihood, Poisson
from ..posterior import placed
from ..priors import Learned, weights
from ..priors.learned.loading import load_network
from ..priors.learned.network import LoopNetwork
from ..priors.learned.prior import FILES
from ..run.progress import Bar
from ..support import checks, modes
from ..support.archive import FilePath
from . import adapting
from .optimizer import Optimizer
from .progress import descend, mix_precision, save

HELD = 0.15  # of the data, for judging
MOST_HELD = 2**19  # pixels
LOOKS = 8  # times that it is judged; the best weights are kept
SMALLEST = 32  # pixels a side


def maps_from(images: Any, frames: bool, camera: bool) -> list[np.ndarray]:
    """`adapting.maps_of` each image."""
    found: list[np.ndarray] = []
    for one in images if isinstance(images, list | tuple) else [images]:
        name = f"{one}: " if isinstance(one, str | os.PathLike) else ""
        data = io.read_image(one) if name else one
        try:
            whole = data if isinstance(data, Likelihood) else (Camera if camera else Poisson)(data)
        except ValueError as error:
            raise ValueError(f"{name}{error}") from None
        if isinstance(whole, Camera) and max(whole.calibration.correlation, default=0) > 0.15:
            raise ValueError(
                f"{name}The noise of neighbouring pixels is correlated, and the network would "
                "learn it as part of the scene. Adapt on the detector's raw frames."
            )
        parts = placed(whole).images()
        if whole.space.timed or (frames and len(parts[0].shape) == 3):
            parts = [one.cut((k,)) for one in parts for k in range(one.shape[0])]
        if len(parts[0].shape) not in FILES or min(parts[0].shape[-2:]) < SMALLEST:
            raise ValueError(f"{name}Adapting needs {SMALLEST} pixels a side, not {whole.shape}.")
        found += map(adapting.maps_of, parts)
    if len({maps.ndim for maps in found}) != 1:
        raise ValueError("Give one or more images, or else volumes, and not both.")
    return found


def shipped_for(images: Sequence[np.ndarray], device: str | torch.device) -> LoopNetwork:
    """A copy to train."""
    network = load_network(weights.shipped(FILES[images[0].ndim - 1]))
    assert isinstance(network, LoopNetwork)
    return network.to(device).requires_grad_()


def _held_out(images: list[np.ndarray]) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """What to train on, and what to judge by: the last images, or a strip of each."""
    if len(images) >= 4:
        count = min(math.ceil(HELD * len(images)), max(MOST_HELD // images[-1][0].size, 1))
        return images[:-count], images[-count:]
    # A masked edge would leave nothing to judge by.
    rows = [np.flatnonzero(x[1].reshape(-1, *x.shape[-2:]).any((0, 2))) for x in images]
    images = [
        x[..., : max(seen[-1] + 1, SMALLEST), :] for x, seen in zip(images, rows, strict=True)
    ]
    cuts = [
        int(np.clip(HELD * x.shape[-2], 12, max(MOST_HELD * x.shape[-2] / x[0].size, 12)))
        for x in images
    ]
    pairs = [np.split(x, [-cut], -2) for x, cut in zip(images, cuts, strict=True)]
    return [pair[0] for pair in pairs], [np.ascontiguousarray(pair[1]) for pair in pairs]


def _clock(begun: float, seconds: float) -> Iterator[float]:
    while (done := (time.monotonic() - begun) / seconds) < 1:
        yield done


@modes.plain()
def adapt(
    images: Any,
    out: FilePath,
    *,
    minutes: float = 10.0,
    frames: bool = False,
    camera: bool = False,
    seed: int = 0,
    device: str | torch.device = "cpu",
    progress: bool = True,
    overwrite: bool = False,
) -> Learned:
    """Fit the default's network to your own noisy images, save it as `out`, and return the prior.

    `images` is a list of files, arrays or likelihoods, or one of them. Files and arrays hold
    counts, or readings if `camera`. Three axes are a volume, or a stack of images if `frames`.
    The prior's `gain` is how many dB it won on data that was held out. With none, you get a
    warning and the shipped weights.
    """
    begun, target = time.monotonic(), Path(out)
    seconds = 60 * checks.positive(minutes, "minutes")
    if target.is_dir() or not target.parent.is_dir() or not os.access(target.parent, os.W_OK):
        raise OSError(
            f"Cannot write {target}: it must be a file in a folder that you can write to."
        )
    if target.exists() and not overwrite:
        raise FileExistsError(f"{target} exists. Choose another name, or ask to overwrite it.")
    own, held = _held_out(maps_from(images, frames, camera))
    network = shipped_for(own, checks.device(device))
    best, optimizer = (
        copy.deepcopy(network.state_dict()),
        Optimizer(network, mix_precision(network)),
    )
    course = adapting.Adaptation(
        network, own, np.random.default_rng(checks.integer(seed, "seed", 0))
    )
    looked = time.monotonic()
    before = least = adapting.squared_errors(network, held)
    seconds -= 2 * (time.monotonic() - looked) + 2  # for the last step, the last look and the file
    bar, looks = Bar() if progress else None, 0

    def look() -> None:
        nonlocal best, least
        if (errors := adapting.squared_errors(network, held)).sum() < least.sum():
            best, least = copy.deepcopy(network.state_dict()), errors

    def keep() -> float:
        gain = _gain(before, least)
        state = best if gain else shipped_for(own, "cpu").state_dict()
        save({name: value.half() for name, value in state.items()}, target)
        return gain

    steps = enumerate(_clock(begun, max(seconds, 1e-9)), 1)
    try:
        with torch.enable_grad():
            for done in descend(optimizer, adapting.RATE, steps, 20):
                if done * LOOKS >= looks + 1:
                    looks = int(done * LOOKS)
                    look()
                course.loss().backward()
                if bar:
                    bar.show("adapting", done)
    except KeyboardInterrupt:
        look()
        if not _gain(before, least):
            raise KeyboardInterrupt(
                "Stopped before any gain, so no weights were written."
            ) from None
        raise KeyboardInterrupt(
            f"Stopped. {target} has the best weights, at {keep():.1f} dB."
        ) from None
    finally:
        if bar:
            bar.close(sys.exc_info()[0] is None)
    look()
    gain = keep()
    if not gain:
        warnings.warn(
            f"Adapting gained nothing on held-out data, so {target} holds the shipped weights. "
            "More images or more minutes may help.",
            stacklevel=2,
        )
    prior = Learned(target)
    prior.gain = gain
    return prior


def _gain(before: np.ndarray, after: np.ndarray) -> float:
    """In dB, or 0 if it is within two standard errors of none."""
    change = before - after
    if not change.sum() > 2 * change.std() * len(change) ** 0.5:
        return 0.0
    # The sums are noisy estimates, and neither is taken to be below its own standard error.
    left = max(after.sum(), after.std() * len(after) ** 0.5, 1e-30)
    return 10 * math.log10(1 + change.sum() / left)
