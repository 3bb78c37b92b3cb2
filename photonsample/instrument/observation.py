"""Putting the data, its maps and its PSF together as a likelihood."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .. import io
from ..support import memory
from . import readings, stacks
from .maps import read_maps
from .psf import read_psf
from .setup import Setup

if TYPE_CHECKING:
    from ..likelihoods import Likelihood
    from ..operators import Operator


@dataclass(frozen=True)
class Observation:
    """The first arguments of `reconstruct`. `source` is the data's file, for outputs to follow."""

    likelihood: "Likelihood"
    source: io.Image
    frames: bool
    spacing: tuple[float, ...] | None


def observe(setup: Setup, chains: int = 1) -> Observation:
    """Read and check everything. A file too large for `chains` is refused before it is read."""

    def vet(shape: Sequence[int]) -> None:
        sides = [n for n in shape if n > 1]
        image = sorted(sides)[:2] if setup.stack == "sum" else sides  # the frames' axis may be any
        memory.require(math.prod(image), chains)

    source = io.load(setup.data, vet=vet)
    stack = stacks.kind_of(setup, source)
    maps, seen = read_maps(setup, source.array)
    data = np.where(seen, readings.photons(setup, source.array, seen), 0)
    model = readings.model_of(setup, data, stack == "sum")
    if stack == "sum":
        data, seen = stacks.add_up(data, seen, maps, model), np.asarray(seen.any(0))

    spacing = setup.spacing or (source.spacing if stack == "volume" else None)
    shape = data.shape[1:] if stack == "frames" else data.shape
    if spacing and len(spacing) != len(shape):
        raise ValueError(
            f"--spacing has {len(spacing)} values, but the image has {len(shape)} axes."
        )
    psf = None if setup.psf is None else read_psf(setup.psf, shape, spacing)

    from ..likelihoods import LIKELIHOODS

    options = {"trials": maps["trials"]} if model == "binomial" else {}
    operator = _operator(psf, setup.boundary, maps.get("exposure"), seen)
    kind: Callable[..., Likelihood] = LIKELIHOODS[model]
    likelihood = kind(
        data, **options, operator=operator, background=maps["background"], floor=setup.floor
    )
    return Observation(likelihood, source, stack == "frames", spacing)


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
