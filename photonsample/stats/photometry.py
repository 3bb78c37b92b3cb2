"""Sums over regions with the prior's pull taken out. docs/method.md has the formulas."""

import math

import torch
from torch import Tensor

from ..likelihoods import Likelihood
from ..numerics.iteration import chebyshev
from ..numerics.smoothing import smooth, smooth_along, taps
from ..support.archive import Tree
from ..support.copies import clone
from .apertures import Apertures

STEPS = {"local": 3, "global": 16}  # of Chebyshev's iteration, by the kind of operator
PROBES = {"local": 8, "global": 32}
UNSEEN = 0.01  # of the mean exposure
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


def measure(likelihood: Likelihood, mean: Tensor, sample: Tensor, apertures: Apertures) -> Tree:
    """What the table is made of, for each region and its ring. All of it adds up over tiles."""
    each = zip(*(_as_counts(part, mean) for part in likelihood.parts()), strict=True)
    weight, excess, clutter, level = map(likelihood.join, each)
    solve, operator = _Inverse(likelihood, weight), likelihood.operator
    error, axes = sample - mean, len(likelihood.space.spatial)

    def errors(w: Tensor) -> Tensor:
        """The posterior's covariance: one sample's own, tapered, as an ensemble filter has it."""
        return error * smooth(error * w, LINKED, axes) / float(taps(LINKED).max()) ** axes

    maps = {
        "flux": mean + solve(operator.adjoint(excess)),
        "posterior": mean,
        "clutter": solve(operator.adjoint(weight * clutter)),
        "pixels": torch.ones_like(mean),
    }
    regions, rings = apertures.regions, apertures.rings
    found = {name: apertures.sums(values, regions) for name, values in maps.items()}
    found |= {f"ring_{n}": apertures.sums(v * solve.seen, rings) for n, v in maps.items()}

    def spread(w: Tensor) -> tuple[Tensor, Tensor]:
        """The covariance of the corrected image with its sum by w, and that sum's response."""
        seen = operator.forward(solve(w))
        response = operator.adjoint(weight * seen)
        left = errors(w - response)
        return left + solve(
            operator.adjoint(weight * (level * seen - operator.forward(left)))
        ), response

    names = ("variance", "response", "covariance", "ring_variance", "posterior_variance")
    found |= {name: torch.zeros_like(found["flux"]) for name in names}
    for signs in probes_for(likelihood, apertures):
        inner, outer = (apertures.painted(signs.numpy(), one, mean) for one in (regions, rings))
        (own, response), around = spread(inner), spread(outer * solve.seen)[0]
        pairs = [(own, regions), (response, regions), (around, regions)]
        pairs += [(around * solve.seen, rings), (errors(inner), regions)]
        for name, (values, groups) in zip(names, pairs, strict=True):
            found[name] += signs.to(mean.device) * apertures.sums(values, groups, 0.5)
    if apertures.timed:  # each frame has one sample, which is too few by itself
        found["posterior_variance"] = smooth_along(found["posterior_variance"], LINKED, 0)
    return found
