"""A detector with coarser pixels than the image."""

from collections.abc import Sequence

from torch import Tensor

from ..support import checks
from ..support.checks import Shape
from .base import Operator


class Bin(Operator):
    """Adds up blocks of pixels. `factor` is one size for rows and columns, or one per axis."""

    def __init__(self, factor: int | Sequence[int]) -> None:
        super().__init__()
        factors = factor if isinstance(factor, Sequence) else (factor, factor)
        self.factors = tuple(checks.integer(f, "factor") for f in factors)
        self.reach, self.covers, self.fusable = (), len(self.factors), True

    def forward(self, x: Tensor) -> Tensor:
        for axis, factor in enumerate(self.factors, -len(self.factors)):
            if x.shape[axis] % factor:
                raise ValueError(f"An axis of {x.shape[axis]} pixels has no bins of {factor}.")
            x = x.unflatten(axis, (-1, factor)).sum(axis)
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        for axis, factor in enumerate(self.factors, -len(self.factors)):
            y = y.repeat_interleave(factor, axis)
        return y

    def bind(self, data_shape: Shape) -> Shape:
        spare = len(data_shape) - len(self.factors)
        if spare < 0:
            raise ValueError(
                f"Bin has factors {self.factors}, but the data has shape {data_shape}."
            )
        return tuple(n * f for n, f in zip(data_shape, (1,) * spare + self.factors, strict=True))
