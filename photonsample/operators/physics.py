"""deepinv's linear physics as an operator. Nothing here imports deepinv."""

import contextlib
import copy
from typing import Any

import torch
from torch import Tensor

from ..space import Space
from .base import Identity, Operator
from .custom import agree, random, transposed, verify
from .diagonal import Exposure, Mask


def is_physics(value: object) -> bool:
    """Whether it has the methods of deepinv's `LinearPhysics`."""
    return all(callable(getattr(value, name, None)) for name in ("A", "A_adjoint"))


class Physics(Operator):
    """It gets (batch, channels, *image), whether or not the data has those first two axes."""

    def __init__(self, physics: Any) -> None:
        super().__init__()
        self.held = {None: physics}  # and its copies, by device and type
        self.register_buffer("like", torch.zeros((), dtype=torch.float32, device="cpu"))

    def _on(self, x: Tensor) -> Any:
        physics, key = self.held[None], (x.device, x.dtype)
        tensors = (
            (*physics.parameters(), *physics.buffers())
            if isinstance(physics, torch.nn.Module)
            else ()
        )
        if all(t.device == x.device for t in tensors):
            return physics
        if key not in self.held:
            self.held[key] = copy.deepcopy(physics).to(x.device)  # type: ignore[index]
        return self.held[key]  # type: ignore[index]

    def forward(self, x: Tensor) -> Tensor:
        """For `simulate`, which has no data to be arranged for."""
        whole = x.float().view(*[1] * (4 - x.ndim), *x.shape)
        data: Tensor = self._on(whole).A(whole)
        return data.view(data.shape[whole.ndim - x.ndim :]).to(x)

    def arranged(self, data: Space) -> Operator:
        standard, device = data.standard, self.get_buffer("like").device
        count, rest = standard.size("b") or 1, standard.shape[standard.lead :]
        y = random((count, standard.size("c") or 1, *rest), device)
        try:
            x = random(tuple(self._on(y).A_adjoint(y).shape), device)
            signal = self._on(x).A(x)
        except Exception as error:  # a physics has no one type of error
            raise ValueError(
                f"The physics failed on data of shape {tuple(y.shape)}, as (batch, channels, "
                f"*image): {error}"
            ) from error
        if not isinstance(signal, Tensor) or signal.shape != y.shape or signal.is_complex():
            raise ValueError(f"The physics does not give real data of shape {tuple(y.shape)}.")
        if x.shape[1] > 1 and "c" not in standard.axes:
            raise ValueError(
                'The physics has several channels. Name the axes, such as axes="bcyx".'
            )
        flat = self._on(x).A(torch.ones_like(x))
        if x.shape == y.shape and agree(flat * x, signal):
            factor = flat.reshape(standard.shape)
            scaled = Identity() if bool(((factor == 1) | (factor == 0)).all()) else Exposure(factor)
            return scaled if bool(factor.all()) else Mask(factor != 0) @ scaled
        alike = False
        with contextlib.suppress(Exception):
            alike = agree(self._on(x).A(x[-1:]), signal[-1:]) and agree(
                self._on(x).A(x[:1]), signal[:1]
            )
        return _Batched(self, x, y, standard, alike)


class _Batched(Operator):
    """If it treats all images `alike`, any number of them make a batch. If not, only all do."""

    def __init__(self, physics: Physics, x: Tensor, y: Tensor, data: Space, alike: bool) -> None:
        super().__init__()
        self.on, self.exact = physics._on, True
        self.whole = [(-1, *one.shape[1:]) if alike else tuple(one.shape) for one in (x, y)]
        kept = [
            k for k in range(x.ndim) if k > 1 or "bc"[k] in data.axes[alike and "b" in data.axes :]
        ]
        self.shapes = [tuple(one.shape[k] for k in kept) for one in (x, y)]
        self.covers, self.alike = len(kept), alike
        image = x[:1].reshape(self.shapes[0]) if alike else x.reshape(self.shapes[0])
        try:
            verify(self, image, signed=True)
        except ValueError:  # such as a back-projection that is only near the transpose
            self.exact = False
            verify(self, image, signed=True)

    def _through(self, side: int, values: Tensor) -> Tensor:
        batch = values.shape[: values.ndim - len(self.shapes[side])]
        given = values.float().reshape(1 if self.alike else -1, *self.whole[side])
        physics = self.on(given)

        def call(one: Tensor) -> Tensor:
            if side and not self.exact:
                return transposed(physics.A, (len(one), *self.whole[0][1:]), one)
            return torch.as_tensor(
                (physics.A_adjoint if side else physics.A)(one), device=one.device
            )

        outputs = torch.stack([call(one) for one in given])
        return outputs.reshape(*batch, *self.shapes[1 - side]).to(values)

    def forward(self, x: Tensor) -> Tensor:
        return self._through(0, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._through(1, y)

    def bind(self, data_shape: tuple[int, ...]) -> tuple[int, ...]:
        return data_shape[: -len(self.shapes[1])] + self.shapes[0]
