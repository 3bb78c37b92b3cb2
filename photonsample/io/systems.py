"""The coordinate systems of a region file, and where their numbers lie in an image."""

import re
from typing import Any

import numpy as np

from . import sky
from .image import Image

SKIES = {"fk4": "fk4", "b1950": "fk4", "fk5": "fk5", "j2000": "fk5", "icrs": "icrs"}
SKIES |= {"galactic": "galactic", "ecliptic": "barycentricmeanecliptic", "wcs": ""}
DEGREES = {"d": 1.0, "'": 1 / 60, '"': 1 / 3600, "''": 1 / 3600, "r": 180 / np.pi}
NUMBER = re.compile(r"""([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)(''|[dr'"ip]?)""")
SEXAGESIMAL = re.compile(r"([+-]?)(\d+)([:hd])(\d+)[:m](\d+\.?\d*)s?")


def number(word: str) -> tuple[float, str]:
    """Its value and its unit."""
    if not (match := NUMBER.fullmatch(word)) or not np.isfinite(float(match[1])):
        raise ValueError(f"{word!r} is not a number")
    return float(match[1]), match[2]


def physical(header: Any) -> tuple[np.ndarray, np.ndarray]:
    """The matrix and the shift from physical to image coordinates, which both count from 1."""
    matrix, zero = np.eye(2), np.zeros(2)
    for i in (1, 2):
        if any(key in header for key in (f"LTM{i}_1", f"LTM{i}_2", f"LTV{i}")):
            turned = header.get(f"LTM{i}_{3 - i}", 0)  # IRAF's first index is the physical axis
            matrix[:, i - 1] = [header.get(f"LTM{i}_{j}", i == j and not turned) for j in (1, 2)]
            zero[i - 1] = header.get(f"LTV{i}", 0)
        elif f"CDELT{i}P" in header:
            matrix[i - 1, i - 1] = 1 / header[f"CDELT{i}P"]
            zero[i - 1] = header[f"CRPIX{i}P"] - header[f"CRVAL{i}P"] / header[f"CDELT{i}P"]
    return matrix, zero


class System:
    """One system, for the file that regions were drawn on. Its pixels count from 0."""

    def __init__(self, name: str, drawn_on: Image | None) -> None:
        self.name, self.image = name, drawn_on
        self.matrix, self.zero = physical(drawn_on.metadata.get("header", {}) if drawn_on else {})
        self._wcs: Any = None

    @property
    def wcs(self) -> Any:
        """That of the image."""
        self._wcs = self._wcs or (self.image and sky.wcs_of(self.image))
        if self._wcs is None:
            raise ValueError("it is in sky coordinates, and the image has none")
        return self._wcs

    def _direction(self, words: list[str]) -> Any:
        from astropy.coordinates import SkyCoord
        from astropy.wcs.utils import wcs_to_celestial_frame

        frame = SKIES.get(self.name, "icrs") or wcs_to_celestial_frame(self.wcs).name
        angles = []
        for axis, word in enumerate(words):
            if parts := SEXAGESIMAL.fullmatch(word):
                equatorial = frame in ("fk4", "fk5", "icrs")
                hours = parts[3] == "h" or (parts[3] == ":" and axis == 0 and equatorial)
                value = int(parts[2]) + int(parts[4]) / 60 + float(parts[5]) / 3600
                angles.append(value * (15 if hours else 1) * (-1 if parts[1] == "-" else 1))
            else:
                value, unit = number(word)
                angles.append(value * DEGREES[unit or "d"])
        return SkyCoord(*angles, unit="deg", frame=frame)

    def point(self, words: list[str]) -> np.ndarray:
        """As x and y."""
        units = {"d" if SEXAGESIMAL.fullmatch(word) else number(word)[1] for word in words}
        if units & DEGREES.keys() or (self.name in SKIES and units == {""}):
            return np.array(self.wcs.world_to_pixel(self._direction(words)), float)
        values = np.array([number(word)[0] for word in words])
        own = "i" in units or (self.name == "image" and "p" not in units)
        return (values if own else self.matrix @ values + self.zero) - 1

    def axes(self, words: list[str]) -> np.ndarray:
        """The pixels in one unit along each axis, at a point. On the sky: west, and north."""
        if self.name not in SKIES:
            return np.eye(2) if self.name == "image" else self.matrix
        from astropy.units import arcsec, deg

        centre = self._direction(words)
        moved = centre.directional_offset_by([0, -90, 0] * deg, [0, 1, 1] * arcsec)
        places = np.array(self.wcs.world_to_pixel(moved))
        return (places[:, 1:] - places[:, :1]) * 3600

    def length(self, word: str, axes: np.ndarray) -> float:
        """In the system's units."""
        value, unit = number(word)
        if value < 0:
            raise ValueError(f"the length {word} is negative")
        if not unit or (unit in DEGREES and self.name in SKIES):
            return value * DEGREES[unit or "d"]
        if unit in DEGREES:
            pixels = value * DEGREES[unit] / abs(np.linalg.det(self.wcs.pixel_scale_matrix)) ** 0.5
        else:
            pixels = value * (abs(np.linalg.det(self.matrix)) ** 0.5 if unit == "p" else 1)
        return float(pixels / abs(np.linalg.det(axes)) ** 0.5)
