"""A TV posterior's gradient, as a fixed list of calls."""

import torch
from torch import Tensor

from ..likelihoods import Likelihood, Poisson
from ..posterior import Posterior
from ..priors import TV
from ..priors.scales import SOFTENING
from . import library
from .library import Call
from .operator import Planned

Knee = tuple[float, float]  # TV's kink is rounded below knee[0] / weight + knee[1] * weight
Stretch = tuple[Tensor, float, float]  # the s, a and b for which dx/du = a + b s


def _image(posterior: Posterior, u: Tensor) -> tuple[list[Call], Tensor, Stretch]:
    scale, level = posterior.prior.scale, float(posterior.scale.level)
    if scale == "linear":
        return [], u, (u, 1.0, 0.0)
    x, log = torch.empty_like(u), scale == "log"
    factor = level / SOFTENING if log else level
    call = library.bind("image", u, x, u.numel(), log, factor)
    return [call], x, ((x, factor, 1.0) if log else (u, 0.0, 2 * factor))


def _by_rows(values: Tensor, counts: Tensor) -> tuple[Tensor, int]:
    """A number or a map as rows of the data, and the stride between them."""
    width = counts.shape[-1]
    if values.numel() == 1:
        return values.reshape(1).repeat(width), 0
    return values.expand_as(counts).contiguous(), width


def _slope(likelihood: Likelihood, signal: Tensor, out: Tensor) -> Call:
    counts, width = likelihood.counts.contiguous(), signal.shape[-1]
    assert signal.shape[1:] == counts.shape
    return library.bind(
        "slope",
        *(signal, out, len(signal), counts.numel() // width, width),
        *(type(likelihood) is Poisson, counts),
        *_by_rows(likelihood.trials, counts),
        *_by_rows(likelihood.offset, counts),
    )


class Gradient:
    """Each call reads `u` as it then is. Its result, `out`, lasts until `operator` is next used."""

    def __init__(self, posterior: Posterior, u: Tensor, knee: Knee) -> None:
        prior, self.u = posterior.prior, u
        assert isinstance(prior, TV)
        self.operator = Planned(posterior.likelihood.operator, u)
        image, x, stretch = _image(posterior, u)
        forward, signal = self.operator.plan(x, adjoint=False)
        slopes = signal if forward else self.operator.spare(x.shape)
        backward, self.out = self.operator.plan(slopes, adjoint=True)
        depth, height, width = (1, 1, *u.shape[1:])[-3:]
        self._virials = u.new_empty(u.numel() // width)
        self._add_tv = library.bind(
            "add_tv",
            *(u, self.out, len(u), depth, height, width, *stretch),
            *(prior.weight, u.new_tensor(knee), u.new_tensor([0, 0, *prior.factors][-3:])),
            self._virials,
            *library.scratch(u, ((height if depth > 1 else 1) + 3) * width + 1),
        )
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
