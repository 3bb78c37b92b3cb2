"""The Poisson denoiser that the second release's adapted weights belong to."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..numerics.smoothing import SCALES, noise_gain, smooth
from ..numerics.unet import CONVOLUTIONS, ORDERS, WIDTHS, Level, Unfold, cropped, even, fold

FEATURES = 8


class PoissonNetwork(nn.Module):
    """From counts n ~ Poisson(x), shaped (batch, *image), to the posterior of x given n.

    The mean is a blend of the counts and of smoothed copies, times a correction of about the size
    of the photon noise. It is therefore positive, and sensible far outside the training range.
    """

    def __init__(self, axes: int = 2) -> None:
        super().__init__()
        self.axes, self.scales = axes, SCALES[axes]
        widths, block, count = WIDTHS[axes], 2**axes, len(self.scales)
        self.head = CONVOLUTIONS[axes](FEATURES * block, widths[0], 1)
        self.body = Level(*widths, axes=axes, deep=True)
        self.tail = CONVOLUTIONS[axes](widths[0], (count + 2) * block + count, 1)
        self.unfold = Unfold()

    def _features(self, copies: list[Tensor]) -> Tensor:
        """Differences between scales in units of their noise, and a few measures of brightness."""
        gains = [noise_gain(self.axes, scale) for scale in self.scales]
        roots = [(copy + 0.1 * gain).sqrt() for copy, gain in zip(copies, gains, strict=True)]
        features = []
        for fine, coarse, gain in zip(roots, roots[1:], gains, strict=False):
            change = (fine - coarse) * gain**-0.5
            features.append((change.abs() + 1).log().copysign(change) * 2)
        features += [roots[k].log() * 0.5 for k in (0, 1, 2, 4)]
        return torch.stack([feature.to(self.head.weight.dtype) for feature in features], 1)

    def forward(self, counts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mean, the variance, and its shares on each of `SCALES`."""
        copies = [smooth(counts, scale, self.axes) for scale in self.scales]
        features = self._features(copies)
        hidden = fold(even(features)).contiguous(memory_format=ORDERS[self.axes])
        outputs, count = self.tail(self.body(self.head(hidden))).contiguous(), len(copies)
        fine = self.unfold(outputs[:, :-count].contiguous()).contiguous()
        fine = cropped(fine, features).to(counts.dtype)
        odds = fine[:, :count].clamp(-30, 30).exp()
        blend = (odds * torch.stack(copies, 1)).sum(1) / odds.sum(1)
        blend = blend + 0.01 * noise_gain(self.axes, self.scales[-1])
        mean = blend * (fine[:, count].clamp(-12, 12) * (1 + blend).rsqrt()).exp()
        # With no preferred brightness, the total's mean is the total count.
        image = list(range(1, mean.ndim))
        mean = mean * ((counts.sum(image, True) + 0.5) / mean.sum(image, True))
        known = mean.detach()
        variance = (2 * fine[:, count + 1] - 2).clamp(-12, 8).exp() * known * known / (1 + known)
        shares = outputs[:, -count:].to(counts.dtype).contiguous().softmax(1)
        shares = cropped(functional.interpolate(shares, scale_factor=2), features)
        return mean, variance.minimum(known + 5), shares
