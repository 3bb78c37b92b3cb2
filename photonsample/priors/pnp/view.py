"""How the denoiser should see the image: at what binning, range and noise level."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...likelihoods import Likelihood
from ..scales import Scale

NOISE_SHARE = 0.5  # the default noise level, as a share of the data's own noise at one pixel
MOST_NOISE = 0.2  # and at most this share of the mean level, or it would crowd the wall at zero
BINNED = 0.7  # with binning, which brings noise of its own, MOST_NOISE falls by this factor


@dataclass(frozen=True)
class View:
    """`unit` is the u that the denoiser sees as 1, and `sigma` the noise in those units.

    `precision` is the data's, per pixel, for a change of the whole image.
    """

    binning: int
    unit: float
    sigma: float
    precision: float


def choose_view(
    likelihood: Likelihood,
    scale: Scale,
    rough: Tensor,
    takes_sigma: bool,
    *,
    sigma: float | None,
    peak: float | None,
    binning: int | None,
) -> View:
    """Fill in whatever the user left as None."""
    signs = (
        2
        * torch.randint(
            2, rough.shape, generator=torch.Generator("cpu").manual_seed(0), device="cpu"
        )
        - 1
    )
    fine, broad = (_information(likelihood, scale, x.to(rough)) for x in (signs, signs**2))
    # A network's errors count as 1/σ², so σ must not be far below the data's noise. In dim
    # light the wall forbids that, and binning brings the data's noise down instead.
    most = MOST_NOISE * _at(scale, likelihood.level)
    wanted = NOISE_SHARE * (fine * broad**3) ** -0.125 / most
    fixed = sigma or not takes_sigma
    binning = binning or (1 if fixed else min(4, max(1, math.ceil(wanted - 0.3))))
    noise = min(NOISE_SHARE / fine**0.5 / binning, most * (1 if binning == 1 else BINNED))
    noise *= 1 if takes_sigma else 1.6  # a fixed filter smooths less, the larger σ is taken to be
    unit = _at(scale, peak or float(rough.max())) + (0 if peak else 2 * noise)
    return View(binning, unit, sigma or noise / unit, broad)


def _at(scale: Scale, intensity: float) -> float:
    return float(scale.variable(scale.level.new_tensor(intensity)))


def _information(likelihood: Likelihood, scale: Scale, direction: Tensor) -> float:
    """The data's precision per pixel, for a change of a flat image's u along `direction`."""
    flat = torch.full_like(direction, likelihood.level)
    change = likelihood.operator(scale.chain(direction, scale.variable(flat), flat))
    total = (likelihood.bend(likelihood.rate(flat)) * change.square()).sum()
    return max(float(total) / flat.numel(), 1e-12)
