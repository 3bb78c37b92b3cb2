"""Counting the photons of a FITS event list into an image."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from .image import Image, Request, Unreadable
from .sky import wcs_of

PAIRS = (("X", "Y"), ("RA", "DEC"), ("L", "B"), ("GLON", "GLAT"))
STRAY = 0.02  # of the lit pixels, on each side, may be stray
KEPT = ("TELESCOP", "INSTRUME", "OBJECT", "DATE-OBS", "EXPOSURE", "LIVETIME")


def position_columns(hdu: Any) -> list[tuple[str, str]]:
    """The pairs of columns that say where each event came from."""
    names = {name.upper() for name in hdu.columns.names} if hasattr(hdu, "columns") else set()
    return [pair for pair in PAIRS if set(pair) <= names]


def count(hdu: Any, request: Request, file: Any) -> tuple[np.ndarray, Any]:
    """The image, and a header with its WCS."""
    grid, pairs = request.binning.grid or request.binning.fallback, position_columns(hdu)
    if grid is None:
        raise Unreadable(
            f"it is a list of {len(hdu.data)} events. Give --bin with a pixel size, in the units "
            f"of its column {pairs[0][0]}, or with an image whose grid to use (in Python, bin=)"
        )
    target = wcs_of(grid) if isinstance(grid, Image) else None
    if isinstance(grid, Image) and target is None:
        raise Unreadable("the image whose grid is to be used has no sky coordinates")
    if target is not None and target.wcs.lngtyp == "GLON":  # spare a conversion
        pairs.sort(key=lambda pair: pair[0] not in ("L", "GLON"))
    first, second = (_values(hdu, name) for name in pairs[0])
    kept = _within(hdu, request.binning.energy) & np.isfinite(first) & np.isfinite(second)
    if not kept.any():
        raise Unreadable("it has no events in that energy range")
    if late := int((kept & ~(good := _in_good_times(hdu, file))).sum()):
        if not (kept := kept & good).any():
            raise Unreadable("none of its events falls within its good time intervals")
        warnings.warn(f"{late} events outside the good time intervals are left out.", stacklevel=2)
    first, second = first[kept], second[kept]
    if isinstance(grid, Image):
        assert target is not None
        x, y = target.world_to_pixel(_directions(hdu, pairs[0], first, second))
        shape, header = grid.array.shape[-2:], target.to_header(relax=True)
        header.update(_physical_cards(hdu, target, shape))
    else:
        x, y, header = _own_grid(hdu, pairs[0], first, second, float(grid))
        if not (near := _without_strays(np.array([x, y]))).all():
            warnings.warn(
                f"{(~near).sum()} stray events lie far outside the field, and are left out. To "
                "keep them, bin on the grid of an image.",
                stacklevel=2,
            )
            x, y, header = _own_grid(hdu, pairs[0], first[near], second[near], float(grid))
        shape = (int(y.max() + 0.5) + 1, int(x.max() + 0.5) + 1)
    replace(request, key=None, lazy=False).only(shape)
    image = np.histogram2d(y, x, shape, [(-0.5, n - 0.5) for n in shape])[0].astype(np.int64)
    if not image.any():
        raise Unreadable("none of its events falls on that grid")
    warnings.warn(
        f"Counted {image.sum()} of {len(kept)} events, in {shape[0]} × {shape[1]} pixels.",
        stacklevel=2,
    )
    header.update({name: hdu.header[name] for name in KEPT if name in hdu.header})
    return image, header


def _in_good_times(hdu: Any, file: Any) -> np.ndarray:
    """By the GTI tables. One that names a chip holds for that chip's events alone."""

    def names(table: Any) -> set[str]:
        return {name.upper() for name in table.columns.names} if not table.is_image else set()

    tables = [one for one in file if "GTI" in one.name.upper() and {"START", "STOP"} <= names(one)]
    good, judged = np.zeros((2, len(hdu.data)), bool)
    for table in tables if "TIME" in names(hdu) else ():
        time = _values(hdu, "TIME") + hdu.header.get("TIMEZERO", 0)
        zero = table.header.get("TIMEZERO", hdu.header.get("TIMEZERO", 0))
        starts, stops = (np.sort(_values(table, name)) + zero for name in ("START", "STOP"))
        own = np.ones(len(time), bool)
        for card, column in (("CCD_ID", "CCD_ID"), ("CCDID", "CCDNR")):
            if card in table.header and column in names(hdu):
                own = _values(hdu, column) == table.header[card]
        good |= own & (starts.searchsorted(time, "right") > stops.searchsorted(time))
        judged |= own
    return np.asarray(good | ~judged)


def _values(hdu: Any, name: str) -> np.ndarray:
    """With NaN for the column's null, which is stated before any scaling."""
    column, values = hdu.columns[name], np.array(hdu.data[name], float)
    if isinstance(column.null, int | np.integer):
        values[values == column.null * (column.bscale or 1) + (column.bzero or 0)] = np.nan
    return values


def _without_strays(places: np.ndarray) -> np.ndarray:
    """The field is where nearly all the lit pixels are, so a bright source does not shrink it."""
    lit = np.unique(np.rint(places[0]) + 1j * np.rint(places[1]))
    low, high = np.quantile([lit.real, lit.imag], [STRAY, 1 - STRAY], axis=1)
    near = (np.abs(places.T - (low + high) / 2) <= high - low + 4).all(1)
    saved = np.prod(np.ptp(places, axis=1) + 1) / np.prod(np.ptp(places[:, near], axis=1) + 1)
    return near | (saved < 2)


