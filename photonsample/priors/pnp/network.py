"""The shipped denoiser: its architecture and how to load its weights."""

from os import PathLike

import torch
from torch import Tensor, nn
from torch.nn import functional

from ...numerics.unet import Level
from ...operators.boundary import extend
from .. import weights

WIDTHS = (32, 64, 96, 96)
STRIDE = 2 ** len(WIDTHS)


def _detail(x: Tensor) -> Tensor:
    """Subtract a local mean about 40 pixels wide. The result sums to zero."""
    coarse = functional.avg_pool2d(x, STRIDE)
    for _ in range(2):
        coarse = functional.pad(coarse, (1, 1, 1, 1), mode="replicate")
        coarse = functional.avg_pool2d(functional.avg_pool2d(coarse, 2, 1), 2, 1)
    return x - functional.interpolate(coarse, scale_factor=STRIDE, mode="bilinear")


class Denoiser(nn.Module):
    """A U-Net that removes Gaussian noise of a given level from grey images of any size.

    By construction D(a x + c, a sigma) = a D(x, sigma) + c, and D leaves the local mean
    alone. A sampler divides D's errors by sigma squared, so a network that had to learn
    these properties would shift the brightness of weakly observed regions.
    """

    def __init__(self) -> None:
        super().__init__()
        self.head = nn.Conv2d(4, WIDTHS[0], 3, padding=1)
        self.body = Level(*WIDTHS)
        self.tail = nn.Conv2d(WIDTHS[0], 4, 3, padding=1, bias=False)

    def forward(self, x: Tensor, sigma: Tensor | float) -> Tensor:
        """Denoise (batch, channel, height, width), each channel on its own.

        This is the mean of `once` over the four quarter turns.
        """
        turned = [self.once(x.rot90(k, (-2, -1)), sigma).rot90(-k, (-2, -1)) for k in range(4)]
        return torch.stack(turned).mean(0)

    def once(self, x: Tensor, sigma: Tensor | float) -> Tensor:
        """One pass of the network, as training and sampling use it."""
        batch, channels, height, width = x.shape
        if not isinstance(sigma, float):  # a float goes along with each kernel, with no copy
            sigma = torch.as_tensor(sigma, dtype=x.dtype, device=x.device).reshape(-1, 1, 1, 1)
        padded = (x / sigma).reshape(batch * channels, 1, height, width)
        for axis in (-2, -1):
            padded = extend(padded, axis, 0, -padded.shape[axis] % STRIDE, "reflect")
        features = functional.pixel_unshuffle(_detail(padded), 2)
        features = features.contiguous(memory_format=torch.channels_last)
        noise = _detail(functional.pixel_shuffle(self.tail(self.body(self.head(features))), 2))
        return x - sigma * noise[..., :height, :width].reshape(x.shape)


def load_denoiser(path: str | PathLike[str] | None = None) -> Denoiser:
    """The shipped denoiser, or the weights at `path` that `scripts/train_denoiser.py` wrote.

    Call it as `denoiser(x, sigma)` on (batch, channel, height, width).
    """
    network = weights.load(Denoiser, path or weights.shipped("denoiser.safetensors"))
    network.to(memory_format=torch.channels_last)
    return network
