"""A file that is too large to reconstruct whole, read a window at a time."""

import copy
import hashlib
import itertools
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from .. import io
from ..calibration import missing, repeats
from ..inference.tiles import Scene, Tiling
from ..inference.tiles.layout import SAMPLE
from ..likelihoods import Likelihood
from ..support.windows import Window, take
from .alignment import align
from .dataset import Dataset
from .maps import NAMES, read_map
from .observation import (
    Observation,
    Shared,
    prior_spacing,
    psf_of_each,
    psfs_of,
    spacing_of,
    unknown_of,
)
from .psf import Target
from .readings import CAMERA_MAPS, calibration_of
from .setup import Setup
from .stacks import Layout


def observe_lazily(setup: Setup, shared: Shared = None) -> Observation:
    """Like `observe`, but the likelihood is a `Scene`, for `reconstruct` to cut into tiles."""
    if setup.upsample != 1:
        raise ValueError("--upsample cannot be used in tiles.")
    scene = FileScene(setup, shared)
    like = scene.layout.like(scene.source)
    spacing = prior_spacing(setup, scene.shape, scene.spacing)
    unknown = unknown_of([setup], [psf for _, psfs in scene.instrument for psf in psfs])
    return Observation(scene, like, scene.layout, scene.shape, spacing, scene.scaled, unknown)


class FileScene(Scene):
    """Each channel's calibration, saturation and PSF come from a sample of its first image."""

    def __init__(self, setup: Setup, shared: Shared = None) -> None:
        self.setup, self.source = setup, io.load(setup.data, lazy=True)
        self.layout = layout = replace(Layout.of(setup, self.source), joined=False)
        self.maps = {
            name: read_map(getattr(setup, name), name, self.source, [layout.image_shape], lazy=True)
            for name in NAMES
            if getattr(setup, name) is not None
        }
        self.dark = io.read_image(setup.dark) if isinstance(setup.dark, str) else setup.dark
        shape, count = layout.image_shape, len(layout.indices("C"))
        super().__init__(shape, count, [])
        grid = align([setup], [self.source], [shape])
        self.spacing, unit = spacing_of(setup, grid)
        psfs = psfs_of(setup, layout, Target(shape[layout.timed :], self.spacing, unit))
        uses = layout.channels()[1] if len(psfs) > 1 else [0] * count
        window, channels = Tiling(1, SAMPLE[len(shape)]).mosaic(self), layout.indices("C")
        self.known: list[dict[str, Any]] = [{}] * count
        self.instrument, found = [], {}  # each image's calibration, and its PSF if it has one
        for index, key in enumerate(zip(channels, uses, strict=True)):
            if key not in found:
                dataset = self._dataset(index, window)
                known = (shared or {}).get(key[0])
                plain = known and not any(np.ndim(getattr(known, n)) for n in CAMERA_MAPS)
                dataset.calibrate({0: known} if known and plain else None)
                own = psf_of_each(dataset, psfs[key[1] : key[1] + 1], grid.places[0])[:1]
                found[key] = self._learnt(dataset), dataset.images[0].calibration, own
            self.known[index] = found[key][0]
            self.instrument.append(found[key][1:])
        self._scale(1.0, 1.0)
        self.digest = self._scan()

    def _scale(self, background: float, width: float) -> None:
        if background < 0:
            raise ValueError("A background cannot be negative.")
        distinct = {id(psf): psf for _, psfs in self.instrument for psf in psfs}
        blurs = {key: psf.scaled(width).blur(self.setup.boundary) for key, psf in distinct.items()}
        self.background = background
        self.blurs = [blurs[id(psfs[0])] if psfs else None for _, psfs in self.instrument]
        super().__init__(self.shape, self.count, list(blurs.values()))

    def scaled(self, background_scale: float = 1.0, psf_scale: float = 1.0) -> "FileScene":
        """With another background, or a PSF of another width."""
        twin = copy.copy(self)
        twin._scale(background_scale, psf_scale)
        return twin

    def _learnt(self, dataset: Dataset) -> dict[str, Any]:
        """The flags that would give what was found in this dataset."""
        image, known = dataset.images[0], dict[str, Any](model=dataset.model)
        for name in CAMERA_MAPS if image.calibration else ():
            if name not in self.maps and (self.dark is None or name == "gain"):
                known[name] = float(np.median(getattr(image.calibration, name)))
        if np.isfinite(image.ceiling) and self.setup.saturation is None and self.setup.gain is None:
            known["saturation"] = image.ceiling
        return known

    def _dataset(self, index: int, window: Window) -> Dataset:
        whole, layout = self.layout.window(index, window), self.layout

        def cut(values: Any) -> np.ndarray:
            part = take(values, whole if values.shape == layout.shape else window)
            return np.ascontiguousarray(part, part.dtype.newbyteorder("=")).reshape(part.shape)

        flags: dict[str, Any] = {
            name: cut(values) if values.shape else float(values)
            for name, values in self.maps.items()
        }
        if self.dark is not None:
            dark = np.asarray(self.dark)
            flags["dark"] = take(dark.reshape(-1, *dark.shape[-2:]), ([slice(None)], *window[-2:]))
        axes = None if "Q" in layout.axes else layout.axes
        setup = replace(
            self.setup, channels=None, times=None, axes=axes, **flags | self.known[index]
        )
        return Dataset.of(setup, replace(self.source, array=cut(self.source.array)))

    def _scan(self) -> str:
        """Read everything once, so that a bad value is found before the run, and name the data."""
        hashed, sides = hashlib.sha256(), SAMPLE[len(self.shape)]
        cuts = [
            [[slice(a, min(a + 2 * s, n))] for a in range(0, n, 2 * s)]
            for n, s in zip(self.shape, sides, strict=True)
        ]
        for index, window in itertools.product(range(self.count), itertools.product(*cuts)):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                image = self._dataset(index, window).images[0]
            for values in (image.data, image.seen, *image.maps.values()):
                hashed.update(np.ascontiguousarray(values).data)
        return hashed.hexdigest()[:32]

    def read(self, index: int, window: Window) -> Likelihood | None:
        calibration, blur = self.instrument[index][0], self.blurs[index]
        blur = blur and blur.cut(window, self.shape)
        with warnings.catch_warnings():  # the sample has said it all
            warnings.simplefilter("ignore")
            dataset = self._dataset(index, window)
            if not dataset.images[0].seen.any():
                return None
            if calibration:  # with its maps cut to the window
                first = dataset.images[0]
                whole = calibration_of(
                    dataset.setup, [np.where(first.seen, first.data, np.nan)], first.maps
                )
                calibration = replace(calibration, **{n: getattr(whole, n) for n in CAMERA_MAPS})
            dataset.calibrate({0: calibration} if calibration else None)
        image = dataset.with_background(self.background).images[0]
        if image.calibration and self.setup.read_noise is None and self.dark is None:
            usable = np.where(image.seen, image.data, np.nan)
            if not self.layout.summed:
                image.maps["read_noise"] = np.asarray(
                    repeats.with_noisy_pixels(image.calibration, usable).read_noise
                )
        seen = image.seen * image.maps.get("exposure", 1) > 0
        if image.calibration and not self.layout.summed:  # it may lie within a filled border
            seen &= ~missing.find(np.where(seen, image.data, np.nan), False, image.calibration)
        return dataset.likelihood(image, blur) if seen.any() else None

    def identity(self) -> object:
        return self.digest
