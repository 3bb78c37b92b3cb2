"""Training scenes for the loop, put together afresh for each patch."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
import torch
from numpy.random import Generator
from PIL import Image
from scipy import ndimage
from torch.nn import functional

from . import layers, synthetic
from .layers import Grid, spread

CANVAS = {2: (192, 192), 3: (40, 64, 64)}
SPACINGS = (1.0, 1.0, 1.5, 2.5, 4.0)  # the depth of a volume's voxels, in units of their width
# The shares of each folder of the training images, and of dead leaves. The rest are synthetic.
SHARES = {
    2: {"photos": 0.28, "fluorescence": 0.2, "nuclei": 0.03, "sky": 0.07, "electron": 0.03},
    3: {"volumes": 0.15},
}
LEAVES = 0.07
SHRINK = {"nuclei": 2.0}  # to lose their own noise


def _picture(path: Path, shrink: float) -> list[np.ndarray]:
    """At several sizes, shaped (channel, height, width), with a peak of 255."""
    with Image.open(path) as file:
        bands = [band.convert("F") for band in file.split()[:3]]
    # A large photograph is soft, and compressed, at its full size.
    first = min(1 / shrink, 800 / min(bands[0].size))
    sizes = [[max(128, round(n * first * 0.78**k)) for n in bands[0].size] for k in range(6)]
    resized = [
        np.stack([np.asarray(band.resize(size, Image.Resampling.BICUBIC)) for band in bands]).clip(
            0
        )
        for size in sizes
    ]
    return [(one * (255 / one.max())).astype(np.float16) for one in resized]


def _volume(path: Path) -> list[np.ndarray]:
    """Lightly smoothed to lose its own noise, and with its slices shrunk to several sizes."""
    stack = tifffile.imread(path).astype(np.float32)
    smoothed = ndimage.gaussian_filter(stack / stack.mean(), 0.6)
    return [ndimage.zoom(smoothed, (1, zoom, zoom), order=1) for zoom in (1, 0.7, 0.5)]


def crop(rng: Generator, image: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """A random patch of the last axes, randomly mirrored."""
    sizes = image.shape[-len(shape) :]
    starts = [rng.integers(size - n + 1) for size, n in zip(sizes, shape, strict=True)]
    window: Any = (..., *(slice(at, at + n) for at, n in zip(starts, shape, strict=True)))
    patch = np.flip(image[window], tuple(-1 - k for k in range(len(shape)) if rng.random() < 0.5))
    return (patch.swapaxes(-1, -2) if rng.random() < 0.5 else patch).astype(np.float32)


def _turned(image: np.ndarray, degrees: float, side: int) -> np.ndarray:
    """The middle of (channel, height, width), turned and shrunk a little."""
    from kornia.geometry import transform  # adapting imports this file, and needs no kornia

    middle, angle = (
        torch.full((1, 2), (image.shape[-1] - 1) / 2, device="cpu"),
        torch.tensor([float(degrees)], device="cpu"),
    )
    matrix = transform.get_rotation_matrix2d(
        middle, angle, torch.full((1, 2), 1 / 1.3, device="cpu")
    )
    matrix[..., 2] += (side - image.shape[-1]) / 2
    whole = torch.from_numpy(image)[None]
    return transform.warp_affine(whole, matrix, (side, side), "bicubic", "reflection")[0].numpy()


class Scenes:
    """Pools of pictures and synthetic layers. A slow trickle of new layers replaces the old."""

    def __init__(
        self, axes: int, rng: Generator, folders: dict[str, list[Path]], pool: int
    ) -> None:
        """`folders` has those of any of the kinds in `SHARES`."""
        self.axes = axes
        self.real = {
            kind: [
                _picture(path, SHRINK.get(kind, 1)) if axes == 2 else _volume(path)
                for folder in given
                for path in sorted(folder.iterdir())
            ]
            for kind, given in folders.items()
            if given
        }
        self.photos = self.real.get("photos", [])
        self.leaves = [self._leaves(rng) for _ in range(pool // 4 if axes == 2 else 0)]
        self.spacings = SPACINGS if axes == 3 else SPACINGS[:1]
        self.layers = [
            [self._layer(rng, depth) for _ in range(-(-pool // len(self.spacings)))]
            for depth in self.spacings
        ]

    def _leaves(self, rng: Generator) -> np.ndarray:
        fills = [self.photos[rng.integers(len(self.photos))][2][0]] if self.photos else []
        return synthetic.dead_leaves(rng, [fill.astype(np.float32) / 255 for fill in fills])

    def _layer(self, rng: Generator, depth: float) -> np.ndarray:
        grid = Grid(CANVAS[self.axes], np.array([depth, 1, 1][-self.axes :]))
        kind = list(layers.KINDS)[rng.choice(len(layers.KINDS), p=list(layers.KINDS.values()))]
        image = kind(rng, grid).astype(np.float32)
        return image / image.mean() if image.mean() > 1e-12 else np.ones_like(image)

    def renew(self, rng: Generator) -> None:
        """Replace one synthetic image."""
        if self.leaves and rng.random() < 0.15:
            self.leaves[rng.integers(len(self.leaves))] = self._leaves(rng)
        else:
            which = rng.integers(len(self.layers))
            pool = self.layers[which]
            pool[rng.integers(len(pool))] = self._layer(rng, self.spacings[which])

    def _photograph(self, rng: Generator, shape: Sequence[int]) -> np.ndarray:
        sizes = self.photos[rng.integers(len(self.photos))]
        index = rng.integers(len(sizes))
        if index and rng.random() < 0.4:  # turned, from a larger copy so that it stays sharp
            source = sizes[index - 1]
            side = min(2 * shape[0], *source.shape[1:])
            patch = _turned(crop(rng, source, (side, side)), rng.uniform(0, 360), shape[0])
        else:
            patch = crop(rng, sizes[index], shape)
        grey = np.tensordot(rng.dirichlet(np.ones(len(patch))), patch, 1) / 255
        if grey.std() < 0.05 and rng.random() < 0.75:  # wallpapers have much empty sky
            return self._photograph(rng, shape)
        if rng.random() < 0.4:
            grey = (grey - grey.min()) / (np.ptp(grey) + 0.1) + rng.uniform(0, 0.2)
        return grey

    def _toned(self, rng: Generator, grey: np.ndarray) -> np.ndarray:
        grey = (1.05 - grey if rng.random() < 0.15 else grey).clip(0)
        grey = grey ** spread(rng, 0.7, 2.2) if rng.random() < 0.5 else grey
        grey = grey + spread(rng, 0.001, 0.1)
        return grey / (0.7 * grey.mean() + 0.12)

    def _mixture(self, rng: Generator, shape: Sequence[int]) -> np.ndarray:
        pool = self.layers[rng.integers(len(self.layers))]

        def layer() -> np.ndarray:
            return crop(rng, pool[rng.integers(len(pool))], shape)

        image, total = layer(), 1.0
        if rng.random() < 0.1:
            image *= np.sqrt(layer() + 0.05)
        for _ in range(rng.choice(3, p=[0.55, 0.33, 0.12])):
            weight = spread(rng, 0.05, 1.5)
            image, total = image + weight * layer(), total + weight
        ground = spread(rng, 0.02, 6) if rng.random() < 0.75 else spread(rng, 1e-4, 0.02)
        if rng.random() < 0.15:  # nothing to see
            image, ground = 0 * image, 100
        glow = 1.0
        if rng.random() < 0.4:
            knots = torch.from_numpy(rng.normal(size=(1, 1, *rng.integers(2, 5, self.axes))))
            knots = functional.interpolate(
                knots, shape, mode=("bicubic", "trilinear")[self.axes - 2]
            )
            glow = np.exp(spread(rng, 0.05, 0.8) * knots[0, 0].numpy())
        return (image / total + ground * glow) / (1 + ground)

    def _specimen(self, rng: Generator, name: str, shape: Sequence[int]) -> np.ndarray:
        """From a microscope or a telescope."""
        sizes = self.real[name][rng.integers(len(self.real[name]))]
        source = sizes[rng.integers(len(sizes))]
        source = source[0] if self.axes == 2 else source
        power = rng.uniform(1.5, 3) if name == "sky" else 1  # those pictures are stretched
        level = np.mean(source[..., ::4, ::4].astype(np.float32) ** power)
        patches = [crop(rng, source, shape) ** power for _ in range(2)]
        image = max(patches, key=np.std) + level * spread(rng, 0.005, 0.7)
        if name == "fluorescence" and rng.random() < 0.3:  # as a microscope oversamples it
            image = ndimage.gaussian_filter(image, spread(rng, 0.6, 2))
        return image / (0.6 * image.mean() + 0.4 * level)

    def _with_sources(self, rng: Generator, image: np.ndarray, field: bool) -> np.ndarray:
        """Add bright sources, from single pixels to small blobs. A `field` has little else."""
        grid = Grid(image.shape, np.ones(self.axes))
        count = int(spread(rng, 1, image.size / (60 if field else 400)))
        fluxes = spread(rng, 3, 300) * rng.uniform(0.005, 1, count) ** -rng.uniform(0.3, 1.1)
        sharp = rng.random() < (0.7 if field else 0.25)
        sources = grid.splat(grid.places(rng, count), fluxes, nearest=sharp)
        sources = sources if sharp else grid.blurred(sources, spread(rng, 0.3, 1.8))
        if field:
            image = 1 + (image / image.mean() - 1) * spread(rng, 0.005, 0.3)
            image = ndimage.gaussian_filter(image, spread(rng, 2, 8))
        return (image + sources) / (1 + sources.mean())

    def _patterned(self, rng: Generator, image: np.ndarray) -> np.ndarray:
        """Times a dense, fine texture, or times stripes or a lattice down to two pixels apart."""
        if rng.random() < 0.65:
            noise = ndimage.gaussian_filter(rng.normal(size=image.shape), spread(rng, 0.6, 2.2))
            return image * np.exp(spread(rng, 0.1, 0.6) * noise / noise.std())
        pattern = np.ones(image.shape)
        for _ in range(rng.integers(1, 3)):
            waves = np.pi * rng.integers(2, size=self.axes)
            if rng.random() < 0.6:
                waves = layers.rotation(rng, self.axes)[0] * 2 * np.pi / spread(rng, 2.5, 14)
            pattern *= np.cos(np.tensordot(waves, np.indices(image.shape), 1) + rng.uniform(0, 7))
        return (image ** rng.random()) * (1 + rng.uniform(0.2, 0.95) * pattern)

    def patch(self, rng: Generator, shape: Sequence[int]) -> np.ndarray:
        """A positive patch from a scene whose mean is about 1."""
        shares = {name: SHARES[self.axes][name] for name in self.real}
        shares["leaves"] = LEAVES * bool(self.leaves)
        kind = rng.choice([*shares, "mixture"], p=[*shares.values(), 1 - sum(shares.values())])
        if kind == "photos":
            image = self._toned(rng, self._photograph(rng, shape))
        elif kind == "leaves":
            image = self._toned(rng, crop(rng, self.leaves[rng.integers(len(self.leaves))], shape))
        elif kind == "mixture":
            image = self._mixture(rng, shape)
        else:
            image = self._specimen(rng, kind, shape)
        if (chance := rng.random()) < 0.07:  # oversampled, or given with no PSF
            image = ndimage.gaussian_filter(image, spread(rng, 0.6, 4))
        elif chance < 0.13:
            image = self._patterned(rng, image)
        if rng.random() < 0.25:  # real scenes have grain, in the dark parts most of all
            grain = ndimage.gaussian_filter(rng.normal(size=shape), rng.uniform(0, 0.9))
            size = spread(rng, 0.01, 0.15) * (image + 0.02) ** -rng.uniform(0, 0.5)
            image = image * np.exp(size * grain / grain.std())
        if (chance := rng.random()) < 0.12:
            image = self._with_sources(rng, image, chance < 0.04)
        return image.astype(np.float32)

    def batch(
        self, rng: Generator, size: int, shape: Sequence[int], levels: tuple[float, float]
    ) -> np.ndarray:
        """True images. The photons a pixel lie in `levels`, mostly mid-range."""
        low, high = np.log(levels)
        chosen = np.exp(low + (high - low) * rng.beta(1.5, 1.5, size))
        return np.stack([level * self.patch(rng, shape) for level in chosen]).clip(1e-6, 1e7)
