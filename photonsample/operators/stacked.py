"""Several operators on one image."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..support.checks import Shape
from .base import Operator, Several


class Stacked(Several):
    """Lays the data of each operator, which has one of `shapes`, end to end in one row."""

    def __init__(self, operators: Sequence[Operator], shapes: Sequence[Shape]) -> None:
        super().__init__(operators)
        self.shapes, self.pixelwise = list(shapes), False

    def pairs(self) -> list[tuple[Operator, Shape]]:
        """Each operator, with the shape of its data."""
        return list(zip(self.parts(), self.shapes, strict=True))

    def forward(self, x: Tensor) -> Tensor:
        return self.join([one.forward(x) for one, _ in self.pairs()])

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        """The data of all the operators, in one row."""
        pairs = zip(parts, self.shapes, strict=True)
        return torch.cat([one.flatten(-len(shape)) for one, shape in pairs], -1)

    def separate(self, y: Tensor) -> list[Tensor]:
        """The data of each operator, in its own shape."""
        rows = y.split([math.prod(shape) for shape in self.shapes], -1)
        return [row.unflatten(-1, shape) for row, shape in zip(rows, self.shapes, strict=True)]

    def adjoint(self, y: Tensor) -> Tensor:
        pairs = zip(self.pairs(), self.separate(y), strict=True)
        first, *others = (one.adjoint(data) for (one, _), data in pairs)
        return sum(others, first)
