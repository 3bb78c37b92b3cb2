"""What every operator provides, with the identity and composition."""

import torch
from torch import Tensor, nn

from ..support.checks import Array, Shape, as_tensor
from ..support.windows import Window


class Operator(nn.Module):
    """A linear map A with no negative entries. Axes before the image's are a batch."""

    pixelwise = False  # each data pixel sees only the same pixel of the image
    local = True  # each data pixel sees only a small part of the image
    fusable = True  # torch.compile can trace it

    def forward(self, x: Tensor) -> Tensor:
        """A x."""
        raise NotImplementedError

    def __call__(self, x: Array) -> Tensor:
        """`forward`, for an array of any real type."""
        real = isinstance(x, Tensor) and x.is_floating_point()
        return self.forward(x if real else as_tensor(x, "image"))

    def adjoint(self, y: Tensor) -> Tensor:
        """The transpose of A, applied to y."""
        raise NotImplementedError

    def bind(self, data_shape: Shape) -> Shape:
        """Check that the operator can give data of this shape, and return the image's."""
        return data_shape

    def observed(self) -> Tensor | None:
        """Which data pixels count, if not all."""
        return None

    def frame(self, index: int) -> "Operator":
        """The operator for one frame of a stack."""
        return self

    def crop(self, window: Window) -> "Operator":
        """The operator for part of an image, whose data is the same part of the data."""
        raise ValueError(f"An operator of the kind {type(self).__name__} cannot be cut into tiles.")

    def solve(self, b: Tensor, shift: float, guess: Tensor) -> Tensor:
        """Solve (AᵀA + shift) x = b for one image. By default, improve on `guess` by CG."""
        if self.pixelwise:
            return b / (self.adjoint(self(torch.ones_like(b))) + shift)
        x = guess
        direction = residual = b - self.adjoint(self(x)) - shift * x
        tiny = torch.finfo(b.dtype).tiny
        for _ in range(4):
            mapped = self.adjoint(self(direction)) + shift * direction
            size = residual.square().sum()
            length = size / (direction * mapped).sum().clamp_min(tiny)
            x, residual = x + length * direction, residual - length * mapped
            direction = residual + residual.square().sum() / size.clamp_min(tiny) * direction
        return x

    def __matmul__(self, inner: "Operator") -> "Operator":
        if not isinstance(inner, Operator):
            return NotImplemented
        return Composition(self, inner)


class Identity(Operator):
    """The detector sees the image as it is."""

    pixelwise = True

    def forward(self, x: Tensor) -> Tensor:
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        return y

    def crop(self, window: Window) -> Operator:
        return self


class Composition(Operator):
    """`outer @ inner`: light passes through `inner` first."""

    def __init__(self, outer: Operator, inner: Operator) -> None:
        super().__init__()
        self.outer, self.inner = outer, inner
        self.pixelwise = outer.pixelwise and inner.pixelwise
        self.fusable = outer.fusable and inner.fusable

    def forward(self, x: Tensor) -> Tensor:
        return self.outer.forward(self.inner.forward(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(y))

    def bind(self, data_shape: Shape) -> Shape:
        return self.inner.bind(self.outer.bind(data_shape))

    def observed(self) -> Tensor | None:
        outer = self.outer.observed()
        inner = self.inner.observed() if self.outer.pixelwise else None
        if outer is None or inner is None:
            return inner if outer is None else outer
        return outer & inner

    def frame(self, index: int) -> Operator:
        return self.outer.frame(index) @ self.inner.frame(index)

    def crop(self, window: Window) -> Operator:
        return self.outer.crop(window) @ self.inner.crop(window)
