"""The coordinates in a FITS header."""

import re
import warnings
from typing import Any

import numpy as np

from . import units
from .image import Image

CELESTIAL = re.compile(r"(RA--|DEC-|.LON|.LAT|..LN|..LT)(-|$)")
SPECTRAL = ("FREQ", "ENER", "WAV", "AWAV", "VRAD", "VOPT", "VELO", "ZOPT", "STOKES")


def kind_of_axis(header: Any, axis: int) -> str:
    """Its letter in `Image.axes`. `axis` counts as FITS does."""
    name = str(header.get(f"CTYPE{axis}", "")).upper()
    if name.startswith(("TIME", "UTC", "MJD")):
        return "T"
    return "C" if name.startswith(SPECTRAL) else "Z" if name == "Z" else "Q"


def pixel_sizes(header: Any, axes: dict[str, int]) -> tuple[dict[str, float], str | None]:
    """Along these axes, from CDELT with or without PC, or from CD."""
    numbers = list(axes.values())
    has_matrix = any(f"CD{i}_{j}" in header for i in numbers for j in numbers)
    stated = [header.get(f"CUNIT{i}") for i in numbers]
    factors = {}
    for i, unit in zip(numbers, stated, strict=True):
        on_sky = CELESTIAL.match(str(header.get(f"CTYPE{i}", "")))
        factors[str(i)] = (1.0, unit or ("deg" if on_sky else next(filter(None, stated), "")))
    scales, unit = units.common(dict(factors))

    def entry(i: int, j: int) -> float:
        if has_matrix:
            return float(header.get(f"CD{i}_{j}", 0))
        turn = header.get(f"PC{i}_{j}", header.get(f"PC{i:03}{j:03}", i == j))
        return float(turn * header.get(f"CDELT{i}", f"PC{i}_{i}" in header))

    lengths = {
        name: float(np.linalg.norm([entry(i, j) * scales.get(str(i), 0) for i in numbers]))
        for name, j in axes.items()
    }
    return {name: length for name, length in lengths.items() if length}, unit


def wcs_of(image: Image) -> Any:
    """The celestial WCS of an image's last two axes, or None."""
    header = image.metadata.get("header")
    if header is None or not all(CELESTIAL.match(str(header.get(f"CTYPE{i}"))) for i in (1, 2)):
        return None
    from astropy.io import fits
    from astropy.wcs import WCS

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        tables = fits.HDUList([fits.PrimaryHDU(), *image.metadata.get("tables", [])])
        try:
            return WCS(header, tables, naxis=2)
        except (ValueError, KeyError, MemoryError):  # wcslib raises the last for a bad header
            return None


def regridded(header: Any, scale: list[float], corner: list[float]) -> Any:
    """The header for pixels `scale` times as large, whose first corner is at this old `corner`.

    Both run over the FITS axes 1, 2 and so on. Old pixels have their first corner at 0.
    """
    header = header.copy()
    if any(re.fullmatch(r"A_ORDER|CPDIS\d|D2IMDIS\d", name) for name in header):
        raise ValueError(
            "A WCS with distortions cannot be put on another grid. Reproject it first."
        )
    for axis, (size, start) in enumerate(zip(scale, corner, strict=True), 1):
        if axis < 3 and f"CDELT{axis}P" not in header:  # physical coordinates stay as they are
            header.setdefault(f"LTM{axis}_{axis}", 1.0)
            header.setdefault(f"LTV{axis}", 0.0)
        for name in list(header):
            if re.fullmatch(rf"(CRPIX{axis}[A-Z]?|LTV{axis})", name):
                header[name] = (header[name] - 0.5 - start) / size + 0.5
            elif re.fullmatch(rf"(CDELT{axis}|CD\d_{axis})[A-Z]?", name):
                header[name] *= size
            elif re.fullmatch(rf"LTM\d_{axis}", name):
                header[name] /= size
        if f"CDELT{axis}" not in header and f"PC{axis}_{axis}" in header:
            header[f"CDELT{axis}"] = size
    return header
