"""What no image can explain in very bright data, as when the PSF is only roughly right."""

import torch
from torch import Tensor

from ..likelihoods import Camera, Joint, Likelihood, Poisson

REFITS = 40
EXCESS = 4.0  # times the variance of the photons' own noise, from which a misfit counts
LEAST = 0.02  # of the light; so little may be left by too few of those steps


def refitted(data: Likelihood, x: Tensor) -> Tensor:
    """x, after accelerated steps of expectation maximisation with no prior."""
    operator, clutter, pace = data.operator, data.clutter(), torch.zeros_like(x)
    for _ in range(REFITS):
        rate = data.rate(x)
        score, information = data.linearised(rate)
        seen = operator.adjoint(information * (rate - data.offset + clutter))
        change = operator.adjoint(score) / seen.clamp_min(1e-6 * seen.max())
        pace = (0.8 * pace + change.clamp(-0.5, 1).log1p()).clamp(-0.7, 0.7)
        x = x * pace.exp()
    return x


def _share(data: Likelihood, x: Tensor) -> float:
    rate = data.rate(x)
    score, information = (one.double() for one in data.linearised(rate))
    photons = information * (rate - data.offset).square()
    excess = (photons * (score.square() / information.clamp_min(1e-100) - 1)).sum()
    share = float((excess / photons.square().sum()).clamp_min(0).sqrt())
    return share if share > LEAST and excess > EXCESS * photons.sum() else 0.0


def share_of(data: Likelihood, mean: Tensor) -> float:
    """The RMS misfit at the typical photon's pixel, as a share of its light. 0 if it is small."""
    counted = all(isinstance(part, Poisson | Camera) for part in data.parts())
    if not (counted and data.blurred and _share(data, mean)):
        return 0.0
    return _share(data, refitted(data, mean))


def as_noise(data: Likelihood, share: float) -> Likelihood:
    """The same data, with each pixel's variance raised by the square of that share of its light."""
    parts: list[Likelihood] = []
    for part in data.parts():
        counts = part.as_counts() if isinstance(part, Camera) else part
        rate = counts.rough_rate(200)
        kept = 1 / (1 + (share * (rate - counts.offset)).square() * counts.information(rate))
        parts.append(counts.with_data(counts.counts * kept, counts.trials * kept))
    return parts[0] if len(parts) == 1 else Joint(parts)
