"""The residual U-Net that the shipped networks share, for images and for volumes."""

import itertools

import torch
from torch import Tensor, nn
from torch.nn import functional

CONVOLUTIONS: dict[int, type[nn.Conv2d | nn.Conv3d]] = {2: nn.Conv2d, 3: nn.Conv3d}
WIDTHS = {2: (48, 64, 96, 128), 3: (32, 48, 64)}  # of the learned prior, by number of axes
ORDERS = {2: torch.channels_last, 3: torch.channels_last_3d}


def even(x: Tensor) -> Tensor:
    """Repeat the last pixel of each odd axis of (batch, channel, *image)."""
    pads = [side for size in reversed(x.shape[2:]) for side in (0, size % 2)]
    return functional.pad(x, pads, mode="replicate") if any(pads) else x


def cropped(x: Tensor, like: Tensor) -> Tensor:
    """Undo `even`."""
    for axis in range(2, like.ndim):
        x = x.narrow(axis, 0, like.shape[axis])
    return x


def fold(x: Tensor) -> Tensor:
    """Halve each axis, and move the pixels of each block into the channels."""
    if x.ndim == 4:
        # Two plain copies, with the channels last, are quicker than pixel_unshuffle and one.
        blocks = x.unflatten(3, (-1, 2)).unflatten(2, (-1, 2)).permute(1, 3, 5, 0, 2, 4)
        pixels = blocks.reshape(4 * x.shape[1], -1).T.contiguous()
        return pixels.view(*blocks.shape[3:], -1).movedim(-1, 1)
    batch, channels, depth, height, width = x.shape
    x = x.reshape(batch, channels, depth // 2, 2, height // 2, 2, width // 2, 2)
    return x.permute(0, 2, 4, 6, 1, 3, 5, 7).flatten(4).movedim(-1, 1)


class Unfold(nn.Module):
    """The inverse of `fold`."""

    def forward(self, x: Tensor) -> Tensor:
        if x.ndim == 4 and x.is_contiguous() and not x.requires_grad:  # four copies are quicker
            blocks = x.unflatten(1, (-1, 2, 2))
            out = x.new_empty(*blocks.shape[:2], x.shape[2], 2, x.shape[3], 2)
            for row, column in itertools.product((0, 1), repeat=2):
                out[:, :, :, row, :, column] = blocks[:, :, row, column]
            return out.flatten(4).flatten(2, 3)
        if x.ndim == 4:
            return functional.pixel_shuffle(x, 2)
        batch, _, depth, height, width = x.shape
        x = x.unflatten(1, (-1, 2, 2, 2)).permute(0, 5, 2, 6, 3, 7, 4, 1)
        return x.reshape(batch, 2 * depth, 2 * height, 2 * width, -1).movedim(-1, 1)


class _Block(nn.Module):
    def __init__(self, width: int, axes: int) -> None:
        super().__init__()
        self.first = CONVOLUTIONS[axes](width, width, 3, padding=1)
        self.second = CONVOLUTIONS[axes](width, width, 3, padding=1, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        return self.second(self.first(x).relu_()).add_(x)


class Level(nn.Module):
    """One resolution, with all the coarser ones inside it. It takes any size.

    Each level has two blocks, but the coarsest has only one unless it is `deep`.
    """

    def __init__(self, width: int, *coarser: int, axes: int = 2, deep: bool = False) -> None:
        super().__init__()
        self.before = _Block(width, axes)
        self.inner = None
        if coarser:
            self.inner = nn.Sequential(
                CONVOLUTIONS[axes](width, coarser[0], 2, stride=2, bias=False),
                Level(*coarser, axes=axes, deep=deep),
                CONVOLUTIONS[axes](coarser[0], 2**axes * width, 1, bias=False),
                Unfold(),
            )
        self.after = _Block(width, axes) if coarser or deep else nn.Identity()

    def forward(self, x: Tensor) -> Tensor:
        x = self.before(x)
        return self.after(x if self.inner is None else x + cropped(self.inner(even(x)), x))
