"""Putting the data, its maps and its PSF together as a likelihood."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import io
from ..support import memory
from . import reprojection
from .alignment import Grid, Place, align
from .dataset import Dataset
from .grid import read_grid
from .optics import gaussian
from .psf import Prepared, Target, read_psfs
from .setup import Setup, note
from .stacks import Layout

if TYPE_CHECKING:
    from ..calibration import Calibration
    from ..inference.tiles import Scene
    from ..likelihoods import Likelihood
    from ..operators import Operator

Spacing = tuple[float, ...] | None
Shared = Mapping[int, "Calibration"] | None  # by channel, from several files


@dataclass(frozen=True)
class Observation:
    """The first arguments of `reconstruct`. Outputs follow `source`, in the order of `layout`."""

    likelihood: "Likelihood | list[Likelihood] | Scene"
    source: io.Image
    layout: Layout
    shape: tuple[int, ...]  # of one image
    spacing: Spacing
    model: Callable[..., Any]  # the likelihood, given any of the `unknown`
    unknown: dict[str, tuple[float, float]]
    blank: Sequence[int] = ()  # the images that have no data, and hold another's in its place

    @property
    def frames(self) -> bool:
        """Whether there are several independent images."""
        return isinstance(self.likelihood, list) if self.layout.joined else bool(self.layout.apart)

    @property
    def output_shape(self) -> tuple[int, ...]:
        """That of a result's maps, in the file's order of axes."""
        if self.layout.whole and self.frames:
            return self.layout.shape
        return self.layout.restore(
            np.broadcast_to(0, (len(self.layout.indices("C")), *self.shape))
        ).shape


def observe(setups: Setup | Sequence[Setup], chains: int = 1, shared: Shared = None) -> Observation:
    """Read and check everything. A file too large for `chains` is refused before it is read."""
    setups = [setups] if isinstance(setups, Setup) else setups

    def vet(shape: Sequence[int]) -> None:
        sides = sorted(n for n in shape if n > 1)  # the frames' axis may be any
        memory.require(math.prod(sides[:2] if setups[0].stack == "sum" else sides), chains)

    datasets = [Dataset.read(setup, vet) for setup in setups]
    for one in datasets if len(datasets) > 1 else ():
        one.keep_to_field()
    return combine(datasets, shared)


def combine(datasets: Sequence[Dataset], shared: Shared = None) -> Observation:
    """One scene, or one series of them, from every dataset. PyTorch loads only here."""
    first = datasets[0]
    if any(len(one.images) != len(first.images) for one in datasets):
        raise ValueError("Files that are joined must have the same number of frames and channels.")
    setups, sources = [one.setup for one in datasets], [one.source for one in datasets]
    grid = align(setups, sources, [one.layout.image_shape for one in datasets])
    if grid.shape != first.layout.image_shape:
        memory.require(math.prod(grid.shape))
    spacing, unit = spacing_of(first.setup, grid)
    seen = grid.shape[first.layout.timed :]  # a PSF does not reach along time
    psfs = [
        psfs_of(
            one.setup, one.layout, Target(seen, spacing, unit, tuple(place.pixel[-len(seen) :]))
        )
        for one, place in zip(datasets, grid.places, strict=True)
    ]

    from ..likelihoods import Joint

    blank: list[int] = []
    for k, (dataset, place) in enumerate(zip(datasets, grid.places, strict=True)):
        blank += dataset.fill_blanks()
        dataset.calibrate(shared)
        psfs[k] = psf_of_each(dataset, psfs[k], place)
    layout = first.layout

    def model(background_scale: float = 1.0, psf_scale: float = 1.0) -> Any:
        columns = [
            one.with_background(background_scale).likelihoods(
                optics_of(one, own, place, grid.shape, psf_scale)
            )
            for one, own, place in zip(datasets, psfs, grid.places, strict=True)
        ]
        series = [row[0] if len(row) == 1 else Joint(row) for row in zip(*columns, strict=True)]
        return series if len(layout.apart) > layout.joined and not layout.whole else series[0]

    spacing = prior_spacing(first.setup, grid.shape, spacing)
    unknown = unknown_of(setups, [psf for own in psfs for psf in own])
    return Observation(
        model(), layout.like(grid.like), layout, grid.shape, spacing, model, unknown, blank
    )


def unknown_of(setups: Sequence[Setup], psfs: Sequence[Prepared]) -> dict[str, tuple[float, float]]:
    """Those that flags state, and the error of a width that was fitted."""
    from ..inference.unknowns import Measured

    found: dict[str, tuple[float, float]] = {}
    errors = [np.divide(p.record["error"], p.record["sigma"]) for p in psfs if "error" in p.record]
    if errors:
        found["psf_scale"] = Measured(1.0, min(float(np.max(errors)), 0.5))
    given = {"background": any(np.any(one.background != 0.0) for one in setups), "psf": psfs}
    for name, there in given.items():
        if (spread := getattr(setups[0], f"{name}_error")) is None:
            continue
        if not 0 < spread < math.inf:
            raise ValueError(f"--{name}-error must be a positive share, such as 0.1, not {spread}.")
        if not there:
            raise ValueError(f"--{name}-error needs a --{name}.")
        found[f"{name}_scale"] = 1.0, spread
    return found


def spacing_of(setup: Setup, grid: Grid) -> tuple[Spacing, str | None]:
    """The size of the image's pixels and its unit, which are announced where they matter."""
    axes, like = len(grid.shape) - (setup.stack == "movie"), grid.like
    if setup.spacing and len(setup.spacing) != axes:
        raise ValueError(
            f"--spacing has {len(setup.spacing)} values, but the image has {axes} axes."
        )
    spacing, unit, origin = (
        like.spacing("ZYX"[-axes:]),
        like.unit,
        f" {like.unit or 'units'}, from the file",
    )
    if setup.spacing:
        spacing = tuple(np.divide(setup.spacing, grid.places[0].pixel).tolist())
        unit, origin = "µm", ", from --spacing"
    if spacing and (axes == 3 or setup.spacing or (unit == "µm" and setup.psf is not None)):
        note(f"The spacing is {' × '.join(f'{n:.4g}' for n in spacing)}{origin}.")
    elif axes == 3:
        note("The spacing is 1 × 1 × 1, as the file does not give all of it. --spacing sets it.")
    return spacing, unit


