"""An operator made of the user's own pair of functions."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..support import checks
from ..support.checks import Shape
from .base import Operator

Function = Callable[[Tensor], Tensor]


def _each(function: Function, x: Tensor, shape: Shape) -> Tensor:
    batch = x.shape[: x.ndim - len(shape)]
    outputs = torch.stack([torch.as_tensor(function(one)) for one in x.reshape(-1, *shape)])
    return outputs.to(x).reshape(*batch, *outputs.shape[1:])


class Linear(Operator):
    """Your own `forward(image)` and `adjoint(data)`, each on one tensor with no batch axis.

    The pair is tried once on random float32 tensors on `device`, to check that they are adjoint.
    """

    fusable = local = False

    def __init__(
        self,
        forward: Function,
        adjoint: Function,
        image_shape: Sequence[int],
        device: str | torch.device = "cpu",
    ) -> None:
        super().__init__()
        self.functions = (forward, adjoint)
        self.image_shape = tuple(checks.integer(n, "image_shape") for n in image_shape)
        generator = torch.Generator().manual_seed(0)
        x = torch.rand(self.image_shape, generator=generator).to(device)
        self.data_shape = tuple(checks.non_negative(self._data(x), "forward(image)").shape)
        # Zero-mean probes: on positive ones, any two maps that keep the flux nearly agree.
        x, y = x - 0.5, torch.randn(self.data_shape, generator=generator).to(device)
        there, back = self.forward(x), self.adjoint(y)
        if tuple(back.shape) != self.image_shape:
            raise ValueError(f"adjoint gives shape {tuple(back.shape)}, not {self.image_shape}.")
        left, right = float((there * y).sum()), float((x * back).sum())
        if not abs(left - right) <= 0.01 * float(there.norm()):
            raise ValueError(
                f"adjoint is not the transpose of forward: on random x and y, <forward(x), y> is "
                f"{left:.6g} but <x, adjoint(y)> is {right:.6g}."
            )

    def _data(self, x: Tensor) -> Tensor:
        data = self.forward(x)
        return torch.where(data > -1e-5 * data.abs().max(), data.abs(), data)  # FFT round-off

    def forward(self, x: Tensor) -> Tensor:
        return _each(self.functions[0], x, self.image_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        return _each(self.functions[1], y, self.data_shape)

    def bind(self, data_shape: Shape) -> Shape:
        if data_shape != self.data_shape:
            raise ValueError(
                f"forward gives shape {self.data_shape}, but the data has shape {data_shape}."
            )
        return self.image_shape

    def frame(self, index: int) -> Operator:
        raise ValueError("A Linear operator cannot be split into frames. Reconstruct each alone.")
