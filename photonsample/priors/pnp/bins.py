"""Between an image's pixels and the coarser bins that a denoiser sees in dim light."""

from torch import Tensor
from torch.nn import functional


def pool(u: Tensor, binning: int, divisor: int | None = None) -> Tensor:
    """The mean of each bin, shaped (batch, height, width)."""
    images = u.reshape(-1, *u.shape[-2:])
    return functional.avg_pool2d(images, binning, ceil_mode=True, divisor_override=divisor)


def spread_out(bins: Tensor, binning: int, like: Tensor, mode: str = "nearest") -> Tensor:
    """From bins back to the pixels of `like`."""
    if binning != 1:
        bins = functional.interpolate(bins[:, None], scale_factor=binning, mode=mode)
    return bins[..., : like.shape[-2], : like.shape[-1]].reshape(like.shape)
