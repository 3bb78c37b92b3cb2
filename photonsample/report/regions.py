"""The flux in each of many regions, and the table of them."""

import copy
import csv
import hashlib
import os
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from .. import io
from ..inference.result import Result, checked_level
from ..io import ds9, imagej
from ..space import Space
from ..stats.apertures import Groups
from ..support.checks import Array, Shape
from . import fluxes

# What a spreadsheet would take for a formula, a number or a date.
NOT_TEXT = re.compile(
    r"\s*[=+\-@].*|[\t\r].*|[\d\s.,:/%eE+-]*\d[\d\s.,:/%eE+-]*|true|false|"
    r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[\s/-]?\d+",
    re.IGNORECASE | re.DOTALL,
)


class Regions:
    """A function of an image that gives the flux in each region, for `track`.

    `source` is an array or file of whole-number labels, with 0 for no region, or a region file
    from ImageJ, DS9 or CIAO. For sky or physical coordinates, `like` is the image's FITS file.
    Flat regions run through all slices of a volume, and are measured in each frame of a movie.
    """

    def __init__(
        self, source: Array, like: str | os.PathLike[str] | io.Image | None = None
    ) -> None:
        self.like = like if like is None or isinstance(like, io.Image) else io.load(like)
        self.labels: np.ndarray | None = None
        self.names: list[int] | list[str]
        is_file = isinstance(source, str | os.PathLike)
        drawn = is_file and imagej.is_roi_file(Path(source))
        if drawn or (is_file and ds9.is_region_file(Path(source))):
            self.shapes = imagej.read(Path(source)) if drawn else ds9.read(Path(source), self.like)
            self.names = [shape.name for shape in self.shapes]
            content = Path(source).read_bytes()
        else:
            values = source.cpu() if isinstance(source, Tensor) else source
            labels = io.read_image(source) if is_file else np.asarray(values)
            if labels.dtype.kind not in "biuf" or not ((labels >= 0) & (labels % 1 == 0)).all():
                raise ValueError("Labels must be whole numbers, with 0 for no region.")
            self.labels = labels if labels.dtype.kind in "iu" else labels.astype(np.int64)
            self.names = np.unique(self.labels[self.labels > 0]).tolist()
            if self.like and self.like.drawn_on:
                self.labels = _on_grid(self.labels, self.like)
            content = self.labels.tobytes()
        if not self.names:
            raise ValueError("There is no region: every label is 0, or no shape has an area.")
        self.identity = hashlib.sha256(content).hexdigest()[:32]  # for checkpoints
        self._members: dict[Shape, Groups] = {}

    def members(self, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        """The flat indices of every region's pixels, end to end, and how many each region has."""
        if self.labels is None:
            groups = ds9.pixels(self.shapes, (1, *shape)[-2:], self.like)
            return np.concatenate(groups), np.array([len(group) for group in groups])
        if self.labels.shape not in (shape, shape[-2:], (1, *shape)):
            raise ValueError(
                f"The labels have shape {self.labels.shape}, but the image has {shape}."
            )
        (places,) = self.labels.ravel().nonzero()
        owners = self.labels.ravel()[places]
        sizes = np.bincount(np.searchsorted(self.names, owners), minlength=len(self.names))
        return places[owners.argsort(kind="stable")], sizes

    def in_standard_order(self, spatial: str) -> "Regions":
        """For an image whose axes of space were given in this order, and are now z, y, x."""
        letters = (
            spatial if self.labels is None or self.labels.ndim > 2 else spatial.replace("z", "")
        )
        if list(letters) == sorted(letters, reverse=True) or self.labels is None:
            return self
        twin = copy.copy(self)
        twin.labels, twin._members = self.labels.transpose(np.argsort(list(letters))[::-1]), {}
        return twin

    def shape_in(self, shape: Shape) -> Shape:
        """That of the array that `members` indexes, which is a slice for flat regions."""
        return shape[-2:] if self.labels is None else self.labels.shape[-len(shape) :]

    def __call__(self, image: Tensor) -> Tensor:
        if (shape := tuple(image.shape)) not in self._members:
            self._members[shape] = Groups(*self.members(shape))
        flat = image.ndim > len(self.shape_in(shape))
        return self._members[shape].sums((image.sum(0) if flat else image).flatten())

    def table(
        self,
        result: Result,
        level: float = 0.9,
        name: str = "regions",
        *,
        baseline: Sequence[int] | None = None,
    ) -> list[dict[str, Any]]:
        """A row for each region in each frame and channel, from what was tracked as `name`.

        docs/error-bars.md describes the columns. `baseline` has the frames, such as `range(6)`,
        whose mean flux each frame's `change` is measured from.
        """
        given = Space(tuple(result.mean.shape), result.axes)
        space = given.standard
        standard = self.in_standard_order(given.spatial)
        groups = Groups(*standard.members(space.image))
        sizes, edges = groups.sizes, groups.at_edge(standard.shape_in(space.image))
        if not sizes.all():
            empty = self.names[int(sizes.argmin())]
            warnings.warn(
                f"The region {empty} holds no pixel's centre, so its flux is 0.", stacklevel=2
            )
        if baseline is not None and space.axes[-3:-2] not in ("t", "b"):
            raise ValueError("A baseline needs a movie, or frames of one channel.")
        columns = _columns(result, level, name, baseline)
        *leading, count = columns["std"].shape
        if count != len(sizes):
            raise ValueError(f"The result tracked {count} regions, and these are {len(sizes)}.")
        sums = result.photometry.get(name, {})
        masked, unseen = (
            sums[key].nan_to_num().round().long().cpu().numpy()
            if key in sums
            else np.zeros((*leading, count), int)
            for key in ("masked", "unseen")
        )
        self._name(
            unseen.reshape(-1, count).sum(0) > 0, "has masked pixels, where the prior fills in"
        )
        if self.labels is None:
            whole = [np.isfinite(shape.area.box).all() for shape in self.shapes]
            self._name(edges & whole, "runs off the image's edge, and misses any light beyond it")
        words = {"b": "movie" if space.timed else "frame", "c": "channel", "t": "frame"}
        labels = [words[letter] for letter in space.axes[: len(leading)]]
        return [
            {"region": self.names[at[-1]], **{key: float(v[at]) for key, v in columns.items()}}
            | {"pixels": int(sizes[at[-1]]), **dict(zip(labels, at[:-1], strict=True))}
            | {"masked": int(masked[at]), "at_edge": int(edges[at[-1]])}
            for at in np.ndindex(columns["std"].shape)
        ]

    def _name(self, chosen: np.ndarray, fault: str) -> None:
        if chosen.any():
            more = f" So do {chosen.sum() - 1} more: see the table." * bool(chosen.sum() > 1)
            warnings.warn(
                f"The region {self.names[chosen.argmax()]!r} {fault}.{more}", stacklevel=3
            )


def _on_grid(labels: np.ndarray, like: io.Image) -> np.ndarray:
    """Labels that were drawn on the data's pixels, moved to the image's."""
    assert like.drawn_on
    file, step, corner = like.drawn_on
    shape = [dict(zip(one.axes, one.array.shape, strict=False)) for one in (file, like)]
    own, wanted = ([one.get(axis, 0) for axis in "ZYX"[-labels.ndim :]] for one in shape)
    if list(labels.shape) != own or own == wanted:
        return labels
    places = [
        np.floor((np.arange(n) + 0.5) * step[k] + corner[k]).astype(int).clip(-1, own[k]) + 1
        for k, n in enumerate(wanted, -len(wanted))
    ]
    return np.pad(labels, 1)[np.ix_(*places)]


def _columns(
    result: Result, level: float, name: str, baseline: Sequence[int] | None
) -> dict[str, np.ndarray]:
    sums = {key: values.cpu().numpy() for key, values in result.photometry.get(name, {}).items()}
    if "photons" in sums:
        return fluxes.means(sums, checked_level(level))
    if sums and name not in result.traces:  # a movie
        mean, std = sums["posterior"], np.sqrt(sums["posterior_variance"].clip(0))
        error, floor = 0 * std, 0 * std
    else:
        found = result.estimate(name, level)
        mean, std, error, low, high = (values.cpu().numpy() for values in vars(found).values())
        floor = sums.get("sampled", std**2)
    if sums:
        columns = fluxes.columns(sums, floor, checked_level(level), baseline)
    else:
        warnings.warn(
            "This result is from an earlier release, so its fluxes keep the prior's pull.",
            stacklevel=3,
        )
        columns = {"flux": mean, "std": std, "low": low, "high": high}
    first = {key: columns[key] for key in ("flux", "std", "low", "high")}
    rest = {"monte_carlo_error": error, "posterior_flux": mean, "posterior_std": std}
    return first | rest | columns


def cell(name: str, value: Any) -> Any:
    """A value as it goes into the column `name`."""
    if isinstance(value, float):
        return f"{value:.10g}" if name in ("ra", "dec", "seconds") else f"{value:.7g}"
    return f"'{value}" if isinstance(value, str) and NOT_TEXT.fullmatch(value) else value


def write_table(path: Path, rows: Sequence[Mapping[str, Any]], names: Sequence[str] = ()) -> None:
    """As CSV, with the columns `names` if there is no row.

    An apostrophe goes before any name that a spreadsheet would not keep as text.
    """

    with path.open("w", newline="", encoding="utf-8", errors="backslashreplace") as file:
        writer = csv.writer(file)
        writer.writerows(
            [rows[0] if rows else names, *(map(cell, row, row.values()) for row in rows)]
        )
