"""The loop's network: from a view of the image and the data, to a belief about the image."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from ...numerics import turns
from ...numerics.smoothing import SCALES, noise_gain
from ...numerics.unet import CONVOLUTIONS, ORDERS, WIDTHS, Level, Unfold, cropped, even, fold
from ...support import threads
from ...support.pieces import piecewise

WAVES = (0.08, 0.22, 0.6)  # of the Nyquist frequency
FEATURES = 21
FINE, COARSE = 12, 9  # outputs for each pixel, and for each block of two pixels a side
MOST_PIXELS = 2**20  # in one pass, which bounds its memory
HALO = {2: 32, 3: 8}  # how far the parts of a larger image overlap, in blocks


class View(NamedTuple):
    """All but `exposure` are in photons. Each map is shaped (batch, *image)."""

    features: list[Tensor]  # which the network takes away, to free their memory
    copies: list[Tensor]  # what the network's mean is a blend of
    exposure: Tensor  # photons for each unit of the image
    hidden: Tensor  # the background that would be as noisy as all but the image's photons
    contrast: Tensor  # how much the image varies about each pixel, as a share of itself


class Belief(NamedTuple):
    """A mean in the image's units, and what the network says of the errors about it."""

    mean: Tensor
    view: View
    fine: Tensor
    coarse: Tensor

    def _noise(self, x: Tensor) -> Tensor:
        """The relative error that one pixel's own photons would leave."""
        photons = x.detach() * self.view.exposure
        return (photons.square() / (photons + self.view.hidden + 1e-20) + 1).rsqrt()

    def _at_pixels(self, coarse: Tensor) -> Tensor:
        return cropped(functional.interpolate(coarse, scale_factor=2), self.fine)

    def sizes(self) -> list[Tensor]:
        """The std, on each of `update.SCALES`, of the error that the data may correct."""
        noise, mean = self._noise(self.mean), self.mean.detach()
        small, large = (self.fine[:, 10:12].clamp(-8, 6) - 1).exp().unbind(1)
        wide = self._at_pixels((self.coarse[:, 5:7].clamp(-8, 6) - 2.5).exp())
        white = mean * (noise * small + 0.2 * self.view.contrast * large)
        return [white, *(wide * (mean * noise)[:, None]).unbind(1)]

    def std(self, x: Tensor) -> Tensor:
        """Of each pixel, once the data has updated the mean to x."""
        return (self.fine[:, 6] - 1).clamp(-7, 6).exp() * self._noise(x) * x.detach()

    def spread(self, x: Tensor) -> list[Tensor]:
        """The std, on each of `SCALES`, of the fields that samples are made from."""
        logs = self.coarse[:, :5].log_softmax(1) / 2 + self.coarse[:, 7:8].clamp(-3, 3)
        return list((self._at_pixels(logs.exp()) * self.std(x).detach()[:, None]).unbind(1))


def positive(x: Tensor, width: Tensor) -> Tensor:
    """x where it is well above `width`, and a tail that stays above zero where it is not."""
    larger = (x.abs() + (x.square() + width.square()).sqrt()) / 2
    return larger.where(x > 0, width.square() / 4 / larger)


class LoopNetwork(nn.Module):
    """A residual U-Net, which all rounds share.

    Its mean is a blend of the view's copies, times a correction of about the size of their noise.
    It is therefore sensible far outside the range of the training.
    """

    def __init__(self, axes: int = 2) -> None:
        super().__init__()
        self.axes, widths, block = axes, WIDTHS[axes], 2**axes
        self.head = CONVOLUTIONS[axes](FEATURES * block, widths[0], 1)
        self.traits = nn.Linear(axes * (len(WAVES) + 1) + 1, widths[0], bias=False)
        self.body = Level(*widths, axes=axes, deep=True)
        self.tail = CONVOLUTIONS[axes](widths[0], FINE * block + COARSE, 1)
        self.unfold = Unfold()

    def _convolve(self, hidden: Tensor, bias: Tensor) -> Tensor:
        """Halve the longest axis until a part is small enough."""
        size, axis = max((hidden.shape[axis], axis) for axis in range(-self.axes, 0))
        half, halo = math.ceil(size / 16) * 8, HALO[self.axes]
        if hidden[0, 0].numel() * 2**self.axes <= MOST_PIXELS or size < 4 * halo:
            hidden = hidden.contiguous(memory_format=ORDERS[self.axes])
            return self.tail(self.body(self.head(hidden).add_(bias))).contiguous()
        low = self._convolve(hidden.narrow(axis, 0, half + halo), bias)
        high = self._convolve(hidden.narrow(axis, half - halo, size - half + halo), bias)
        return torch.cat([low.narrow(axis, 0, half), high.narrow(axis, halo, size - half)], axis)

    def _outputs(self, view: View, traits: Tensor, index: int) -> list[Tensor]:
        """Each round sees the image turned another way, so that together they average over that."""
        turn, dtype, like = turns.ORDER[index % 8], self.head.weight.dtype, view.exposure
        if turn & 4:
            traits = torch.cat([traits[:, :-2], traits[:, -2:].flip(1)], 1)
        traits = torch.cat([1 - traits[..., :-1], traits[..., -1:]], -1).flatten(1)
        traits = functional.pad(traits, (0, 1), value=index / (index + 1))
        bias = self.traits(traits.to(dtype)).view(len(traits), -1, *[1] * self.axes)

        def of_some(at: slice) -> list[Tensor]:
            x = torch.stack([one[at].to(dtype) for one in view.features], 1)
            if at.stop == len(like):
                view.features.clear()
            x = fold(turns.turned(even(x), turn))
            x = threads.shared(partial(self._convolve, bias=bias[at] if len(bias) > 1 else bias), x)
            coarse = turns.unturned(x[:, -COARSE:].clone(), turn).contiguous().to(like)
            x = self.unfold(x[:, :-COARSE].contiguous())
            x = cropped(turns.unturned(x, turn), like[:, None])
            return [x.contiguous().to(like), coarse]

        return piecewise(of_some, like)

    def forward(self, view: View, traits: Tensor, index: int) -> Belief:
        """For round number `index`, counting from 0. `traits` are the `Problem`'s."""
        fine, coarse = self._outputs(view, traits, index)
        odds = torch.cat([fine[:, :5], fine[:, 7:9]], 1).clamp(-30, 30).exp()
        blend = sum(
            odd * copy for odd, copy in zip(odds.unbind(1), view.copies, strict=True)
        ) / odds.sum(1)
        whole = (blend + view.hidden).clamp_min(0)
        change = fine[:, 5] * (1 + whole).rsqrt() + fine[:, 9] * view.contrast
        least = 0.01 * noise_gain(self.axes, SCALES[self.axes][-1])
        belief = Belief(blend, view, fine, coarse)
        width = belief._at_pixels((coarse[:, 8:].clamp(-6, 4) - 3).exp())[:, 0]
        photons = positive(
            blend + whole * (change.clamp(-8, 8).exp() - 1), width * view.hidden.sqrt() + least
        )
        return belief._replace(mean=(photons + least) / view.exposure)
