"""A blind search for point sources. docs/method.md has the steps."""

from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn import functional

from ..likelihoods import Likelihood
from ..numerics.smoothing import smooth
from ..posterior import placed
from ..support import checks, modes
from .stamps import GROUNDS, Observation, Stamp, painted, regress

RADIUS = (4.0, 6.0)  # of the data that a source is fitted to, in widths of the PSF's core
PASSES = 12  # each adds the strongest new source of every neighbourhood
PROBES = 8


class Found(NamedTuple):
    """A row for each source."""

    places: Tensor
    flux: Tensor
    std: Tensor
    position_std: Tensor
    significance: Tensor

    def only(self, chosen: Tensor) -> "Found":
        """Some of them."""
        return Found(*(one[chosen] for one in self))


def _groups(places: np.ndarray, gap: float) -> np.ndarray:
    """A number for each, such that those with one number are at least `gap` apart."""
    numbers = np.full(len(places), -1)
    for k, near in enumerate(KDTree(places).query_ball_point(places, gap)):
        numbers[k] = min(set(range(len(near))) - set(numbers[near]))
    return numbers


class _Search:
    def __init__(self, data: Likelihood) -> None:
        self.parts, self.shape = [Observation(part) for part in data.parts()], data.shape
        widths = [max(part.operator.width, 2.0) for part in data.parts()]
        wings = 1.5 * max(max(part.operator.reach_along(2)) for part in data.parts())
        self.width, self.radius = (
            min(widths),
            float(np.clip(wings, *np.multiply(RADIUS, max(widths)))),
        )

    def _light(self, places: Tensor, flux: Tensor) -> list[Tensor]:
        image = painted(places, flux, self.shape)
        return [one.data.operator.forward(image) for one in self.parts]

    def peaks(self, known: Found, least: float, tried: Tensor) -> tuple[Tensor, Tensor]:
        """The places, and rough fluxes, at which a matched filter sees more than is `known`."""
        pull, variance = torch.zeros(2, *self.shape, device=known.flux.device).to(known.flux)
        generator = torch.Generator(pull.device).manual_seed(0)
        for one, light in zip(self.parts, self._light(known.places, known.flux), strict=True):
            data, light = one.data, light.clamp_min(0)
            for _ in range(2):
                score, weight = data.linearised(one.ground + light)
                step = smooth(torch.stack([score, weight]) * one.ground, self.radius / 1.5, 2)
                one.ground = (one.ground + step[0] / (step[1] + 1e-30)).maximum(one.ground / 10)
            score, weight = data.linearised(one.ground + light)
            pull += data.operator.adjoint(score)
            for _ in range(PROBES):
                noise = torch.empty_like(score).normal_(generator=generator).sign_()
                variance += data.operator.adjoint(noise * weight.sqrt()).square() / PROBES
        variance = smooth(variance, self.width, 2)
        variance = variance.clamp_min(1e-6 * variance.mean())
        stds, reach = pull / variance.sqrt(), max(round(self.width / 2), 1)
        top = functional.max_pool2d(stds[None], 2 * reach + 1, 1, reach)[0]
        chosen = (stds == top) & (stds > least) & ~tried
        return chosen.nonzero().to(pull), (pull / variance)[chosen]

    def fitted(self, places: Tensor, flux: Tensor, rounds: int) -> Found:
        """Each with its position, its ground and its close neighbours free."""
        stamps = [Stamp.of(one, places, self.radius, self.width) for one in self.parts]
        points = places.cpu().numpy()
        groups = _groups(points, 1.5 * self.radius)
        nearest = KDTree(points).query(points, 3, distance_upper_bound=2 * self.width)[1]
        # The first is the source itself, and any that is not there gets the group -1.
        nearest[:, 0] = np.arange(len(points))
        wanted = torch.from_numpy(np.append(groups, -1)[nearest]).to(places.device)
        moves = 0.05 * places.new_tensor([[1, 0], [-1, 0], [0, 1], [0, -1], [0, 0]])

        def cut(lights: list[Tensor]) -> Tensor:
            return torch.cat([x.take(one.at) for x, one in zip(lights, stamps, strict=True)], 1)

        for _ in range(rounds):
            base = cut(self._light(places, flux))
            shapes = base.new_zeros(*base.shape, 3, 3)
            for group in range(groups.max() + 1):
                own = places[wanted[:, 0] == group]
                down, up, right, left, unit = (
                    cut(self._light(own + move, torch.ones_like(own[:, 0]))) for move in moves
                )
                three = torch.stack([unit, 10 * (down - up), 10 * (right - left)], 2)
                shapes += three[:, :, None] * (wanted == group)[:, None, :, None]
            shapes = shapes.flatten(2)
            kinds = flux.new_tensor(GROUNDS)
            fits = [regress(stamps, base, shapes, terms.expand_as(flux)) for terms in kinds]
            each = sum((one.inside.sum(1) + 1).log() for one in stamps)  # Schwarz's criterion
            costs = [one[2] + terms * each for one, terms in zip(fits, kinds, strict=True)]
            best, rows = torch.stack(costs).argmin(0), torch.arange(len(flux), device=flux.device)
            change, variance, loss = (torch.stack(x)[best, rows] for x in zip(*fits, strict=True))
            without = base - flux[:, None] * shapes[..., 0]
            flux = (flux + change[:, 0]).maximum(flux / 10)
            places = places + (change[:, 1:3] / flux[:, None]).clamp(
                -self.width / 4, self.width / 4
            )
            places = places.clamp(places.new_tensor(-0.5), places.new_tensor(self.shape) - 0.5)
        # The free position alone gains 2 on average.
        gain = regress(stamps, without, shapes[..., 3:], kinds[best])[2] - loss - 2
        stds = gain.clamp_min(0).sqrt().to(flux) * (change[:, 0] > -flux)
        return Found(
            places, flux, variance[:, 0].sqrt(), variance[:, 1:3].mean(1).sqrt() / flux, stds
        )

    def _strongest(self, values: Tensor, places: Tensor, reach: float) -> Tensor:
        """Whether each has the highest value of its neighbourhood."""
        points, heights = places.cpu().numpy(), values.cpu().numpy()
        near = KDTree(points).query_ball_point(points, reach, return_sorted=True)
        best = [own[heights[own].argmax()] == k for k, own in enumerate(near)]
        return torch.tensor(best, dtype=torch.bool, device=places.device)

    def run(self, threshold: float) -> Found:
        """Sources that are a little weaker are fitted too, or they would raise the ground."""
        like, least = self.parts[0].flat, 0.8 * threshold
        known = Found(like.new_zeros(0, 2), *like.new_zeros(4, 0))
        tried = torch.zeros(self.shape, dtype=torch.bool, device=like.device)
        for _ in range(PASSES):
            places, flux = self.peaks(known, least, tried)
            if not len(flux):
                break
            chosen = self._strongest(flux, places, 0.75 * self.radius)
            tried[tuple(places[chosen].long().T)] = True
            both = torch.cat([known.places, places[chosen]]), torch.cat([known.flux, flux[chosen]])
            known = self.fitted(*both, 3)
            while len(known.flux):
                # Two halves of one source are both weak, so only the weaker goes at first.
                stds = known.significance
                weakest, best = (
                    self._strongest(x, known.places, 2 * self.width) for x in (-stds, stds)
                )
                if not (gone := weakest & ((stds < least) | (~best & (stds < threshold)))).any():
                    break
                known = known.only(~gone)
                known = self.fitted(known.places, known.flux, 1) if len(known.flux) else known
        return known.only(known.significance >= threshold)