def field_of(counts: np.ndarray) -> np.ndarray:
    """The pixels within the convex hull of the lit ones, or about one of their spacings off it."""
    from scipy.spatial import ConvexHull, QhullError

    try:
        hull = ConvexHull(np.argwhere(counts))
    except QhullError:
        return np.ones(counts.shape, bool)
    margin = 0.5 + np.sqrt(hull.volume / hull.npoints) / 2
    rows, columns = np.ogrid[: counts.shape[0], : counts.shape[1]]
    return np.all([a * rows + b * columns + c <= margin for a, b, c in hull.equations], 0)


def _physical_cards(hdu: Any, target: Any, shape: tuple[int, ...]) -> dict[str, float]:
    """Physical coordinates are those of the columns X and Y, whatever the grid."""
    from astropy.wcs.utils import pixel_to_pixel

    if ("X", "Y") not in position_columns(hdu) or (own := _column_wcs(hdu)) is None:
        return {}
    image = np.indices((3, 3)).reshape(2, -1).T * (np.array(shape[::-1]) / 2)
    physical = np.transpose(pixel_to_pixel(target, own, *image.T))
    if not np.isfinite(physical).all():
        return {}
    rows = np.linalg.lstsq(np.c_[physical + 1, np.ones(9)], image + 1, rcond=None)[0].round(9)
    names = ("LTM1_1", "LTM1_2", "LTM2_1", "LTM2_2", "LTV1", "LTV2")
    return dict(zip(names, rows.ravel().tolist(), strict=True))


def _within(hdu: Any, text: str | None) -> np.ndarray:
    from astropy import units

    if text is None:
        return np.ones(len(hdu.data), bool)
    names = [name.upper() for name in hdu.columns.names]
    if (name := next((n for n in ("ENERGY", "PI", "PHA") if n in names), None)) is None:
        raise Unreadable("it has no column ENERGY, PI or PHA")
    unit = hdu.columns[name].unit or ""
    try:
        ends = [units.Quantity(end) if end.strip() else None for end in text.split(":")]
        low, high = (
            default if end is None else end.value if end.unit == "" else end.to_value(unit)
            for end, default in zip(ends, (-np.inf, np.inf), strict=True)
        )
    except (ValueError, TypeError):
        raise Unreadable(
            f"the energy range must be LOW:HIGH, in {unit or 'channels'} or in a unit that "
            f"converts to that, not {text!r}"
        ) from None
    return (_values(hdu, name) >= low) & (_values(hdu, name) < high)


def _column_wcs(hdu: Any) -> Any:
    """The WCS of the columns X and Y, whose first pixel is number 1; or None."""
    from astropy.wcs import WCS

    x, y = hdu.columns["X"], hdu.columns["Y"]
    if not (x.coord_type and x.coord_inc):
        return None
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cdelt = [x.coord_type, y.coord_type], [x.coord_inc, y.coord_inc]
    wcs.wcs.crval = [x.coord_ref_value, y.coord_ref_value]
    wcs.wcs.crpix = [x.coord_ref_point, y.coord_ref_point]
    wcs.wcs.radesys = _system(hdu).upper() if x.coord_type.startswith("RA") else ""
    return wcs


def _system(hdu: Any) -> str:
    return str(hdu.header.get("RADESYS", hdu.header.get("RADECSYS", "ICRS"))).strip().lower()


def _directions(hdu: Any, pair: tuple[str, str], first: np.ndarray, second: np.ndarray) -> Any:
    from astropy.coordinates import SkyCoord

    if pair[0] != "X":
        frame = _system(hdu) if pair[0] == "RA" else "galactic"
        return SkyCoord(first, second, unit=hdu.columns[pair[0]].unit or "deg", frame=frame)
    if (wcs := _column_wcs(hdu)) is None:
        raise Unreadable("its columns X and Y have no sky coordinates. Bin it by a pixel size")
    return wcs.pixel_to_world(first - 1, second - 1)


def _own_grid(
    hdu: Any, pair: tuple[str, str], first: np.ndarray, second: np.ndarray, size: float
) -> tuple[np.ndarray, np.ndarray, Any]:
    """The events' places on the least grid of this pixel size that holds them, and its header."""
    from astropy.io import fits
    from astropy.wcs import WCS

    if not 0 < size < np.inf:
        raise Unreadable(f"the pixel size must be positive, not {size}")
    if pair[0] == "X":
        wcs, places = _column_wcs(hdu), (np.array([first, second]) - 0.5) / size - 0.5
        if wcs is not None:
            wcs.wcs.crpix, wcs.wcs.cdelt = (wcs.wcs.crpix - 0.5) / size + 0.5, wcs.wcs.cdelt * size
    else:
        sky, wcs = _directions(hdu, pair, first, second), WCS(naxis=2)
        x, y, z = sky.cartesian.xyz.value.mean(1)
        wcs.wcs.crval = np.degrees([np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))])
        # An equal-area projection, so that an even sky gives even counts.
        wcs.wcs.ctype = ["RA---ZEA", "DEC--ZEA"] if pair[0] == "RA" else ["GLON-ZEA", "GLAT-ZEA"]
        wcs.wcs.cdelt, wcs.wcs.crpix = [-size, size], [0.5, 0.5]
        wcs.wcs.radesys = _system(hdu).upper() if pair[0] == "RA" else ""
        places = np.array(wcs.world_to_pixel(sky))
    corner, header = np.floor(places.min(1) + 0.5), fits.Header()
    if wcs is not None:
        wcs.wcs.crpix = wcs.wcs.crpix - corner
        header = wcs.to_header()
    for axis in (1, 2) if pair[0] == "X" else ():  # DS9's physical coordinates
        header[f"LTM{axis}_{axis}"] = 1 / size
        header[f"LTV{axis}"] = 0.5 - 0.5 / size - corner[axis - 1]
    return places[0] - corner[0], places[1] - corner[1], header
