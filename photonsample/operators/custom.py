"""Operators that are made of the user's own code."""

import contextlib
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from ..space import Space
from ..support import checks, modes
from ..support.checks import Shape
from .axes import Transposed
from .base import Operator

Function = Callable[[Tensor], Tensor]


def random(shape: Shape, device: torch.device | str, seed: int = 0) -> Tensor:
    """Uniform numbers from 0 to 1 to try an operator on, the same on any device."""
    values = torch.empty(shape, dtype=torch.float32, device="cpu")
    return values.uniform_(generator=torch.Generator("cpu").manual_seed(seed)).to(device)


def agree(one: Tensor, other: Tensor) -> bool:
    """To round-off."""
    return one.shape == other.shape and bool((one - other).norm() <= 1e-4 * other.norm())


def transposed(forward: Function, shape: Shape, y: Tensor) -> Tensor:
    """The adjoint from autograd."""
    with modes.differentiating():
        x = torch.ones(shape, dtype=y.dtype, device=y.device, requires_grad=True)
        if not (data := forward(x)).requires_grad:
            raise ValueError("Autograd cannot follow forward, so give its adjoint too.")
        return torch.autograd.grad(data, x, y.to(data), create_graph=y.requires_grad)[0]


def verify(operator: Operator, x: Tensor, signed: bool = False) -> Shape:
    """Refuse negative rates for this image, or a wrong adjoint. Returns the data's shape.

    If `signed`, small negative lobes are allowed, such as those of bicubic interpolation.
    """
    data = operator.forward(x + signed)
    checks.non_negative(data.where(data < -1e-5 * data.abs().max(), data.abs()), "forward(image)")
    # Zero-mean probes: on positive ones, any two maps that keep the flux nearly agree.
    x, y = x - 0.5, 3.5 * (random(tuple(data.shape), x.device, 1) - 0.5)
    there, back = operator.forward(x), operator.adjoint(y)
    if back.shape != x.shape:
        raise ValueError(f"adjoint gives shape {tuple(back.shape)}, not {tuple(x.shape)}.")
    left, right = float((there * y).sum()), float((x * back).sum())
    if not abs(left - right) <= 0.01 * float(there.norm()):
        raise ValueError(
            f"adjoint is not the transpose of forward: on random x and y, <forward(x), y> is "
            f"{left:.6g} but <x, adjoint(y)> is {right:.6g}."
        )
    return tuple(data.shape)


class Linear(Operator):
    """Your own `forward(image)` and `adjoint(data)`, each on one tensor with no batch axis.

    With `adjoint=None` it comes from autograd. The pair is tried on random tensors, to check that
    they are adjoint. They are on `device`, by default the first of the CPU and the GPU that works.
    """

    def __init__(
        self,
        forward: Function,
        adjoint: Function | None,
        image_shape: Sequence[int],
        device: str | torch.device | None = None,
    ) -> None:
        super().__init__()
        self.image_shape = tuple(checks.integer(n, "image_shape") for n in image_shape)
        self.functions = forward, adjoint or partial(transposed, forward, self.image_shape)
        with modes.plain():
            x = self._try(forward, [device] if device else ["cpu", checks.local_device()])
            # Code that is written for images may clip negative values, which our updates have.
            self.signed = [True, True]
            self.data_shape = tuple((data := self.forward(x)).shape)
            self.signed = [
                agree(self.forward(-x), -data),
                agree(self.adjoint(-data), -self.adjoint(data)),
            ]
            verify(self, x)
        self.covers = len(self.data_shape)

    def _try(self, forward: Function, devices: list[str | torch.device]) -> Tensor:
        """Find the device and the types that it takes, and return an image."""
        self.dtypes, errors = list[torch.dtype](), []
        for device in devices:
            x = random(self.image_shape, device)
            for dtype in (torch.float32, torch.float64):
                try:
                    forward(x.to(dtype, copy=True))
                    self.dtypes.append(dtype)
                except (RuntimeError, TypeError) as error:
                    errors.append(error)
            if self.dtypes:
                self.device = None if x.is_cpu else x.device
                return x
        raise ValueError(f"forward failed on shape {self.image_shape}: {errors[0]}") from errors[0]

    def _each(self, side: int, x: Tensor, shape: Shape) -> Tensor:
        function, batch = self.functions[side], x.shape[: x.ndim - len(shape)]
        given = x.reshape(-1, *shape).to(
            self.device or x.device, x.dtype if x.dtype in self.dtypes else self.dtypes[0]
        )

        def call(one: Tensor) -> Tensor:
            with contextlib.nullcontext() if x.requires_grad else modes.differentiating():
                value = function(one)
            value = value if isinstance(value, Tensor) else checks.as_tensor(value, "its output")
            return value if x.requires_grad else value.detach()

        outputs = torch.stack(
            [call(v) if self.signed[side] else call(v.relu()) - call((-v).relu()) for v in given]
        )
        return outputs.to(x).reshape(*batch, *outputs.shape[1:])

    def forward(self, x: Tensor) -> Tensor:
        return self._each(0, x, self.image_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._each(1, y, self.data_shape)

    def bind(self, data_shape: Shape) -> Shape:
        if data_shape[-len(self.data_shape) :] != self.data_shape:
            raise ValueError(
                f"forward gives shape {self.data_shape}, but the data has shape {data_shape}."
            )
        return data_shape[: -len(self.data_shape)] + self.image_shape


class Own(Operator):
    """A user's subclass of `Operator`, with what can be found out about it by trying it."""

    def __init__(self, inner: Operator) -> None:
        super().__init__()
        self.inner = inner
        self.shapes: tuple[Shape, Shape] = (), ()
        for name in ("reach", "pixelwise", "fusable"):
            setattr(self, name, getattr(inner, name))
        self.register_buffer("like", torch.zeros((), dtype=torch.float32, device="cpu"))

    def forward(self, x: Tensor) -> Tensor:
        return self.inner.forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(y)

    def observed(self) -> Tensor | None:
        return self.inner.observed()

    def bind(self, data_shape: Shape) -> Shape:
        data, image = self.shapes
        return data_shape[: len(data_shape) - len(data)] + image

    def arranged(self, data: Space) -> Operator:
        device, errors = self.get_buffer("like").device, []
        whole = random(data.standard.shape, device)
        for part in dict.fromkeys(data.parts()):
            try:
                x = random(tuple(self.inner.adjoint(random(part.shape, device)).shape), device)
                found = verify(self.inner, x), tuple(x.shape)
                pair = self.inner.forward(torch.stack([x, 2 * x]))
                if found[0] != part.shape or not agree(pair[1], 2 * self.inner.forward(x)):
                    raise ValueError(f"it must give data of shape {part.shape} for each of a batch")
            except (RuntimeError, IndexError, ValueError) as error:
                errors.append(error)
                continue
            self.shapes = found
            if len(x.shape) == len(part.shape) and not part.in_order:
                return Transposed(self, Space(found[1], part.axes), part)
            # It may still treat channels in different ways, if it broadcasts a map over them.
            first = (0,) * (whole.ndim - len(part.shape))
            with contextlib.suppress(RuntimeError, IndexError):
                alike = agree(self.adjoint(whole)[first], self.adjoint(whole[first]))
                self.covers = len(part.shape) if alike else None
            return self
        raise ValueError(
            f"The operator {type(self.inner).__name__} failed: {errors[-1]}"
        ) from errors[-1]
