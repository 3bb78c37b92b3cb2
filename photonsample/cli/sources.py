"""`--sources`: the list of point sources, as a table and as a region file for DS9."""

import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import photonsample as ps

from ..instrument import Observation
from ..io import sky
from . import say

NAMES = ("sources.csv", "sources.reg")
COLUMNS = ("y", "x", "position_std", "flux", "std", "significance")


def _likelihoods(given: Observation) -> list[Any]:
    return given.likelihood if isinstance(given.likelihood, list) else [given.likelihood]


def check(given: Observation, threshold: float) -> None:
    """Refuse, before the run, what cannot be searched."""
    from ..inference.tiles import Scene
    from ..stats.sources import require_searchable

    if not 0 < threshold < math.inf:
        raise ValueError(f"--sources must be a positive number of stds, not {threshold}.")
    if isinstance(given.likelihood, Scene) or given.layout.timed:
        raise ValueError("--sources takes flat images that run whole, with no tiles or movie.")
    require_searchable(_likelihoods(given)[0])


def writers(given: Observation, threshold: float) -> dict[str, Callable[[Path], None]]:
    """By the names of their files."""
    from ..report.regions import write_table

    wcs, each = sky.wcs_of(given.source), _likelihoods(given)

    @functools.cache
    def rows() -> list[dict[str, Any]]:
        found = [
            row | ({"frame": k} if len(each) > 1 else {})
            for k, one in enumerate(each)
            for row in ps.find_sources(one, threshold)
        ]
        for row in found if wcs else ():
            place = wcs.pixel_to_world(row["x"], row["y"]).icrs
            row |= {"ra": float(place.ra.deg), "dec": float(place.dec.deg)}
        say(f"Found {len(found)} source(s) above {threshold:g} stds")
        return found

    def circles(path: Path) -> None:
        lines, width = (
            ["# Region file format: DS9", "icrs" if wcs else "image"],
            each[0].operator.width,
        )
        for number, row in enumerate(rows(), 1):
            if wcs:
                size = wcs.proj_plane_pixel_scales()[0].to_value("arcsec")
                shape = f'{row["ra"]:.7f},{row["dec"]:.7f},{width * size:.4g}"'
            else:
                shape = f"{row['x'] + 1:.3f},{row['y'] + 1:.3f},{width:.3g}"
            lines.append(f"circle({shape}) # text={{source {number}}}")
        path.write_text("\n".join(lines) + "\n")

    def table(path: Path) -> None:
        write_table(path, rows(), COLUMNS + ("ra", "dec") * bool(wcs))

    return dict(zip(NAMES, (table, circles), strict=True))