def require_searchable(data: Likelihood) -> None:
    """Refuse data that is not of flat images under a PSF."""
    if len(data.shape) != data.apart + 2 or data.space.timed:
        raise ValueError(f"Sources are found in flat images, not with axes {data.space.axes!r}.")
    if not all(part.operator.width for part in data.parts()):
        raise ValueError(
            "Finding sources needs the PSF. Give the likelihood a Blur, or pass --psf."
        )


@modes.plain()
@torch.no_grad()
def find_sources(likelihood: Likelihood, threshold: float = 5) -> list[dict[str, Any]]:
    """The point sources that are at least `threshold` stds above a smooth ground, strongest first.

    Each row has `y` and `x` in the image's pixels, their `position_std`, the `flux` with its
    `std`, and the `significance`. The likelihood needs a PSF, and no background. It may be a
    `Joint`. The images of a batch, and channels, are searched apart, and named in their rows.
    """
    data, threshold = placed(likelihood), checks.positive(threshold, "threshold")
    require_searchable(data)
    rows = []
    words = [{"b": "frame", "c": "channel"}[letter] for letter in data.space.axes[: data.apart]]
    for at, image in zip(np.ndindex(data.shape[: data.apart]), data.images(), strict=True):
        found = _Search(image).run(threshold)
        found = found.only(found.significance.argsort(descending=True))
        for (y, x), flux, std, position, stds in zip(*(one.tolist() for one in found), strict=True):
            row = {"y": y, "x": x, "position_std": position, "flux": flux, "std": std}
            rows.append(row | {"significance": stds} | dict(zip(words, at, strict=True)))
    return rows
