"""Sums over regions with the prior's pull taken out. docs/method.md has the formulas."""

import math

import torch
from torch import Tensor

from ..likelihoods import Likelihood
from ..numerics.iteration import chebyshev
from ..numerics.smoothing import smooth, smooth_along, window_sum
from ..support.archive import Tree
from ..support.copies import clone
from .apertures import Apertures

STEPS = {"local": 3, "global": 16}  # of Chebyshev's iteration, by the kind of operator
PROBES = {"local": 8, "global": 32}
UNSEEN = 0.01  # of the mean exposure
HIT = 6.0  # stds, from which a pixel of a ring is taken for a cosmic ray
LINKED = 5.0  # pixels; the posterior's errors count as unrelated well beyond this


def _kind(likelihood: Likelihood) -> str:
    return "global" if likelihood.operator.reach is None else "local"


def probes_for(likelihood: Likelihood, apertures: Apertures) -> Tensor:
    """`Apertures.probes`, for errors that are linked as far as this operator links them."""
    kind = _kind(likelihood)
    reach = 2 * LINKED + 2 * likelihood.operator.width if kind == "local" else math.inf
    return torch.from_numpy(apertures.probes(reach, PROBES[kind]))


def _as_counts(part: Likelihood, mean: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Each data pixel's exposure, its excess over the image's light, its clutter and its rate."""
    bare, clutter = part.bare_rate(mean), part.clutter()
    rate, whole = bare.clamp_min(part.least), clone(part)
    whole.ceiling = None
    level, information = rate - part.offset + clutter, whole.usual_information(rate)
    weight = information * level
    excess = part.linearised(rate)[0] * level + weight * (rate - bare)
    if part.full is not None:  # a lower bound cannot give the flux
        known = ~part.full if part.low is None else ~part.full | part.low
        weight, excess = weight * known, excess * known
    return weight, excess, clutter.expand_as(weight), level


class _Inverse:
    """A rough inverse of H = Aᵀ W A. It is exact on broad features, and gives up the finest."""

    def __init__(self, likelihood: Likelihood, weight: Tensor) -> None:
        self.operator, self.weight = likelihood.operator, weight
        rows = self.normal(weight.new_ones(likelihood.shape))
        self.seen = rows > UNSEEN * rows.mean()
        self.inverse = 1 / rows.clamp_min(0.1 * UNSEEN * rows.mean() + 1e-30)
        self.steps = STEPS[_kind(likelihood)] * likelihood.blurred

    def normal(self, x: Tensor) -> Tensor:
        return self.operator.adjoint(self.weight * self.operator.forward(x))

    def __call__(self, left: Tensor) -> Tensor:
        z = step = torch.zeros_like(left)
        for k in range(self.steps):
            kept, gain = chebyshev(k)
            step = torch.addcmul(step * kept, self.inverse, left, value=gain)
            z, left = z + step, left - self.normal(step)
        return z + self.inverse * left


def _hits(part: Likelihood, weight: Tensor, excess: Tensor, _: Tensor, level: Tensor) -> Tensor:
    """The photons by which a few pixels stand far above the median of those around them."""
    hits = torch.zeros_like(excess)
    if part.operator.reach is None or excess.ndim < 2:
        return hits
    photons = (excess + weight * level).clamp_min_(0)
    usual = weight * smooth(photons, 2.0, 2) / (smooth(weight, 2.0, 2) + 1e-30)
    *planes, rows, columns = (photons.sqrt() - usual.sqrt() > 1.5).nonzero(as_tuple=True)
    steps, (height, width) = torch.arange(-3, 4, device=hits.device), hits.shape[-2:]
    around = (
        *(one[:, None, None] for one in planes),
        (rows[:, None, None] + steps[:, None]).clamp(0, height - 1),
        (columns[:, None, None] + steps).clamp(0, width - 1),
    )
    at = *planes, rows, columns
    usual = (photons[around] / weight[around]).flatten(1).nanmedian(1).values * weight[at]
    hit = (2 * (photons[at].sqrt() - (usual + 1).sqrt()) > HIT) & (photons[at] > 3 * usual)
    hits[at] = (photons[at] - usual).where(hit, 0)
    return hits


def _weighted(data: Likelihood, photons: Tensor, mean: Tensor, apertures: Apertures) -> Tree:
    """The same for a mean of each pixel's own estimate, weighted by its photons."""
    score, information = data.linearised(mean)
    variance = (1 / information).where(information > 0, 0)
    maps = {
        "flux": photons * (mean + score * variance),
        "variance": photons.square() * (variance + getattr(data, "doubt", 0) ** 2),
        "photons": photons,
    }
    return {name: apertures.sums(values, apertures.regions) for name, values in maps.items()}


def measure(
    likelihood: Likelihood, mean: Tensor, std: Tensor, sample: Tensor, apertures: Apertures
) -> Tree:
    """What the table is made of, for each region and its ring. All of it adds up over tiles."""
    if (shares := likelihood.weights()) is not None:
        return _weighted(likelihood, shares, mean, apertures)
    each = [_as_counts(part, mean) for part in likelihood.parts()]
    weight, excess, clutter, level = map(likelihood.join, zip(*each, strict=True))
    hits = likelihood.join(list(map(_hits, likelihood.parts(), *zip(*each, strict=True))))
    solve, operator = _Inverse(likelihood, weight), likelihood.operator
    error, axes = sample - mean, len(likelihood.space.spatial)

    def errors(w: Tensor) -> Tensor:
        """The posterior's covariance: one sample's own, tapered, as an ensemble filter has it."""
        return error * window_sum(error * w, LINKED, axes)

    maps = {
        "flux": mean + solve(operator.adjoint(excess)),
        "posterior": mean,
        "clutter": solve(operator.adjoint(weight * clutter)),
        "pixels": torch.ones_like(mean),
    }
    regions, rings = apertures.regions, apertures.rings
    found = {name: apertures.sums(values, regions) for name, values in maps.items()}
    found |= {f"ring_{n}": apertures.sums(v * solve.seen, rings) for n, v in maps.items()}
    found["ring_root"] = apertures.sums(mean.sqrt() * solve.seen, rings)
    if hits.any():
        found["ring_flux"] -= apertures.sums(solve(operator.adjoint(hits)) * solve.seen, rings)
    masked = weight == 0 if weight.shape == mean.shape and operator.reach is not None else None
    for name, pixels in (("unseen", ~solve.seen), ("masked", masked)):
        found[name] = apertures.sums((~solve.seen if pixels is None else pixels).to(mean), regions)

    def spread(w: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The corrected image's covariance with its sum by w; that sum's response, and noise."""
        seen = operator.forward(sharp := solve(w))
        response = operator.adjoint(weight * seen)
        left = errors(w - response)
        noise = operator.adjoint(weight * level * seen)
        return left + solve(noise - solve.normal(left)), response, sharp * noise

    for signs in probes_for(likelihood, apertures):
        inner, outer = (apertures.painted(signs.numpy(), one, mean) for one in (regions, rings))
        (own, response, noise), around = spread(inner), spread(outer * solve.seen)[0]
        sign = inner.sign()
        lost = ((inner - response) * sign).relu()  # it peaks along the outline
        pairs = {
            "variance": (own, regions),
            "noise": (noise * sign, regions),
            "response": (response, regions),
            "rim": (sign * lost.square() * mean.sqrt(), regions),
            "rim_pixels": (sign * lost.square(), regions),
            "rim_std": (sign * lost * std, regions),
            "covariance": (around, regions),
            "ring_variance": (around * solve.seen, rings),
            "posterior_variance": (errors(inner), regions),
        }
        for name, (values, groups) in pairs.items():
            sums = signs.to(mean.device) * apertures.sums(values, groups, 0.5)
            found[name] = found.get(name, 0) + sums
    if not found["flux"].numel():  # a tile with no region has no probe
        return {}
    if apertures.timed:  # each frame has one sample, which is too few by itself
        found["posterior_variance"] = smooth_along(found["posterior_variance"], LINKED, 0)
    return found
