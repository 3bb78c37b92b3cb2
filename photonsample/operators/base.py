"""What every operator provides, and the operators that are made of others."""

import contextlib
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from ..space import Space
from ..support.checks import Array, Shape, as_tensor
from ..support.windows import Cut


class Operator(nn.Module):
    """A linear map A with no negative entries, from the image to the photon rates.

    A subclass gives `forward` and `adjoint`. They act on the last axes, and any before those are a
    batch. It may set `reach`: how many pixels light moves at most, as one number or one for each
    of the last axes. None means anywhere.
    """

    reach: int | tuple[int, ...] | None = None
    width = 0.0  # of the core of a PSF, in pixels; 0 if it is no convolution
    boundaries: frozenset[str] = frozenset()  # what its convolutions take to lie outside the image
    record: Mapping[str, object] | None = None  # how its PSF was made
    covers: int | None = None  # it does the same to each index of all but so many last axes
    pixelwise = False  # each data pixel sees only the same pixel of the image
    fusable = False  # torch.compile can trace it

    def forward(self, x: Tensor) -> Tensor:
        """A x."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(x).")

    def adjoint(self, y: Tensor) -> Tensor:
        """The transpose of A, applied to y."""
        raise NotImplementedError(
            f"{type(self).__name__} must define adjoint(y). ps.Linear can take it from autograd."
        )

    def __call__(self, x: Array) -> Tensor:
        """`forward`, for an array of any real type."""
        real = isinstance(x, Tensor) and x.is_floating_point()
        return self.forward(x if real else as_tensor(x, "image"))

    def __matmul__(self, inner: "Operator") -> "Operator":
        return Composition(self, inner) if isinstance(inner, Operator) else NotImplemented

    def __add__(self, other: "Operator") -> "Operator":
        return Sum([self, other]) if isinstance(other, Operator) else NotImplemented

    def bind(self, data_shape: Shape) -> Shape:
        """Check that the operator can give data of this shape, and return the image's."""
        return data_shape

    def observed(self) -> Tensor | None:
        """Which data pixels count, if not all."""
        return None

    def reach_along(self, axes: int) -> list[int]:
        """`reach` for each of so many last axes, and 0 where it is not known."""
        own = [self.reach] * axes if isinstance(self.reach, int) else self.reach or ()
        return [*[0] * axes, *own][-axes:]

    def arranged(self, data: Space) -> "Operator":
        """From one for data with these axes, the operator for their standard order."""
        from .axes import Transposed

        for part in data.parts():
            with contextlib.suppress(ValueError):
                image = self.bind(part.shape)
                if len(image) == len(part.shape) and not part.in_order:
                    return Transposed(self, Space(image, part.axes), part)
                if part.standard.axes == data.standard.axes[-len(part.axes) :] and part.in_order:
                    return self
        self.bind(data.shape)  # which says what is wrong
        raise ValueError(f"{type(self).__name__} needs the axes in the order {data.standard.axes}.")

    def cut(self, window: Cut, data_shape: Shape) -> "Operator":
        """The operator for part of the image, whose data is the same part of the data."""
        from .axes import Part

        if len(window) >= len(data_shape):
            raise ValueError(
                f"An operator of the kind {type(self).__name__} cannot be cut into tiles."
            )
        if self.covers is not None and len(window) <= len(data_shape) - self.covers:
            return self
        return Part(self, window, data_shape)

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


class Identity(Operator):
    """The detector sees the image as it is."""

    reach, pixelwise, fusable = (), True, True

    def forward(self, x: Tensor) -> Tensor:
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        return y

    def arranged(self, data: Space) -> Operator:
        return self

    def cut(self, window: Cut, data_shape: Shape) -> Operator:
        return self


class Combined(Operator):
    """One that is made of others. What it says of itself follows from what they say."""

    def describe(self, parts: Sequence[Operator], in_turn: bool = False) -> None:
        """Light passes through the parts side by side, unless `in_turn`."""
        reaches = zip(*(part.reach_along(3) for part in parts), strict=True)
        local = all(part.reach is not None for part in parts)
        self.reach = tuple(map(sum if in_turn else max, reaches)) if local else None
        self.width = max(part.width for part in parts)
        self.boundaries = frozenset().union(*(part.boundaries for part in parts))
        self.record = next((part.record for part in parts if part.record), None)
        self.pixelwise = all(part.pixelwise for part in parts)
        self.fusable = all(part.fusable for part in parts)


class Composition(Combined):
    """`outer @ inner`: light passes through `inner` first."""

    def __init__(self, outer: Operator, inner: Operator) -> None:
        super().__init__()
        self.outer, self.inner = outer, inner
        self.describe([outer, inner], in_turn=True)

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

    def arranged(self, data: Space) -> Operator:
        outer = self.outer.arranged(data)
        return outer @ self.inner.arranged(data.of_image(outer.bind(data.standard.shape)))

    def cut(self, window: Cut, data_shape: Shape) -> Operator:
        inner = self.inner.cut(window, self.outer.bind(data_shape))
        return self.outer.cut(window, data_shape) @ inner


class Several(Combined):
    """Operators side by side."""

    def __init__(self, operators: Sequence[Operator]) -> None:
        super().__init__()
        self.operators = nn.ModuleList(operators)
        self.describe(operators)

    def parts(self) -> list[Operator]:
        """The operators."""
        return [one for one in self.operators if isinstance(one, Operator)]


class Sum(Several):
    """`one + other`: light reaches the detector along both ways."""

    def forward(self, x: Tensor) -> Tensor:
        first, *others = (part.forward(x) for part in self.parts())
        return sum(others, first)

    def adjoint(self, y: Tensor) -> Tensor:
        first, *others = (part.adjoint(y) for part in self.parts())
        return sum(others, first)

    def bind(self, data_shape: Shape) -> Shape:
        if len(shapes := {part.bind(data_shape) for part in self.parts()}) > 1:
            raise ValueError(f"Operators that are added take images of shapes {sorted(shapes)}.")
        return shapes.pop()

    def observed(self) -> Tensor | None:
        one, other = (part.observed() for part in self.parts())
        return None if one is None or other is None else one | other

    def arranged(self, data: Space) -> Operator:
        return Sum([part.arranged(data) for part in self.parts()])

    def cut(self, window: Cut, data_shape: Shape) -> Operator:
        return Sum([part.cut(window, data_shape) for part in self.parts()])
