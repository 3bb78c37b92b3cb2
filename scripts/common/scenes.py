"""Simulated scenes: photographs, star fields and cells."""

import functools

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor


def photograph(name: str, size: int) -> np.ndarray:
    """The central square of one of scikit-image's pictures, in grey."""
    from skimage import color, data, transform

    image = getattr(data, name)()
    image = color.rgb2gray(image) if image.ndim == 3 else image
    side = min(image.shape)
    top, left = ((n - side) // 2 for n in image.shape)
    return transform.resize(image[top : top + side, left : left + side], (size, size))


def stars(size: int, seed: int) -> np.ndarray:
    """Point sources with a power law of fluxes, on a faint, uneven sky."""
    rng = np.random.default_rng(seed)
    sky = ndimage.gaussian_filter(rng.normal(size=(size, size)), size / 10)
    image = np.exp(0.5 * sky / sky.std())
    count = size * size // 200
    image[tuple(rng.integers(size, size=(2, count)))] += 60 * rng.uniform(0.01, 1, count) ** -0.8
    return image


def cells(size: int, seed: int) -> np.ndarray:
    """Mottled ellipses on black."""
    rng = np.random.default_rng(seed)
    rows, columns = np.mgrid[:size, :size]
    image = np.zeros((size, size))
    for _ in range(size * size // 1200):
        place = (columns + 1j * rows - rng.uniform(0, size, 2) @ [1, 1j]) * np.exp(
            7j * rng.random()
        )
        inside = np.hypot(place.real / rng.uniform(7, 12), place.imag / rng.uniform(4, 8)) < 1
        image = np.where(inside, rng.uniform(0.3, 1), image)
    mottle = ndimage.gaussian_filter(rng.normal(size=image.shape), 1.5)
    return image * np.exp(0.3 * mottle / mottle.std()) + 0.004


def at_level(image: np.ndarray, level: float) -> Tensor:
    """Scaled to a mean of `level` photons a pixel."""
    return torch.from_numpy(image * (level / image.mean()))


def gaussian_psf(sigma: float, axes: int = 2) -> np.ndarray:
    """Cut off at three sigmas."""
    reach = int(np.ceil(3 * sigma))
    line = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    return functools.reduce(np.multiply.outer, [line / line.sum()] * axes)


def lattice(size: int, seed: int) -> np.ndarray:
    """Rings on a hexagonal lattice, as of pores in a membrane. No training scene has this order."""
    rng = np.random.default_rng(seed)
    rows, columns = np.mgrid[:size, :size]
    place = (columns + 1j * rows + rng.uniform(0, 20)) * np.exp(1j * rng.uniform(0, 7))
    waves = sum(np.cos(0.75 * (place * np.exp(2j * np.pi * k / 3)).real) for k in range(3))
    shading = ndimage.gaussian_filter(rng.normal(size=(size, size)), 12)
    return (np.exp(-(((waves - 1) / 0.7) ** 2)) + 0.15) * np.exp(0.3 * shading / shading.std())
