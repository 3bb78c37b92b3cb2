"""A file that is too large to reconstruct whole, read a window at a time."""

import hashlib
import itertools
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from .. import io
from ..calibration import missing
from ..inference.tiles import Scene, Tiling
from ..inference.tiles.layout import SAMPLE
from ..likelihoods import Likelihood
from ..support.windows import Window, take
from .alignment import align
from .dataset import Dataset
from .maps import NAMES, read_map
from .observation import Observation, optics_of, prior_spacing, psfs_of, spacing_of
from .psf import Target
from .readings import CAMERA_MAPS
from .setup import Setup
from .stacks import Layout


def observe_lazily(setup: Setup) -> Observation:
    """Like `observe`, but the likelihood is a `Scene`, for `reconstruct` to cut into tiles."""
    if setup.upsample != 1:
        raise ValueError("--upsample cannot be used in tiles.")
    scene = FileScene(setup)
    like = scene.layout.like(scene.source)
    return Observation(
        scene, like, scene.layout, scene.shape, prior_spacing(setup, scene.shape, scene.spacing)
    )


class FileScene(Scene):
    """Each channel's calibration, saturation and PSF come from a sample of its first image."""

    def __init__(self, setup: Setup) -> None:
        self.setup, self.source = setup, io.load(setup.data, lazy=True)
        self.layout = layout = replace(Layout.of(setup, self.source), joined=False)
        self.maps = {
            name: read_map(
                getattr(setup, name), name, layout.shape, [layout.image_shape], lazy=True
            )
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
        self.optics, found = [], {}
        for index, key in enumerate(zip(channels, uses, strict=True)):
            if key not in found:
                dataset = self._dataset(index, window)
                dataset.calibrate()
                blur = optics_of(dataset, psfs[key[1] : key[1] + 1], grid.places[0], None)[0]
                found[key] = self._learnt(dataset), dataset.images[0].calibration, blur
            self.known[index] = found[key][0]
            self.optics.append(found[key][1:])
        super().__init__(shape, count, [blur for _, blur in self.optics if blur is not None])
        self.digest = self._scan()

    def _learnt(self, dataset: Dataset) -> dict[str, Any]:
        """The flags that would give what was found in this dataset."""
        image, known = dataset.images[0], dict[str, Any](model=dataset.model)
        for name in CAMERA_MAPS if image.calibration else ():
            if name not in self.maps and (self.dark is None or name == "gain"):
                known[name] = getattr(image.calibration, name)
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
        calibration, blur = self.optics[index]
        blur = blur and blur.cut(window, self.shape)
        with warnings.catch_warnings():  # the sample has said it all
            warnings.simplefilter("ignore")
            dataset = self._dataset(index, window)
            if not dataset.images[0].seen.any():
                return None
            dataset.calibrate(calibration)
        image = dataset.images[0]
        seen = image.seen * image.maps.get("exposure", 1) > 0
        if image.calibration and not self.layout.summed:  # it may lie within a filled border
            seen &= ~missing.find(np.where(seen, image.data, np.nan), False, image.calibration)
        return dataset.likelihood(image, blur) if seen.any() else None

    def identity(self) -> object:
        return self.digest
