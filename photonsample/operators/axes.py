"""Operators for data with named axes: one for each channel, another order, and a part."""

import itertools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..space import Space
from ..support.checks import Shape
from ..support.windows import Cut
from .base import Combined, Operator, Several


class Each(Several):
    """An operator for each index of the axis that is so many from the last."""

    def __init__(self, operators: Sequence[Operator], covers: int) -> None:
        super().__init__(operators)
        self.covers: int = covers

    def forward(self, x: Tensor) -> Tensor:
        pairs = zip(self.parts(), x.unbind(-self.covers), strict=True)
        return torch.stack([part.forward(own) for part, own in pairs], -self.covers)

    def adjoint(self, y: Tensor) -> Tensor:
        pairs = zip(self.parts(), y.unbind(-self.covers), strict=True)
        return torch.stack([part.adjoint(own) for part, own in pairs], -self.covers)

    def bind(self, data_shape: Shape) -> Shape:
        first = len(data_shape) - self.covers + 1
        return data_shape[:first] + self.parts()[0].bind(data_shape[first:])

    def observed(self) -> Tensor | None:
        return self.parts()[0].observed()  # they differ only in their PSFs

    def arranged(self, data: Space) -> Operator:
        return self

    def cut(self, window: Cut, data_shape: Shape) -> Operator:
        if not (own := window[len(data_shape) - self.covers :]):
            return self
        rest = own[1:], data_shape[1 - self.covers :]
        if isinstance(own[0], int):
            return self.parts()[own[0]].cut(*rest)
        chosen = itertools.chain(*(self.parts()[piece] for piece in own[0]))
        return Each([part.cut(*rest) for part in chosen], self.covers)


class Transposed(Combined):
    """An operator that was written for another order of axes."""

    def __init__(self, inner: Operator, image: Space, data: Space) -> None:
        super().__init__()
        self.inner, self.image, self.data = inner, image, data
        self.describe([inner])
        self.reach = None if inner.reach is None else max(inner.reach_along(3))
        self.covers = None if inner.covers is None else len(data.standard.shape)

    def forward(self, x: Tensor) -> Tensor:
        return self.data.standardised(self.inner.forward(self.image.restored(x)))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.image.standardised(self.inner.adjoint(self.data.restored(y)))

    def bind(self, data_shape: Shape) -> Shape:
        return data_shape[: -len(self.data.standard.shape)] + self.image.standard.shape

    def observed(self) -> Tensor | None:
        mask = self.inner.observed()
        return None if mask is None else self.data.standardised(mask.expand(self.data.shape))


class Part(Combined):
    """Some images or channels of an operator that can only act on all of them at once."""

    def __init__(self, whole: Operator, window: Cut, data_shape: Shape) -> None:
        super().__init__()
        self.whole, self.shapes = whole, (whole.bind(data_shape), data_shape)
        self.index = tuple(piece if isinstance(piece, int) else piece[0] for piece in window)
        self.describe([whole])
        self.fusable = False

    def _through(self, function: Callable[[Tensor], Tensor], x: Tensor, side: int) -> Tensor:
        shape, dropped = self.shapes[side], sum(isinstance(k, int) for k in self.index)
        chains = x.shape[: x.ndim - len(shape) + dropped]
        full, index = x.new_zeros(*chains, *shape), (*[slice(None)] * len(chains), *self.index)
        full[index] = x
        return function(full)[index]

    def forward(self, x: Tensor) -> Tensor:
        return self._through(self.whole.forward, x, 0)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._through(self.whole.adjoint, y, 1)

    def bind(self, data_shape: Shape) -> Shape:
        return tuple(torch.empty(self.shapes[0], device="meta")[self.index].shape)


def mixes(operator: Operator, data_shape: Shape, axis: int, like: Tensor) -> bool:
    """Whether light from one index of this axis reaches the data of another."""
    shape = operator.bind(data_shape)
    if shape[: axis + 1] != data_shape[: axis + 1]:
        return True
    for bit in range((shape[axis] - 1).bit_length()):  # any two indices differ in some bit
        lit = torch.arange(shape[axis], device=like.device) >> bit & 1
        for side in (lit, 1 - lit):
            image = side.view(-1, *[1] * (len(shape) - axis - 1)).expand(shape).to(like)
            light = operator.forward(image.contiguous()).abs().movedim(axis, 0).flatten(1).sum(1)
            if float((light * (1 - side)).sum()) > 1e-5 * float(light.sum()):
                return True
    return False
