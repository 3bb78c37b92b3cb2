"""An operator as a fixed list of calls, on buffers that are allocated once."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...operators import Blur, Exposure, Identity, Mask, Operator
from ...operators.base import Composition
from . import blur, library
from .fourier import Convolution
from .library import Call


class Stage(NamedTuple):
    """`bind(x, out, adjoint)` gives the call that applies it. Shapes include the chains."""

    bind: Callable[[Tensor, Tensor, bool], Call]
    before: torch.Size
    after: torch.Size


def _multiplying(factor: Tensor, x: Tensor, out: Tensor, adjoint: bool) -> Call:
    return functools.partial(torch.mul, x, factor, out=out)


def _through_torch(operator: Operator, x: Tensor, out: Tensor, adjoint: bool) -> Call:
    return lambda: out.copy_(operator.adjoint(x) if adjoint else operator.forward(x))


def _stages(operator: Operator, like: Tensor, direct: bool) -> list[Stage]:
    """What light passes through, in order."""
    if type(operator) is Identity:
        return []
    if type(operator) is Composition:
        inner = _stages(operator.inner, like, direct)
        return inner + _stages(
            operator.outer, like.new_empty(inner[-1].after) if inner else like, direct
        )
    if type(operator) is Mask or type(operator) is Exposure:
        return [Stage(functools.partial(_multiplying, operator.factor), like.shape, like.shape)]
    if type(operator) is Blur and (passes := blur.passes(operator, 0 if direct else like.numel())):
        return [Stage(one.bind, like.shape, like.shape) for one in passes]
    if type(operator) is Blur and Convolution.suits(operator, like):
        return [Stage(Convolution(operator, like).bind, like.shape, like.shape)]
    after = operator(torch.zeros_like(like)).shape
    return [Stage(functools.partial(_through_torch, operator), like.shape, after)]


class Planned(Operator):
    """`operator`, for images shaped like `like` and no others. If `direct`, it takes no FFT."""

    def __init__(self, operator: Operator, like: Tensor, direct: bool = False) -> None:
        super().__init__()
        self.stages, self.like = _stages(operator, like, direct), like
        self.spares: list[Tensor] = []
        self.plans: dict[bool, tuple[Tensor, list[Call], Tensor]] = {}

    def spare(self, shape: torch.Size, busy: Tensor | None = None) -> Tensor:
        """A buffer other than `busy`. Any call of any plan may overwrite it."""
        for spare in self.spares:
            if spare.shape == shape and spare is not busy:
                return spare
        self.spares.append(self.like.new_empty(shape))
        return self.spares[-1]

    def plan(self, x: Tensor, adjoint: bool) -> tuple[list[Call], Tensor]:
        """The calls that apply the operator or its transpose to x, and where they leave that."""
        calls = []
        for stage in reversed(self.stages) if adjoint else self.stages:
            out = self.spare(stage.before if adjoint else stage.after, x)
            calls.append(stage.bind(x, out, adjoint))
            x = out
        return calls, x

    def _once(self, x: Tensor, adjoint: bool) -> Tensor:
        if not self.stages:
            return x
        if adjoint not in self.plans:
            source = self.spare(self.stages[-1].after if adjoint else self.like.shape)
            self.plans[adjoint] = (source, *self.plan(source, adjoint))
        source, calls, out = self.plans[adjoint]
        source.copy_(x)
        library.in_turn(calls)
        return out.clone()

    def forward(self, x: Tensor) -> Tensor:
        return self._once(x, adjoint=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._once(y, adjoint=True)
