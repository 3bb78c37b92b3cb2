"""Synthetic training images: shaded and textured dead leaves, and spots on black."""

import numpy as np
from PIL import Image, ImageDraw
from scipy import fft, ndimage, special

CANVAS = 384  # drawn at twice the final size, for smooth edges


def fractal(rng: np.random.Generator, slope: float, stretch: float = 1.0) -> np.ndarray:
    """Unit-variance noise with amplitude spectrum 1/f^slope, stretched in a random direction."""
    fy, fx = fft.fftfreq(CANVAS)[:, None], fft.rfftfreq(CANVAS)
    angle = rng.uniform(0, np.pi)
    along, across = fx * np.cos(angle) + fy * np.sin(angle), fy * np.cos(angle) - fx * np.sin(angle)
    amplitude = ((stretch * along) ** 2 + across**2 + (2 / CANVAS) ** 2) ** (-slope / 2)
    white = rng.standard_normal((CANVAS, CANVAS), dtype=np.float32)
    field = fft.irfft2(fft.rfft2(white) * amplitude.astype(np.float32))
    return (field - field.mean()) / field.std()


def _outline(rng: np.random.Generator, radius: float, grain: float, boxy: float) -> np.ndarray:
    """A random outline around the origin, as complex numbers."""
    kind = rng.random()
    angle = rng.uniform(0, np.pi)
    if kind < boxy:  # boxes and bars, most along the scene's main directions
        points = np.array([1, -1, -1, 1]) + 1j * np.array([1, 1, -1, -1]) * rng.uniform(0.1, 1) ** 2
        if rng.random() < 0.75:
            angle = grain + np.pi / 2 * rng.integers(2)
    elif kind < boxy + 0.15:
        turn = np.sort(rng.uniform(0, 2 * np.pi, rng.integers(3, 8)))
        points = np.exp(1j * turn) * rng.uniform(0.5, 1.3, turn.size)
    else:
        turn = np.linspace(0, 2 * np.pi, 64, endpoint=False)
        orders = np.arange(2, 9)[:, None]
        waves = rng.normal(0, rng.uniform(0, 0.6), orders.shape) / orders**1.3
        wobble = (waves * np.cos(orders * turn + rng.uniform(0, 7, orders.shape))).sum(0)
        points = np.exp(wobble) * (np.cos(turn) + 1j * np.sin(turn) * rng.uniform(0.2, 1))
    return radius * points * np.exp(1j * angle)