def prior_spacing(setup: Setup, shape: tuple[int, ...], spacing: Spacing) -> Spacing:
    """A prior takes a flat image's pixels to be square, unless it is told otherwise."""
    if setup.stack == "movie":
        return None
    return spacing if len(shape) == 3 or setup.spacing else None


def _is_fitted(setup: Setup) -> bool:
    return isinstance(setup.psf, str) and setup.psf.lower() == "gaussian:auto"


def psfs_of(setup: Setup, layout: Layout, target: Target) -> list[Prepared]:
    """Those that are given: none, one, or one for each channel."""
    if setup.psf_grid:
        return [read_grid(setup, target)]
    if setup.psf is None or _is_fitted(setup):
        if setup.recentre or setup.psf_pixel is not None or setup.psf_wings:
            raise ValueError(
                "--recentre, --psf-wings and --psf-pixel are for a --psf that is a file."
            )
        return []
    return read_psfs(
        setup.psf,
        target,
        layout.channels()[0],
        setup.psf_pixel,
        setup.recentre,
        setup.psf_as_is,
        setup.psf_wings,
    )


def psf_of_each(dataset: Dataset, psfs: list[Prepared], place: Place) -> list[Prepared]:
    """For each image, on the image's grid; or none. Those that are the same are one object."""
    from .width import fit_width

    setup, layout = dataset.setup, dataset.layout
    uses = layout.channels()[1] if len(psfs) > 1 else [0] * len(dataset.images)
    chosen = dict(enumerate(psfs))
    if _is_fitted(setup):  # once for each channel, on its first image
        uses = layout.indices("C")
        for channel in sorted(set(uses)):
            plain = dataset.likelihood(dataset.images[uses.index(channel)], None)
            record = fit_width(plain.cut((0,)) if layout.timed else plain, setup.boundary).record
            chosen[channel] = Prepared(
                gaussian(record["sigma"] * place.pixel[layout.timed :]), record
            )
    if place.corners is not None:
        chosen = {use: psf.turned(place.corners) for use, psf in chosen.items()}
    return [chosen[use] for use in uses if chosen]


def optics_of(
    dataset: Dataset, psfs: list[Prepared], place: Place, grid: tuple[int, ...], scale: float
) -> list["Operator | None"]:
    """For each image, what leads to the detector from a grid of this shape."""
    from ..operators import Resample

    layout, uses = dataset.layout, list(map(id, psfs)) or [0] * len(dataset.images)
    distinct = dict(zip(uses, psfs, strict=False))
    blurs = {use: psf.scaled(scale).blur(dataset.setup.boundary) for use, psf in distinct.items()}
    detector: Operator
    if place.corners is not None:
        detector = reprojection.detector(place.corners, grid)
    elif layout.image_shape == grid and not place.offset.any():
        return [blurs.get(use) for use in uses]
    else:
        detector = Resample(grid, layout.image_shape, place.pixel, place.offset)
    return [detector @ blurs[use] if blurs else detector for use in uses]


def calibrate_together(setups: Sequence[Setup]) -> Shared:
    """A camera's, from single frames side by side, or else from the first file that has a stack."""
    first, *others = (Dataset.read(setup, lambda _: None) for setup in setups)
    if first.model != "camera":
        return None
    plain = all(not np.ndim(x) for x in first.images[0].maps.values()) and first.setup.dark is None
    alike = [one for one in others if one.layout == first.layout]
    if plain and first.images[0].data.ndim == 2 and len(first.images) < 8:
        for image, *twins in zip(first.images, *(one.images for one in alike), strict=True):
            image.data = np.hstack([one.data for one in (image, *twins)])
            image.seen = np.hstack([one.seen for one in (image, *twins)])
    first.calibrate()
    pairs = zip(first.layout.indices("C"), first.images, strict=True)
    return {channel: one.calibration for channel, one in pairs if one.calibration}
