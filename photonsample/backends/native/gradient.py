"""A TV posterior's gradient, as a fixed list of calls."""

import torch
from torch import Tensor

from ...likelihoods import Binomial, Geometric, Likelihood, Poisson
from ...posterior import Posterior
from ...priors.scales import SOFTENING
from ...priors.smooth import BENDING, SmoothTV
from ...priors.variation import Variation
from . import library
from .library import Call
from .operator import Planned

Knee = tuple[float, float]  # TV's kink is rounded below knee[0] / weight + knee[1] * weight
Stretch = tuple[Tensor, float, float, float]  # s, a, b and c, with dx/du = a + b s + c s³


def _image(posterior: Posterior, u: Tensor) -> tuple[list[Call], Tensor, Stretch]:
    scale, level = posterior.prior.scale, float(posterior.scale.level)
    if scale == "linear":
        return [], u, (u, 1.0, 0.0, 0.0)
    x, power = torch.empty_like(u), {"sqrt": 2, "fourth-root": 4, "log": 0}[scale]
    factor = level if power else level / SOFTENING
    stretches = {
        2: (u, 0.0, 2 * factor, 0.0),
        4: (u, 0.0, 0.0, 4 * factor),
        0: (x, factor, 1.0, 0.0),
    }
    return [library.bind("image", u, x, u.numel(), power, factor)], x, stretches[power]


def _by_rows(values: Tensor, counts: Tensor) -> tuple[Tensor, int]:
    """A number or a map as rows of the data, and the stride between them."""
    width = counts.shape[-1]
    if values.numel() == 1:
        return values.reshape(1).repeat(width), 0
    return values.expand_as(counts).contiguous(), width


def _slope(likelihood: Likelihood, signal: Tensor, out: Tensor) -> Call:
    if type(likelihood) not in (Poisson, Binomial, Geometric) or likelihood.full is not None:
        return lambda: out.copy_(
            likelihood.slope(
                signal.clamp_min(0).add_(likelihood.offset).clamp_min_(likelihood.least)
            )
        )
    counts, width = likelihood.counts.contiguous(), signal.shape[-1]
    assert signal.shape[1:] == counts.shape
    return library.bind(
        "slope",
        *(signal, out, len(signal), counts.numel() // width, width),
        *(type(likelihood) is Poisson, counts),
        *_by_rows(likelihood.trials, counts),
        *_by_rows(likelihood.offset, counts),
        likelihood.least,
    )


def _variation(
    prior: Variation, u: Tensor, out: Tensor, stretch: Stretch, knee: Knee, virials: Tensor
) -> Call:
    """The call that applies the chain rule to `out`, and adds the prior's gradient."""
    depth, height, width = (1, 1, *u.shape[1:])[-3:]
    shared: list[Tensor | float] = [out, len(u), depth, height, width, *stretch, prior.weight]
    factors = u.new_tensor([0, 0, *prior.factors][-3:])
    if isinstance(prior, SmoothTV):
        maps = [torch.empty_like(u) for _ in range(3)]
        own: tuple[Tensor | float, ...] = (knee[0], BENDING, factors.square(), virials, *maps)
        return library.bind("add_smooth_tv", u, *shared, *own, *library.scratch(u, width))
    scratch = library.scratch(u, ((height if depth > 1 else 1) + 3) * width + 1)
    return library.bind("add_tv", u, *shared, u.new_tensor(knee), factors, virials, *scratch)


class Gradient:
    """Each call reads `u` as it then is. Its result, `out`, lasts until `operator` is next used."""

    def __init__(self, posterior: Posterior, u: Tensor, knee: Knee) -> None:
        prior, self.u = posterior.prior, u
        assert isinstance(prior, Variation)
        self.operator = Planned(posterior.likelihood.operator, u)
        image, x, stretch = _image(posterior, u)
        forward, signal = self.operator.plan(x, adjoint=False)
        slopes = signal if forward else self.operator.spare(x.shape)
        backward, self.out = self.operator.plan(slopes, adjoint=True)
        self._virials = u.new_empty(u.numel() // u.shape[-1])
        self._add_tv = _variation(prior, u, self.out, stretch, knee, self._virials)
        slope = _slope(posterior.likelihood, signal, slopes)
        self._calls = [*image, *forward, slope, *backward, self._add_tv]

    def __call__(self) -> Tensor:
        for call in self._calls:
            call()
        return self.out

    def at(self, u: Tensor) -> Tensor:
        """The gradient at any u, as a new tensor. This overwrites `self.u`."""
        self.u.copy_(u)
        return self().clone()

    def virial(self) -> Tensor:
        """`Prior.virial`, at `u`."""
        self._add_tv()
        return self._virials.sum() / self.u.numel()
