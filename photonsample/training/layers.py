"""Synthetic structures of the kinds that telescopes and microscopes see, with 2 or 3 axes.

Each function draws one layer on a grid. `scenes.py` crops, weighs and adds them up.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import fft, ndimage, special


def spread(rng: Generator, low: float, high: float, size: int | None = None) -> Any:
    """A log-uniform number, or an array of them."""
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


@dataclass(frozen=True)
class Grid:
    """Pixels, and their sides along each axis in units of the shortest."""

    shape: tuple[int, ...]
    spacing: np.ndarray

    @property
    def extent(self) -> np.ndarray:
        return self.spacing * self.shape

    def count(self, rng: Generator, least: float, most: float) -> int:
        """How many objects to draw, for a range of densities per 128 × 128 pixels."""
        sections = np.prod(self.extent) / 128**2 / (16 if len(self.shape) == 3 else 1)
        return max(1, int(spread(rng, least, most) * sections))

    def places(self, rng: Generator, count: int) -> np.ndarray:
        """Random positions, some of them in clusters."""
        places = rng.random((count, len(self.shape))) * self.extent
        near = places[rng.integers(min(count, 4), size=count)]
        near += rng.normal(size=near.shape) * spread(rng, 2, 30, count)[:, None]
        clustered = rng.random((count, 1)) < rng.uniform(-0.8, 0.8)
        return np.where(clustered, near % self.extent, places)

    def splat(self, places: np.ndarray, values: np.ndarray, nearest: bool = False) -> np.ndarray:
        """Add each value to the pixel at its place, or share it among those around."""
        places = places / self.spacing
        low, image = np.floor(places).astype(int), np.zeros(np.prod(self.shape))
        corners = itertools.product((0,) if nearest else (0, 1), repeat=len(self.shape))
        for corner in corners:
            index = low + corner
            inside = ((index >= 0) & (index < self.shape)).all(1)
            share = 1 if nearest else (1 - np.abs(places - index)).prod(1)
            flat = np.ravel_multi_index(tuple(index[inside].T), self.shape)
            image += np.bincount(flat, (values * share)[inside], image.size)
        return image.reshape(self.shape).astype(np.float32)

    def blurred(self, image: np.ndarray, width: float) -> np.ndarray:
        return ndimage.gaussian_filter(image, width / self.spacing)

    def field(self, rng: Generator, slope: float, stretch: float = 1.0) -> np.ndarray:
        """Unit-variance noise whose sections have the amplitude spectrum 1 / f^slope."""
        axes = [fft.fftfreq(n, s) for n, s in zip(self.shape, self.spacing, strict=True)]
        axes[-1] = fft.rfftfreq(self.shape[-1])
        waves = np.meshgrid(*(axis.astype(np.float32) for axis in axes), indexing="ij", sparse=True)
        along = sum(float(d) * f for d, f in zip(rotation(rng, len(axes))[0], waves, strict=True))
        square = sum(f * f for f in waves) + (stretch**2 - 1) * along**2
        amplitude = (square + float(spread(rng, 20, 200)) ** -2) ** (
            -(slope + len(axes) / 2 - 1) / 2
        )
        white = rng.standard_normal(self.shape, dtype=np.float32)
        field = fft.irfftn(fft.rfftn(white) * amplitude.astype(np.float32), self.shape)
        return (field - field.mean()) / field.std()

    def window(self, place: np.ndarray, reach: float) -> tuple[tuple[slice, ...], np.ndarray]:
        """The pixels near a place, and their offsets from it along a last axis."""
        low = np.maximum(np.floor((place - reach) / self.spacing), 0).astype(int)
        high = np.minimum(np.ceil((place + reach) / self.spacing) + 1, self.shape).astype(int)
        box = tuple(map(slice, low, high))
        return box, (np.moveaxis(np.mgrid[box], 0, -1) * self.spacing - place).astype(np.float32)


def rotation(rng: Generator, axes: int) -> np.ndarray:
    """A random orthogonal matrix."""
    return np.linalg.qr(rng.normal(size=(axes, axes)))[0].astype(np.float32)


def points(rng: Generator, grid: Grid) -> np.ndarray:
    """Stars, beads or single molecules: one pixel each, or a small spot."""
    count = grid.count(rng, 1.5, 600)
    fluxes = rng.uniform(1e-4, 1, count) ** -rng.uniform(0.1, 1.4)
    sharp = rng.random() < 0.45
    image = grid.splat(grid.places(rng, count), fluxes, nearest=sharp and rng.random() < 0.8)
    return image if sharp else grid.blurred(image, spread(rng, 0.5, 2.5))


def curves(rng: Generator, grid: Grid) -> np.ndarray:
    """Filaments, vessels or dendrites: stiff or wiggly, tangled, aligned or branching."""
    count, steps, axes = grid.count(rng, 2, 120), int(spread(rng, 40, 700)), len(grid.shape)
    common = rng.normal(size=axes) * (rng.random() < 0.35) * spread(rng, 1, 10)
    heading = rng.normal(size=(count, 1, axes)) + common
    heading /= np.linalg.norm(heading, axis=-1, keepdims=True)
    turns = rng.normal(size=(count, steps, axes)) * spread(rng, 0.004, 0.12)
    bends = rng.normal(size=(count, 1, axes)) * spread(rng, 0.001, 0.02)
    heading = heading + ndimage.uniform_filter1d(turns + bends, int(spread(rng, 1, 30)), 1).cumsum(
        1
    )
    if axes == 3:
        heading[..., 0] *= rng.uniform(0.2, 1)
    paths = (0.5 * heading / np.linalg.norm(heading, axis=-1, keepdims=True)).cumsum(1)
    starts, branching = grid.places(rng, count), rng.uniform(-1, 1)
    for i in range(count):
        if i and rng.random() < branching:
            paths[i] += paths[rng.integers(i), rng.integers(steps)]
        else:
            paths[i] += starts[i] - paths[i, steps // 2]
    flicker = ndimage.gaussian_filter1d(rng.normal(size=(count, steps)), spread(rng, 2, 40), 1)
    flicker *= max(0, rng.uniform(-0.4, 0.7)) / flicker.std()
    values = np.exp(rng.normal(size=(count, 1)) * rng.uniform(0, 0.9) + flicker)
    image, width = np.zeros(grid.shape, np.float32), spread(rng, 0.3, 1.6)
    for part in np.array_split(np.arange(count), rng.choice([1, 1, 2, 3])):
        lines = grid.splat(paths[part].reshape(-1, axes), values[part].ravel(), rng.random() < 0.3)
        image += grid.blurred(lines, width)
        width *= rng.uniform(1.2, 2)
    return np.tanh(3 * image / image.max()) if image.any() and rng.random() < 0.15 else image


def blobs(rng: Generator, grid: Grid) -> np.ndarray:
    """Galaxies or organelles: Sérsic profiles of many sizes, some of them clumpy."""
    image, axes = np.zeros(grid.shape, np.float32), len(grid.shape)
    clumps = grid.blurred(grid.field(rng, rng.uniform(0.6, 1.6)), rng.uniform(0.3, 1))
    smallest, variety, power = spread(rng, 0.5, 2.5), rng.uniform(0.1, 0.6), rng.uniform(0.2, 1.1)
    for place in grid.places(rng, grid.count(rng, 3, 400 / smallest ** (axes - 1))):
        rank = rng.uniform(0.002, 1)
        radius = min(smallest * rank**-variety * spread(rng, 0.7, 1.4), 25)
        box, offsets = grid.window(place, (8 if axes == 2 else 4) * radius)
        offsets = offsets @ rotation(rng, axes) / np.r_[1, rng.uniform(0.25, 1, axes - 1)]
        distance = np.sqrt(((offsets / radius) ** 2).sum(-1) + (0.4 / radius) ** 2)
        profile = np.exp(-1.7 * distance ** spread(rng, 0.6, 2.2))
        texture = np.exp(max(0, rng.uniform(-0.3, 0.7)) * clumps[box])
        image[box] += rank**-power * rng.lognormal(0, 0.5) / radius * profile * texture
    return image


def bodies(rng: Generator, grid: Grid) -> np.ndarray:
    """Cells, nuclei or phantoms: round or boxy, flat or textured, with or without a bright rim."""
    image, axes = np.zeros(grid.shape, np.float32), len(grid.shape)
    size, plain, adding = spread(rng, 3, 28), rng.random() < 0.45, rng.random() < 0.5
    wobble = grid.field(rng, 2.6) * (0 if plain else rng.uniform(0, 0.2))
    stretch = 1 if rng.random() < 0.6 else spread(rng, 2, 15)
    textures = [grid.field(rng, rng.uniform(0.7, 1.8), stretch) for _ in range(0 if plain else 3)]
    mottle, rim = spread(rng, 0.05, 0.7), spread(rng, 0.3, 10) * (rng.random() < 0.25)
    edge = 0.01 if plain and rng.random() < 0.5 else spread(rng, 0.15, 1.2)
    boxy, upright = rng.uniform(-0.3, 0.8) if plain else 0, rng.random() < 0.5
    variety, contrast = rng.uniform(0.1, 0.7), rng.uniform(0.1, 1)
    for place in grid.places(rng, grid.count(rng, 150 / size**2 + 1, 4000 / size**2 + 2)):
        radii = np.minimum(size * rng.lognormal(0, variety), 50) * rng.uniform(0.5, 1, axes)
        box, offsets = grid.window(place, 1.6 * radii.max() + 4)
        scaled = np.abs(offsets if upright else offsets @ rotation(rng, axes)) / radii
        distance = scaled.max(-1) if rng.random() < boxy else np.linalg.norm(scaled, axis=-1)
        depth = (1 - distance + wobble[box]) * radii.mean()
        value = 1 if plain else np.exp(mottle * textures[rng.integers(3)][box])
        cover, brightness = special.expit(depth / edge), rng.lognormal(0, contrast)
        image[box] *= 1 if adding else 1 - cover
        image[box] += brightness * (cover * value + rim * np.exp(-((depth / (0.8 + edge)) ** 2)))
    return image


def clouds(rng: Generator, grid: Grid) -> np.ndarray:
    """Nebulae, haze or tissue: log-normal fields, some of them cut off by a contour."""
    stretch = 1 if rng.random() < 0.6 else spread(rng, 1.5, 12)
    field = grid.field(rng, rng.uniform(1.0, 2.8), stretch)
    if rng.random() < 0.4:  # streaks then bend
        bends = [grid.field(rng, 3.2) * rng.uniform(2, 12) / s for s in grid.spacing]
        field = ndimage.map_coordinates(
            field, np.indices(grid.shape) + bends, order=1, mode="mirror"
        )
    image = np.exp(spread(rng, 0.15, 1.4) * field)
    if rng.random() < 0.4:
        outline = grid.field(rng, rng.uniform(1.8, 3)) - rng.uniform(-1, 1.2)
        image *= special.expit(spread(rng, 3, 60) * outline)
    return image


def webs(rng: Generator, grid: Grid) -> np.ndarray:
    """Membranes and networks: the contours of a smooth field."""
    field = grid.blurred(grid.field(rng, rng.uniform(1, 2.5)), spread(rng, 1.5, 6))
    slope = np.sqrt(sum(part**2 for part in np.gradient(field, *grid.spacing)))
    distance = (field - rng.uniform(0, 1.5) * field.std()) / (slope + 0.2 * slope.mean())
    shading = np.exp(rng.uniform(0, 0.9) * grid.field(rng, rng.uniform(1.2, 2.2)))
    return np.exp(-((distance / spread(rng, 0.6, 2.5)) ** 2)) * shading


# How often each kind is drawn.
KINDS = {points: 0.13, curves: 0.2, blobs: 0.2, bodies: 0.27, clouds: 0.15, webs: 0.05}
