"""Putting the data, its maps and its PSF together as a likelihood."""

import functools
import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .. import io
from ..support import memory
from .alignment import Grid, Place, align
from .dataset import Dataset, Exposed
from .psf import Prepared, Target, read_psfs
from .setup import Setup, note
from .stacks import Layout

if TYPE_CHECKING:
    from ..likelihoods import Likelihood
    from ..operators import Operator


@dataclass(frozen=True)
class Observation:
    """The first arguments of `reconstruct`. Outputs follow `source`, in the order of `layout`."""

    likelihood: "Likelihood | list[Likelihood]"
    source: io.Image
    layout: Layout
    shape: tuple[int, ...]  # of one image
    spacing: tuple[float, ...] | None

    @property
    def frames(self) -> bool:
        """Whether there are several independent images."""
        return bool(self.layout.apart)

    @property
    def output_shape(self) -> tuple[int, ...]:
        """That of a result's maps, in the file's order of axes."""
        count = len(self.likelihood) if isinstance(self.likelihood, list) else 1
        if self.layout.whole and self.frames:
            return self.layout.shape
        return self.layout.restore(np.broadcast_to(0, (count, *self.shape))).shape


def observe(setups: Setup | Sequence[Setup], chains: int = 1) -> Observation:
    """Read and check everything. A file too large for `chains` is refused before it is read."""
    setups = [setups] if isinstance(setups, Setup) else setups

    def vet(shape: Sequence[int]) -> None:
        sides = sorted(n for n in shape if n > 1)  # the frames' axis may be any
        memory.require(math.prod(sides[:2] if setups[0].stack == "sum" else sides[-3:]), chains)

    return combine([Dataset.read(setup, vet) for setup in setups], chains)


def combine(datasets: Sequence[Dataset], chains: int = 1) -> Observation:
    """One scene, or one series of them, from every dataset. PyTorch loads only here."""
    first = datasets[0]
    if any(len(one.images) != len(first.images) for one in datasets):
        raise ValueError("Files that are joined must have the same number of frames and channels.")
    setups, sources = [one.setup for one in datasets], [one.source for one in datasets]
    grid = align(setups, sources, [one.layout.image_shape for one in datasets])
    memory.require(math.prod(grid.shape), chains)
    spacing, unit = _spacing(first.setup, grid)
    psfs = [
        _psfs(one, Target(grid.shape, spacing, unit, tuple(place.pixel)))
        for one, place in zip(datasets, grid.places, strict=True)
    ]

    from ..likelihoods import Joint

    columns = [_likelihoods(*each, grid) for each in zip(datasets, psfs, grid.places, strict=True)]
    series = [row[0] if len(row) == 1 else Joint(row) for row in zip(*columns, strict=True)]
    for_prior = spacing if len(grid.shape) == 3 or first.setup.spacing else None
    likelihood = series if first.layout.apart and not first.layout.whole else series[0]
    return Observation(
        likelihood, first.layout.like(grid.like), first.layout, grid.shape, for_prior
    )


def _spacing(setup: Setup, grid: Grid) -> tuple[tuple[float, ...] | None, str | None]:
    axes, like = len(grid.shape), grid.like
    if setup.spacing and len(setup.spacing) != axes:
        raise ValueError(
            f"--spacing has {len(setup.spacing)} values, but the image has {axes} axes."
        )
    spacing, unit = like.spacing("ZYX"[-axes:]), like.unit
    if setup.spacing:
        spacing, unit = tuple(np.divide(setup.spacing, grid.places[0].pixel).tolist()), "µm"
    if spacing and (axes == 3 or setup.spacing):
        sizes, origin = (
            " × ".join(f"{n:.4g}" for n in spacing),
            "--spacing" if setup.spacing else "the file",
        )
        note(
            f"The spacing is {sizes}{f' {unit}' * bool(unit and not setup.spacing)}, from {origin}."
        )
    elif axes == 3:
        note("The spacing is 1 × 1 × 1, as the file does not give all of it. --spacing sets it.")
    return spacing, unit


def _is_fitted(setup: Setup) -> bool:
    return isinstance(setup.psf, str) and setup.psf.lower() == "gaussian:auto"


def _psfs(dataset: Dataset, target: Target) -> list[Prepared]:
    setup = dataset.setup
    if setup.psf is None or _is_fitted(setup):
        if setup.recentre or setup.psf_pixel is not None:
            raise ValueError("--recentre and --psf-pixel are for a --psf that is a file.")
        return []
    channels = dataset.layout.channels()[0]
    as_is = setup.psf_as_is or setup.first_release
    return read_psfs(setup.psf, target, channels, setup.psf_pixel, setup.recentre, as_is)


def _fitted(dataset: Dataset, image: Exposed, place: Place) -> Prepared:
    from .optics import gaussian
    from .width import fit_width

    record = fit_width(dataset.likelihood(image, None), dataset.setup.boundary).record
    return Prepared(gaussian(record["sigma"] * place.pixel), record)


def _likelihoods(
    dataset: Dataset, psfs: list[Prepared], place: Place, grid: Grid
) -> list["Likelihood"]:
    from ..operators import Resample

    dataset.calibrate()
    setup, shape = dataset.setup, dataset.layout.image_shape
    uses = dataset.layout.channels()[1] if len(psfs) > 1 else [0] * len(dataset.images)
    chosen = dict(enumerate(psfs))
    if _is_fitted(setup):  # once for each channel, on its first image
        uses = dataset.layout.indices("C")
        chosen = {
            c: _fitted(dataset, dataset.images[uses.index(c)], place) for c in sorted(set(uses))
        }
    shared: list[Operator] = []
    if shape != grid.shape or place.offset.any():
        shared.append(Resample(grid.shape, shape, place.pixel, place.offset))
    optics = {
        c: functools.reduce(operator.matmul, [*shared, p.blur(setup.boundary)])
        for c, p in chosen.items()
    }
    plain = shared[0] if shared else None
    return [
        dataset.likelihood(image, optics.get(use, plain))
        for image, use in zip(dataset.images, uses, strict=True)
    ]
