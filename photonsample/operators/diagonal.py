"""Operators that multiply each pixel by a number."""

import torch
from torch import Tensor

from ..space import Space
from ..support import checks
from ..support.checks import Array, Shape
from ..support.copies import clone
from ..support.windows import Cut, part_of
from .base import Operator


class _Diagonal(Operator):
    reach, pixelwise, fusable = (), True, True
    factor: Tensor

    def __init__(self, factor: Tensor, name: str) -> None:
        super().__init__()
        if not factor.any():
            raise ValueError(f"The {name} is zero everywhere, so nothing is observed.")
        self.name = name
        self.register_buffer("factor", factor)

    def forward(self, x: Tensor) -> Tensor:
        return x * self.factor.to(x.dtype)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.forward(y)

    def arranged(self, data: Space) -> Operator:
        twin = clone(self)
        twin.factor = data.map(self.factor, f"The {self.name}").to(self.factor)
        return twin

    def cut(self, window: Cut, data_shape: Shape) -> Operator:
        twin = clone(self)
        twin.factor = part_of(self.factor, window, len(data_shape), torch.cat)
        return twin


class Mask(_Diagonal):
    """Keeps the pixels where `observed` is true. Data at the others is ignored."""

    def __init__(self, observed: Array) -> None:
        values = checks.as_tensor(observed, "observed")
        other = (values != 0) & (values != 1)
        if other.any():
            raise ValueError(
                f"A mask holds only true and false, or 1 and 0, not {float(values[other][0]):g}. "
                "Give a sensitivity as an exposure."
            )
        super().__init__(values, "mask")

    def observed(self) -> Tensor:
        return self.factor != 0


class Exposure(_Diagonal):
    """Multiplies by each pixel's sensitivity. The image is then in photons per unit of `map`."""

    def __init__(self, map: Array) -> None:
        values = checks.non_negative(checks.as_tensor(map, "exposure"), "exposure")
        super().__init__(values, "exposure")
