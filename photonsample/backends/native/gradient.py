"""A TV posterior's gradient, as a fixed list of calls."""

import functools

import torch
from torch import Tensor

from ...likelihoods import Camera, Likelihood, Poisson
from ...likelihoods.saturation import Ceiling
from ...operators import Operator
from ...operators.stacked import Stacked
from ...posterior import Posterior
from ...priors.scales import SOFTENING
from ...priors.smooth import SmoothTV
from ...priors.variation import Variation
from . import library
from .kernels import likelihood as data_kernels
from .kernels import variation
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
    call = library.bind(data_kernels.image, u.numel(), u, x, factor, power=power)
    return [call], x, stretches[power]


def _slopes(data: Likelihood, signal: Tensor, out: Tensor) -> list[Call]:
    assert signal.shape[1:] == data.counts.shape
    model, arrays = "poisson" if isinstance(data, Poisson) else "detections", [data.counts]
    if isinstance(data, Camera):
        model, arrays = "camera", [array for pair in data.poles() for array in pair]
    maps = [x.expand_as(data.counts) if x.ndim else x for x in (data.trials, data.offset)]
    shared = [*(x.contiguous() for x in maps), float(data.least), *(x.contiguous() for x in arrays)]
    options = {"model": model, "maps": tuple(bool(x.ndim) for x in maps)}
    calls = [
        library.bind(data_kernels.slope, one.numel(), one, own, *shared, **options)  # type: ignore[arg-type]
        for one, own in zip(signal, out, strict=True)
    ]
    if data.ceiling is None:
        return calls
    return [functools.partial(_with_ceiling, data, data.ceiling, signal, out, calls)]


def _with_ceiling(
    data: Likelihood, ceiling: Ceiling, signal: Tensor, out: Tensor, calls: list[Call]
) -> None:
    """The saturated pixels are few, and are left to PyTorch."""
    offset = data.offset.expand_as(data.counts).take(ceiling.places)
    rate = signal.flatten(1)[:, ceiling.places].clamp_min_(0).add_(offset).clamp_min_(data.least)
    library.in_turn(calls)
    out.flatten(1)[:, ceiling.places] = ceiling.slope(rate, rate)


def _variation(
    prior: Variation, u: Tensor, out: Tensor, stretch: Stretch, knee: Knee, virials: Tensor
) -> tuple[list[Call], list[Call]]:
    """The calls up to the virial; and those that apply the chain rule to `out` and add the rest."""
    pull, grid = (
        torch.empty_like(u),
        (torch.tensor(u.shape[1:], device="cpu"), u.new_tensor(prior.factors).square()),
    )

    def bind(
        kernel: library.Kernel, source: Tensor, *others: Tensor | float, **options: int
    ) -> Call:
        return library.bind(
            kernel, len(virials), source, *grid, *others, axes=u.ndim - 1, **options
        )

    if not isinstance(prior, SmoothTV):
        first = bind(variation.tv_pull, u, prior.weight, u.new_tensor(knee), pull, virials)
        return [first], [bind(variation.gather, u, pull, pull, out, *stretch, bent=False)]
    bend, inverse, room = torch.empty_like(u), torch.empty_like(u), u.shape[-1]
    return [
        bind(variation.roughness, u, prior.weight, pull, bend),
        bind(variation.pool, pull, inverse, virials, u.new_tensor(knee), room=room, inverse=True),
    ], [
        bind(variation.pool, inverse, pull, bend, prior.weight, room=room, inverse=False),
        bind(variation.gather, u, pull, bend, out, *stretch, bent=True),
    ]


def planned(likelihood: Likelihood, like: Tensor) -> tuple[Operator, list[Planned]]:
    """What stands in for the likelihood's operator, and for that of each observation."""
    plans = [Planned(part.operator, like) for part in likelihood.parts()]
    if isinstance(likelihood.operator, Stacked):
        return Stacked(plans, likelihood.operator.shapes), plans
    return plans[0], plans


class Gradient:
    """Each call reads `u` as it then is. Its result, `out`, lasts until `operator` is next used."""

    def __init__(
        self, posterior: Posterior, u: Tensor, knee: Knee, virials: Tensor | None = None
    ) -> None:
        prior, self.u = posterior.prior, u
        assert isinstance(prior, Variation)
        self.operator, plans = planned(posterior.likelihood, u)
        self.calls, x, stretch = _image(posterior, u)
        outs = []
        for part, plan in zip(posterior.likelihood.parts(), plans, strict=True):
            forward, signal = plan.plan(x, adjoint=False)
            slopes = signal if forward else plan.spare(x.shape)
            backward, out = plan.plan(slopes, adjoint=True)
            self.calls += [*forward, *_slopes(part, signal, slopes), *backward]
            outs.append(out)
        self.out = outs[0]
        self.virials = u.new_empty(u.numel() // u.shape[-1]) if virials is None else virials
        self.measures, rest = _variation(prior, u, self.out, stretch, knee, self.virials)
        self.calls += [functools.partial(self.out.add_, other) for other in outs[1:]]
        self.calls += self.measures + rest

    def __call__(self) -> Tensor:
        library.in_turn(self.calls)
        return self.out

    def at(self, u: Tensor) -> Tensor:
        """The gradient at any u, as a new tensor. This overwrites `self.u`."""
        self.u.copy_(u)
        return self().clone()
