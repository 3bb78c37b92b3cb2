"""A detector whose pixels are not those of the image."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..support import checks
from ..support.checks import Array, Shape
from .base import Operator


class Resample(Operator):
    """Each detector pixel collects the image's light that falls within it.

    `pixel` is the size of a detector pixel, and `offset` the place of the detector's first corner
    relative to the image's, both in image pixels. Each is a number, or one for each axis.
    Detector pixels that reach past the image are masked.
    """

    def __init__(
        self,
        image_shape: Sequence[int],
        data_shape: Sequence[int],
        pixel: Array = 1.0,
        offset: Array = 0.0,
    ) -> None:
        super().__init__()
        self.image_shape = tuple(checks.integer(n, "image_shape") for n in image_shape)
        self.data_shape = tuple(checks.integer(n, "data_shape") for n in data_shape)
        self.covers = axes = len(self.image_shape)
        self.reach, self.fusable = (), True
        sizes, starts = checks.as_tensor(pixel, "pixel"), checks.as_tensor(offset, "offset")
        if len(self.data_shape) != axes or {sizes.shape, starts.shape} - {(), (axes,)}:
            raise ValueError(f"data_shape, pixel and offset must suit an image with {axes} axes.")
        inside = torch.ones((), dtype=torch.bool, device="cpu")
        for axis, (count, length) in enumerate(zip(self.data_shape, self.image_shape, strict=True)):
            size = checks.positive(float(sizes.expand(axes)[axis]), "pixel")
            start = float(checks.finite(starts, "offset").expand(axes)[axis])
            edges = start + size * torch.arange(count + 1, dtype=torch.float64, device="cpu")
            whole = (edges[:-1] > -1e-3) & (edges[1:] < length + 1e-3)
            if not whole.any():
                raise ValueError("No detector pixel lies within the image. Check the offset.")
            inside = inside[..., None] & whole
            own = torch.arange(length + 1, dtype=torch.float64, device="cpu")
            for name, pair in (("forward", (edges, own)), ("adjoint", (own, edges))):
                index, shares = _overlaps(*pair)
                self.register_buffer(f"{name}_index_{axis}", index)
                kept = whole if name == "forward" else whole[index]
                self.register_buffer(f"{name}_shares_{axis}", shares * kept)
        self.register_buffer("inside", None if inside.all() else inside)

    def _along_each_axis(self, name: str, x: Tensor) -> Tensor:
        axes = len(self.image_shape)
        for axis in range(axes):
            shares = self.get_buffer(f"{name}_shares_{axis}").to(x.dtype)
            shares = shares.view(*shares.shape, *[1] * (axes - 1 - axis))
            rows = zip(self.get_buffer(f"{name}_index_{axis}"), shares, strict=True)
            first, *others = (x.index_select(axis - axes, index) * share for index, share in rows)
            x = sum(others, first)
        return x

    def forward(self, x: Tensor) -> Tensor:
        return self._along_each_axis("forward", x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._along_each_axis("adjoint", y)

    def observed(self) -> Tensor | None:
        return self._buffers["inside"]

    def bind(self, data_shape: Shape) -> Shape:
        checks.fits(self.data_shape, "Resample's data", data_shape[-len(self.data_shape) :])
        return data_shape[: -len(self.data_shape)] + self.image_shape


def _overlaps(target: Tensor, source: Tensor) -> tuple[Tensor, Tensor]:
    """From two sets of edges: the source cells that each target cell meets, and by how much."""
    first = (torch.searchsorted(source, target[:-1] + 1e-9) - 1).clamp_min(0)
    last = torch.searchsorted(source, target[1:] - 1e-9)
    index = first + torch.arange(max(int((last - first).max()), 1), device="cpu")[:, None]
    real, index = index < len(source) - 1, index.clamp_max(len(source) - 2)
    lengths = source[index + 1].minimum(target[1:]) - source[index].maximum(target[:-1])
    return index, lengths.clamp_min(0) * real
