"""Regions as groups of pixels, each with a ring of ground about it."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from ..space import Space
from ..support.checks import Shape

RING = (4, 12)  # its least and greatest width; between them, it is the radius of its region
BALLS = {1: 2, 2: np.pi, 3: 4 * np.pi / 3}  # the volume of one with a radius of 1
CROWDED = 0.25  # with less of its ring clear of other regions, a region takes all of it


@dataclass(frozen=True)
class Groups:
    """The flat indices of each group's pixels, end to end, and how many each has."""

    places: np.ndarray
    sizes: np.ndarray

    def owners(self) -> np.ndarray:
        """The group of each of `places`."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    def each(self) -> list[np.ndarray]:
        """The places of each group."""
        return np.split(self.places, self.sizes.cumsum()[:-1])

    def sums(self, rows: Tensor) -> Tensor:
        """Along the last axis, in float64."""
        places, ends = (torch.as_tensor(x, device=rows.device) for x in (self.places, self.sizes))
        running = rows[..., places].double().cumsum(-1)
        pad = torch.nn.functional.pad
        return pad(running, (1, 0))[..., pad(ends.cumsum(0), (1, 0))].diff()

    def at_edge(self, shape: Shape) -> np.ndarray:
        """Whether each has a pixel in a first or last row or column."""
        pairs = zip(np.unravel_index(self.places, shape)[-2:], shape[-2:], strict=True)
        outer = np.any([((i == 0) | (i == n - 1)) & (n > 1) for i, n in pairs], 0)
        return np.bincount(self.owners()[outer], minlength=len(self.sizes)) > 0

    def within(self, shape: Shape, spans: tuple[slice, ...]) -> Self:
        """The pixels in a box of an array, as indices into the box."""
        pairs = zip(np.unravel_index(self.places, shape), spans, strict=True)
        index, box = np.array([i - s.start for i, s in pairs]), [s.stop - s.start for s in spans]
        kept = ((index.T >= 0) & (box > index.T)).all(1)
        sizes = np.bincount(self.owners()[kept], minlength=len(self.sizes))
        return type(self)(np.ravel_multi_index(tuple(index[:, kept]), box), sizes)

    def only(self, chosen: np.ndarray) -> Self:
        """Without the groups that are not `chosen`, which must be empty."""
        return type(self)(self.places, self.sizes[chosen])


def rings_about(regions: Groups, shape: Shape) -> Groups:
    """Outside each region and its holes, and clear of the others."""
    taken, rings = np.unique(regions.places), []
    for places in regions.each():
        if not len(places):
            rings.append(places)
            continue
        index = np.array(np.unravel_index(places, shape)).T
        radius = (len(places) / BALLS[len(shape)]) ** (1 / len(shape))
        width = int(np.clip(round(radius), *RING))
        low = (index.min(0) - width).clip(0)
        inside = np.zeros(np.minimum(index.max(0) + width + 1, shape) - low, bool)
        inside[tuple((index - low).T)] = True
        distance = ndimage.distance_transform_edt(~ndimage.binary_fill_holes(inside))
        near = np.argwhere((distance > 0) & (distance <= width)) + low
        ring = np.ravel_multi_index(tuple(near.T), shape)
        clear = ring[taken[taken.searchsorted(ring).clip(max=len(taken) - 1)] != ring]
        rings.append(clear if len(clear) >= CROWDED * len(ring) else ring)
    return Groups(np.concatenate(rings), np.array([len(ring) for ring in rings]))


class Apertures:
    """The regions of one image, as a function that gives the flux in each.

    They index an array of `shape`. If that is a slice of the `image`, they run through all the
    slices of a volume, or are measured in each frame of a movie, as in each image and channel.
    """

    def __init__(self, regions: Groups, shape: Shape, identity: object, image: Space) -> None:
        self.regions, self.rings = regions, rings_about(regions, shape)
        self.shape, self.identity, self.timed = shape, identity, image.timed
        self.through = len(shape) < len(image.spatial)
        self.present = np.arange(len(regions.sizes))
        self.own: tuple[slice, ...] = ()
        self.shares: Tensor = torch.ones((), dtype=torch.float32, device="cpu")

    def in_tile(self, place: tuple[slice, ...], own: tuple[slice, ...], shares: Tensor) -> Self:
        """Those that a tile has. Its part `own` lies at `place`, and counts by its `shares`."""
        part, spans = copy.copy(self), place[-len(self.shape) :]
        regions, rings = (one.within(self.shape, spans) for one in (self.regions, self.rings))
        part.present = np.flatnonzero(regions.sizes + rings.sizes)
        part.regions, part.rings = regions.only(part.present), rings.only(part.present)
        part.shape, part.own, part.shares = tuple(shares.shape[-len(spans) :]), own, shares
        return part

    def sums(self, image: Tensor, groups: Groups, power: float = 1.0) -> Tensor:
        """Over the regions or the rings. A tile's shares count to this power.

        Tiles that share a source are sampled apart, so their variances add up with a power of ½.
        """
        rows = (image[self.own] * self.shares.to(image) ** power).flatten(-len(self.shape))
        return groups.sums(rows.sum(-2) if self.through else rows)

    def __call__(self, image: Tensor) -> Tensor:
        return self.sums(image, self.regions, 0.5)

    def painted(self, values: np.ndarray, groups: Groups, like: Tensor) -> Tensor:
        """The transpose of `sums` with a power of ½, the same in each frame."""
        size, image = int(np.prod(self.shape)), torch.zeros_like(like)
        flat = torch.from_numpy(np.bincount(groups.places, values[groups.owners()], size))
        image[self.own] = flat.view(self.shape).to(like) * self.shares.to(like).sqrt()
        return image

    def gaps(self) -> Iterator[np.ndarray]:
        """For each region, the distance from its box to each one's, rings included."""
        boxes = []
        for pair in zip(self.regions.each(), self.rings.each(), strict=True):
            index = np.array(np.unravel_index(np.concatenate([*pair]), self.shape))
            boxes.append([index.min(1, initial=2**30), index.max(1, initial=-(2**30))])
        low, high = np.moveaxis(np.array(boxes, float), 1, 0)
        for start, stop in zip(low, high, strict=True):
            # Where boxes overlap it is negative, by as much as they do.
            yield np.maximum(low - stop, start - high).max(1)

    def probes(self, reach: float, most: int) -> np.ndarray:
        """At most `most` rows, in one of which each region has a sign of ±1.

        The regions of a row lie `reach` apart if they can. One pass of a row through a
        covariance then gives all of their variances, and what is left of their links cancels.
        """
        rows, count = np.zeros(len(self.present), int), 0
        for k, gaps in enumerate(self.gaps()):
            nearest = np.full(count, np.inf)
            np.minimum.at(nearest, rows[:k], gaps[:k])
            fresh = count < most and not (nearest >= reach).any()
            rows[k], count = count if fresh else nearest.argmax(), count + fresh
        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(rows))
        return signs * (rows == np.arange(count)[:, None])
