"""Fitting point sources to the data around them, all at once."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from ..likelihoods import Likelihood, cutting

STEPS = 6  # of Fisher's scoring
BUMP = 2.0  # the std of the narrowest hill in the ground, in widths of the PSF's core
TERMS = 7
GROUNDS = (0, 3, TERMS)  # the terms of an even, a sloping and a curved one


def painted(places: Tensor, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """An image of points that lie between pixels, by Lanczos's interpolation."""
    index = places.floor()[..., None] + torch.arange(-2, 4, device=places.device)
    gap = index - places[..., None]
    taps = gap.sinc() * (gap / 3).sinc()
    down, across = (taps / taps.sum(-1, keepdim=True)).unbind(1)
    rows, columns = (index[:, k].long().clamp(0, n - 1) for k, n in enumerate(shape))
    light = values[:, None, None] * down[:, :, None] * across[:, None]
    at = (rows[:, :, None] * shape[1] + columns[:, None]).flatten()
    return places.new_zeros(shape[0] * shape[1]).index_add_(0, at, light.flatten()).view(shape)


class Observation:
    """One detector's data. `tree` has the place in the image of each pixel that is `used`."""

    def __init__(self, data: Likelihood) -> None:
        self.data, operator = data, data.operator
        self.flat = operator(data.counts.new_ones(data.shape)).clamp_min(0)
        places = data.counts.new_tensor(np.indices(data.shape))
        if operator.reach is None or self.flat.shape != data.shape:
            places = operator(places) / self.flat.clamp_min(1e-30)
        seen = self.flat * data.trials > 1e-6 * self.flat.max()
        self.used, self.places = seen.flatten().nonzero()[:, 0], places[:, seen].T
        self.tree = KDTree(self.places.cpu().numpy(), balanced_tree=False)
        self.ground = data.rough_rate(1e3).clamp_min(data.least)  # all but the sources' light

    def even(self) -> Tensor:
        """The background, plus the even light that makes it most like the ground."""
        offset, weight = self.data.offset, self.data.linearised(self.ground)[1] * self.flat
        level = (weight * (self.ground - offset)).sum() / (weight * self.flat).sum()
        return offset + level.clamp_min(0) * self.flat


@dataclass
class Stamp:
    """For each source, the data around it. The maps are shaped (sources, pixels, ...)."""

    data: Likelihood
    at: Tensor
    inside: Tensor
    even: Tensor  # the ground of all of the image
    ground: Tensor  # the background, with an even light of its own
    slopes: Tensor  # the logarithm of the ground may gain any sum of these

    @classmethod
    def of(cls, one: Observation, places: Tensor, radius: float, width: float) -> "Stamp":
        """Within this `radius`, for a PSF whose core has this `width`."""
        near = one.tree.query_ball_point(places.cpu().numpy(), radius)
        index = np.full((len(near), max(1, *map(len, near))), -1)
        for row, own in zip(index, near, strict=True):
            row[: len(own)] = own
        index_ = torch.from_numpy(index).to(places.device)
        at, inside = one.used[index_], index_ >= 0
        offset, flat, ground = (
            x.expand_as(one.flat).take(at) * inside for x in (one.data.offset, one.flat, one.ground)
        )
        level = (ground - offset).sum(1).maximum(0.05 * ground.sum(1)) / (flat.sum(1) + 1e-30)
        gaps = (one.places[index_] - places[:, None]) / radius
        squared = gaps.square().sum(2, True)
        bump = (-squared * (radius / width / BUMP) ** 2 / 2).exp()
        curves = [gaps.square(), gaps.prod(2, True), bump]
        slopes = torch.cat([torch.ones_like(squared), gaps, *curves], 2)
        even = one.even().take(at) * inside
        return cls(
            cutting.sample_of(one.data, at),
            at,
            inside,
            even,
            offset + level[:, None] * flat,
            slopes,
        )


def regress(
    stamps: list[Stamp], base: Tensor, shapes: Tensor, terms: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The most likely amounts of `shapes` on a `base`, their variances, and twice the loss.

    Both have the stamps' pixels end to end. Each stamp's ground is fitted too, with its `terms`.
    """
    count, sizes = shapes.shape[2], [one.at.shape[1] for one in stamps]
    slopes = shapes.new_zeros(*base.shape, TERMS * len(stamps))
    free = torch.arange(TERMS, device=terms.device) < terms[:, None, None]
    for k, (one, rows) in enumerate(zip(stamps, slopes.split(sizes, 1), strict=True)):
        rows[..., TERMS * k : TERMS * (k + 1)] = one.slopes * free
    ground = torch.cat([one.ground.where(terms[:, None] > 0, one.even) for one in stamps], 1)
    inside = torch.cat([one.inside for one in stamps], 1)
    # A unit Gaussian on the ground's terms keeps them finite where there is hardly a photon.
    held = torch.cat([base.new_zeros(count), base.new_ones(slopes.shape[2])])

    def state(values: Tensor) -> tuple[Tensor, list[Tensor], Tensor]:
        light = ground * (slopes @ values[:, count:, None])[..., 0].exp()
        rate = (base + light + (shapes @ values[:, :count, None])[..., 0]).maximum(0.01 * light)
        rates = list(rate.where(inside, 1).clamp_min(1e-20).split(sizes, 1))
        loss = torch.cat([s.data.loss(r) for s, r in zip(stamps, rates, strict=True)], 1)
        total = 2 * loss.where(inside, 0).sum(1, dtype=torch.float64)
        return total + (held * values.square()).sum(1), rates, light

    values = base.new_zeros(len(base), len(held))
    (loss, rates, light), pace = state(values), torch.ones_like(values[:, :1])
    for _ in range(STEPS):
        each = (s.data.linearised(r) for s, r in zip(stamps, rates, strict=True))
        score, weight = (
            torch.cat(x, 1).where(inside, 0)[..., None] for x in zip(*each, strict=True)
        )
        design = torch.cat([shapes, slopes * light[..., None]], 2)
        fisher = (design.mT @ (weight * design)).double() + held.diag()
        own = fisher.diagonal(0, 1, 2)
        inverse = torch.linalg.inv(fisher + (1e-6 * own + (own == 0)).diag_embed())
        pull = (design * score).sum(1) - held * values
        tried = values + pace * (inverse @ pull.double()[..., None])[..., 0].to(values)
        new = state(tried)
        better = (new[0] <= loss)[:, None]
        values, pace = tried.where(better, values), (2 * pace).clamp_max(1).where(better, pace / 4)
        loss, light = new[0].where(better[:, 0], loss), new[2].where(better, light)
        rates = [one.where(better, old) for one, old in zip(new[1], rates, strict=True)]
    return values[:, :count], inverse.diagonal(0, 1, 2)[:, :count].to(values), loss
