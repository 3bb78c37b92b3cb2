"""The shapes of DS9 and CIAO, each as a test of offsets from its centre."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

Test = Callable[[np.ndarray], np.ndarray]  # of offsets x + iy
Outline = Callable[[float, float, float, np.ndarray], np.ndarray]
NUDGE = 1e-9  # of a size: of two opposite edges through pixels' centres, one counts


def _ellipse(a: float, b: float, angle: float, z: np.ndarray) -> np.ndarray:
    z = z * np.exp(-1j * np.radians(angle))
    return (z.real * b) ** 2 + (z.imag * a) ** 2 < (a * b) ** 2 * (1 - NUDGE)


def _box(width: float, height: float, angle: float, z: np.ndarray) -> np.ndarray:
    z = z * np.exp(-1j * np.radians(angle)) + NUDGE * (width + 1j * height)
    return (np.abs(z.real) < width / 2) & (np.abs(z.imag) < height / 2)


def _diamond(width: float, height: float, angle: float, z: np.ndarray) -> np.ndarray:
    z = z * np.exp(-1j * np.radians(angle)) + NUDGE * width
    return np.abs(z.real) * height + np.abs(z.imag) * width < width * height / 2


def _wedge(start: float, stop: float, z: np.ndarray) -> np.ndarray:
    return (np.degrees(np.angle(z)) - start + NUDGE) % 360 < ((stop - start) % 360 or 360)


def _between(inner: Test, outer: Test, z: np.ndarray) -> np.ndarray:
    return outer(z) & ~inner(z)


def _both(first: Test, second: Test, z: np.ndarray) -> np.ndarray:
    return first(z) & second(z)


def _rings(outline: Outline, sizes: Sequence[Sequence[float]], angle: float) -> list[Test]:
    """One outline, or the bands between several."""
    tests: list[Test] = [partial(outline, a, b, angle) for a, b in sizes]
    return [partial(_between, *pair) for pair in itertools.pairwise(tests)] or tests


def _panda(outline: Outline, v: Sequence[float]) -> list[Test]:
    start, stop, wedges, *sizes, bands, angle = v
    if wedges % 1 or bands % 1 or min(wedges, bands) < 1 or wedges * bands > 10_000:
        raise ValueError("its numbers of angles and of radii must be whole, and not huge")
    edges = start + angle + np.linspace(0, (stop - start) % 360 or 360, int(wedges) + 1)
    rings = _rings(outline, np.linspace(sizes[:2], sizes[2:], int(bands) + 1).tolist(), angle)
    return [
        partial(_both, partial(_wedge, *e), r) for r in rings for e in itertools.pairwise(edges)
    ]


def kinds_of(name: str, count: int) -> str:
    """For each of `count` numbers after the centre, "l" for a length, "a" for an angle or "n"."""
    fixed = {
        "circle": ["l"],
        "sector": ["aa"],
        "pie": ["aa", "llaa"],
        "panda": ["aanlln"],
        "epanda": ["aanlllln", "aanllllna"],
        "bpanda": ["aanlllln", "aanllllna"],
        "elliptannulus": ["llllaa"],
        "diamond": ["ll", "lla"],
    }
    varying = "l" * count if name == "annulus" else "ll" * (count // 2) + "a" * (count % 2)
    for kinds in fixed.get(name, [varying] * (count >= 2)):
        if len(kinds) == count:
            return kinds
    raise ValueError(f"{name} does not take {count + 2} numbers")


def tests_for(name: str, v: list[float]) -> list[Test]:
    """One for each region that a shape with these numbers stands for."""
    angle = v[-1] if len(v) % 2 else 0.0
    if name in ("circle", "annulus"):
        return _rings(_ellipse, [(r, r) for r in v], 0)
    if name in ("sector", "pie") and len(v) == 2:
        return [partial(_wedge, v[0], v[1])]
    if name == "pie":
        return _panda(_ellipse, [*v[2:], 1, v[0], v[0], v[1], v[1], 1, 0])
    if name == "panda":
        return _panda(_ellipse, [*v[:3], v[3], v[3], v[4], v[4], v[5], 0])
    if name in ("epanda", "bpanda"):
        return _panda(_ellipse if name == "epanda" else _box, [*v[:8], angle])
    if name == "elliptannulus":
        return [
            partial(
                _between, partial(_ellipse, v[0], v[1], v[4]), partial(_ellipse, v[2], v[3], v[5])
            )
        ]
    outline = {"ellipse": _ellipse, "diamond": _diamond}.get(name, _box)
    return _rings(outline, list(zip(v[::2], v[1::2], strict=False)), angle)


def polygon(corners: np.ndarray, z: np.ndarray) -> np.ndarray:
    """By the number of edges that a ray from each point crosses."""
    inside, z = np.zeros(z.shape, bool), z + 1e-7 * (1 + 1j)
    for a, b in zip(corners, np.roll(corners, 1), strict=True):
        if a.imag != b.imag:
            crossing = a.real + (z.imag - a.imag) * (b.real - a.real) / (b.imag - a.imag)
            inside ^= ((a.imag > z.imag) != (b.imag > z.imag)) & (z.real < crossing)
    return inside