def _leaves(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Overlapping shapes: the label of each pixel, and each label's centre and radius."""
    count = int(np.exp(rng.uniform(np.log(15), np.log(500))))
    smallest = np.exp(rng.uniform(np.log(0.7), np.log(1.6))) * 150 / np.sqrt(count)
    radii = np.minimum(smallest * rng.random(count) ** -0.7, CANVAS * 0.6)
    radii = radii[np.argsort(-radii * np.exp(rng.normal(0, 0.8, count)))]
    centres = rng.uniform(0, CANVAS, count) + 1j * rng.uniform(0, CANVAS, count)
    clustered = rng.random(count) < rng.uniform(0, 0.8)  # detail gathers, and leaves flat areas
    hubs = rng.choice(centres[:3], count) + 45 * (rng.normal(size=(count, 2)) @ [1, 1j])
    centres = np.where(clustered & (radii < 3 * smallest), hubs, centres)
    grain = rng.normal(0, 0.04) if rng.random() < 0.6 else rng.uniform(0, np.pi)
    boxy, stringy = rng.uniform(0, 0.8) ** 1.5, rng.uniform(0, 0.5) ** 2
    canvas = Image.new("I", (CANVAS, CANVAS))
    draw = ImageDraw.Draw(canvas)
    for label in range(1, count):
        if rng.random() < stringy:
            points = _outline(rng, 3 * radii[label], grain, boxy) + centres[label]
            points = points[: max(2, int(len(points) * rng.uniform(0.1, 0.6)))]
            draw.line([(p.real, p.imag) for p in points], label, int(rng.integers(1, 7)))
        else:
            points = _outline(rng, radii[label], grain, boxy) + centres[label]
            draw.polygon([(p.real, p.imag) for p in points], label)
    return np.asarray(canvas), centres, radii


def dead_leaves(rng: np.random.Generator, photographs: list[np.ndarray]) -> np.ndarray:
    """Shapes that hide one another, with shading, stripes, noise and photographic fills."""
    labels, centres, radii = _leaves(rng)
    count = len(radii)

    def sometimes(chance: float, size: float) -> np.ndarray:
        return (rng.laplace(0, size, count) * (rng.random(count) < chance))[labels]

    rows, columns = np.mgrid[:CANVAS, :CANVAS]
    offset = columns + 1j * rows - centres[labels]
    along = (offset * np.exp(1j * rng.uniform(0, 7, count))[labels]).real
    reach = radii[labels] + 10
    image = (0.5 + rng.laplace(0, rng.uniform(0.08, 0.22), count).clip(-0.45, 0.45))[labels]
    image += sometimes(0.7, 0.07) * np.tanh(along / reach)
    image += sometimes(0.4, 0.12) * np.tanh((np.abs(offset) / reach) ** 2)
    image += rng.uniform(0, 0.33) ** 2 * fractal(rng, 2.5)
    for slope, stretch, size in ((1.0, 1, 0.025), (1.8, 1, 0.05), (1.5, rng.uniform(3, 15), 0.05)):
        image += sometimes(rng.uniform(0, 0.5), size) * fractal(rng, slope, stretch)
    period = np.exp(rng.uniform(np.log(5.5), np.log(36), count))[labels]
    phase = 2 * np.pi * (along + rng.uniform(0, 12) * fractal(rng, 3.0)) / period
    image += sometimes(rng.uniform(0, 0.25), 0.09) * np.tanh(1.5 * np.sin(phase))
    if photographs:
        source = photographs[rng.integers(len(photographs))]
        source = ndimage.rotate(source, rng.uniform(0, 360), reshape=False, order=1, mode="mirror")
        fill = source[rows % source.shape[0], columns % source.shape[1]]
        image += sometimes(0.25, 0.5) * (fill - fill.mean())
    warp = 1.5 * rng.random() ** 3 * np.stack([fractal(rng, 1.6), fractal(rng, 1.6)])
    image = ndimage.map_coordinates(image, np.stack([rows, columns]) + warp, order=1, mode="mirror")
    focus = np.clip(fractal(rng, 3.0) + rng.normal(1.6, 1), 0, 1)
    sharp, soft = (ndimage.gaussian_filter(image, rng.uniform(*s)) for s in ((0, 1.1), (1.1, 4)))
    return _shrink(focus * sharp + (1 - focus) * soft)


def spots(rng: np.random.Generator) -> np.ndarray:
    """Points, blobs and filaments on a dark ground, as in a sky or under a microscope."""
    image = rng.uniform(0, 0.1) * np.exp(0.7 * fractal(rng, 2.2))
    for width in (rng.uniform(1, 3), rng.uniform(3, 10)):
        points = np.zeros((CANVAS, CANVAS))
        count = int(rng.integers(5, int(600 / width)))
        points[tuple(rng.integers(CANVAS, size=(2, count)))] = rng.exponential(0.3, count)
        image += 2 * np.pi * width**2 * ndimage.gaussian_filter(points, width)
    body = special.expit(rng.uniform(5, 30) * (fractal(rng, 2.3) - rng.uniform(0.3, 2)))
    ridges = np.exp(-((fractal(rng, 2.4) / 0.07) ** 2))
    image += body * (
        rng.uniform(0, 0.5) * np.exp(0.2 * fractal(rng, 1.5)) + rng.random() * ridges / 2
    )
    return _shrink(image)


def _shrink(image: np.ndarray) -> np.ndarray:
    small = Image.fromarray(image.astype(np.float32)).resize(
        (CANVAS // 2, CANVAS // 2), Image.Resampling.BICUBIC
    )
    return np.asarray(small).clip(0, 1)
