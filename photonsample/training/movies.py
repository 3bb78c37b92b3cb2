"""Training movies: still scenes that are set in motion, with flashes, bleaching and cuts."""

import numpy as np
import torch
from kornia.geometry.transform import remap
from numpy.random import Generator
from scipy import ndimage
from torch.nn import functional

from .layers import spread
from .scenes import Scenes

SOURCE = (112, 112)  # pixels of the stills


def _smooth(rng: Generator, count: int, side: int, knots: int) -> np.ndarray:
    """Fields of about unit size."""
    coarse = torch.from_numpy(rng.normal(size=(1, count, knots, knots)))
    return functional.interpolate(coarse, (side, side), mode="bicubic")[0].numpy()


def _moving(rng: Generator, still: np.ndarray, frames: int, side: int, speed: float) -> np.ndarray:
    """It drifts and deforms, steadily or not, and may shake or jump."""
    heading = np.exp(1j * rng.uniform(0, 7)) * (rng.random() < 0.85)
    bends = _smooth(rng, 2, side, int(rng.integers(2, 6))) * spread(rng, 0.05, 0.8)
    flow = np.array([heading.real, heading.imag])[:, None, None] + bends
    steps = 1 + ndimage.gaussian_filter1d(rng.normal(size=frames), 2) * 3 * (rng.random() < 0.25)
    times = steps.cumsum() - steps.sum() / 2
    shifts = rng.normal(size=(frames, 2)) * spread(rng, 0.1, 1.5) * (rng.random() < 0.07)
    shifts[rng.integers(frames) :] += rng.normal(size=2) * 7 * (rng.random() < 0.08)
    places = np.indices((side, side)) + (len(still) - side) // 2 + shifts[..., None, None]
    places = places + speed * times[:, None, None, None] * flow
    rows, columns = torch.from_numpy(places).float().unbind(1)
    source = torch.from_numpy(still).float().expand(frames, 1, -1, -1)
    moved = remap(source, columns, rows, "bicubic", "reflection", align_corners=True)[:, 0].numpy()
    return np.maximum(moved, still.min())


def _flashes(rng: Generator, x: np.ndarray) -> np.ndarray:
    """Spots, or parts of the scene, that light up at once and soon fade. x is in photons."""
    frames, side = x.shape[:2]
    added, fading = np.zeros_like(x), spread(rng, 0.5, 5) * (rng.random() < 0.35)
    for _ in range(int(spread(rng, 1, 2 + frames / 3))):
        offsets = np.indices((side, side)) - rng.uniform(0, side, (2, 1, 1))
        start, radius = rng.integers(frames), spread(rng, 0.7, 7)
        spot = np.exp(
            -0.5 * np.hypot(*offsets * spread(rng, 0.7, 1.4, 2)[:, None, None]) ** 2 / radius**2
        )
        spot = spot * (x[start] / x[start].mean() if rng.random() < 0.2 else 1) + 1e-9
        stds, height = spread(rng, 5, 16 if rng.random() < 0.92 else 1000), 1.0
        for _ in range(6):
            height = stds / np.sqrt((spot**2 / (x[start] + height * spot)).sum())
        course = np.exp(-np.arange(frames - start) / (fading + 0.05))
        added[start:] += (height * course[:, None, None] * spot).astype(np.float32)
    return added


def _particles(rng: Generator, frames: int, side: int) -> np.ndarray:
    """Spots that each go their own way, by drift and by diffusion, and may blink."""
    count, radius = int(spread(rng, 1, 60)), spread(rng, 0.6, 3.5)
    steps = rng.normal(size=(count, 2)) * spread(rng, 0.05, 1.5)
    steps = steps + rng.normal(size=(frames, count, 2)) * spread(rng, 0.03, 1.5)
    places = (rng.uniform(0, side, (count, 2)) + steps.cumsum(0)) % (side + 8) - 4
    profiles = np.exp(-0.5 * ((np.arange(side) - places[..., None]) / radius).clip(-8, 8) ** 2)
    lit = ndimage.gaussian_filter1d(rng.normal(size=(frames, count)), spread(rng, 0.3, 3), 0) > 0
    heights = spread(rng, 0.3, 3, count) * (lit | (rng.random() < 0.75))
    return (profiles[:, :, 0] * heights[..., None]).swapaxes(1, 2) @ profiles[:, :, 1] / radius


def movie(
    rng: Generator, scenes: Scenes, frames: int, side: int, levels: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray]:
    """In photons, with a mean that lies in `levels`; and the share of them that flashes give."""
    stills = scenes.batch(rng, 1, SOURCE, levels)[0], scenes.patch(rng, SOURCE).clip(1e-6)
    x = _moving(rng, stills[0], frames, side, spread(rng, 0.15, 2.2) * (rng.random() < 0.7))
    if (kind := rng.random()) < 0.2:
        other = _moving(rng, stills[1], frames, side, spread(rng, 0.1, 3)) * x.mean()
        if kind < 0.07:
            cut = rng.integers(frames)
            x[cut:] = other[cut:] * spread(rng, 0.4, 2.5)
        else:
            x = (x + other * spread(rng, 0.15, 1.5)) / 1.5
    if rng.random() < 0.15:
        x = x + _particles(rng, frames, side) * np.sqrt(x.mean() + 0.1) * spread(rng, 1, 12)
    if rng.random() < 0.07:  # parts of it wax and wane
        waves = ndimage.gaussian_filter1d(_smooth(rng, frames, side, 6), spread(rng, 0.7, 5), 0)
        x = x * np.exp(spread(rng, 0.05, 0.5) * waves / waves.std())
    fading = np.linspace(0.5, -0.5, frames) * rng.uniform(-0.5, 2.5) * (rng.random() < 0.15)
    flicker = rng.normal(size=frames) * spread(rng, 0.02, 0.3) * (rng.random() < 0.03)
    x = (x * np.exp(fading + flicker)[:, None, None]).astype(np.float32).clip(1e-6)
    flashes = _flashes(rng, x) if rng.random() < 0.6 else 0 * x
    return x + flashes, flashes / (x + flashes)
