"""Lending each frame of a movie the photons of the frames around it.

Each pixel takes the pixel that the scene's motion leads to, with a weight that a small network
gives. Pools of 3 frames are pooled into 9, and those into 45. No photon is then counted twice, so
the result is data of a longer exposure, whose noise is known.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..loop.scaling import squashed
from ..loop.smoothing import smooth, smooth_along
from . import motion
from .motion import binned, enlarged

LAGS = ((1,), (3,), (9, 18))  # frames, to the partners on each side, at each level
REACH = sum(lags[-1] for lags in LAGS)
SHARPNESS = ([2.0, 1.0, 0.7], [0.7, 0.7], [0.7, 0.6])  # of the steps that find each level's motion
BLOCK = 4  # pixels a side, which share a weight
SIGNS, WIDTH = 15, 20


class Frames(NamedTuple):
    """Data as a rate, whose variance is (rate + hidden) / exposure. Each is (frames, *image)."""

    rate: Tensor
    exposure: Tensor
    hidden: Tensor

    def times(self, unit: Tensor) -> "Frames":
        """The same data, with rates that are `unit` times as large."""
        return Frames(self.rate * unit, self.exposure / unit, self.hidden * unit)


class Link(NamedTuple):
    """From each frame to the one `lag` later. `flow` is for the frames that have such a partner."""

    lag: int
    flow: Tensor

    def followed(self, frames: Frames) -> Frames:
        """The nearest whole pixel is taken, which leaves the noise white."""
        (count, height, width), like = frames.rate.shape, frames.rate
        moves = enlarged(self.flow, motion.CELL, like).round_()
        columns = moves[:, 0].add_(torch.arange(width, device=like.device))
        rows = moves[:, 1].add_(torch.arange(height, device=like.device)[:, None])
        across, down = columns.clamp(0, width - 1), rows.clamp(0, height - 1)
        inside, index = (across == columns) & (down == rows), down.long() * width + across.long()
        ahead, behind = max(self.lag, 0), max(-self.lag, 0)
        rate, exposure, hidden = (
            one[ahead : count - behind].flatten(1).gather(1, index.flatten(1)).view_as(index)
            for one in frames
        )
        ends = (0, 0, 0, 0, behind, ahead)
        return Frames(*(functional.pad(one, ends) for one in (rate, exposure * inside, hidden)))


def _signs(own: Frames, other: Frames) -> Tensor:
    """Whether the two differ by more than their noise, on several scales: (frames, SIGNS, ...)."""
    both = own.exposure + other.exposure + 1e-9
    share = other.exposure / both
    shared = share * own.exposure
    mean = torch.lerp(own.rate, other.rate, share)
    change = (other.rate - own.rate).mul_(shared)
    noise = (mean + torch.lerp(other.hidden, own.hidden, share)).mul_(shared)
    variance = binned(noise, BLOCK).clamp_min_(0)
    unit, pairs = variance + 0.03, binned(change, 2)
    stds = BLOCK * binned(pairs, 2) / unit.sqrt()
    powers = binned(change.square(), BLOCK), 4 * binned(pairs.square(), 2)
    excess = torch.stack([*((power - variance) / unit for power in powers), stds.square() - 1], 1)
    wide = 14 * smooth(binned(pairs, 2), 1.0, 2) / smooth(unit, 0.7, 2).sqrt()
    light = binned(mean * shared, 2)
    detail = 4 * (binned(light.square(), 2) - binned(light, 2).square()) / unit
    lasting = smooth_along(excess, 3.0, 0)
    signs = [stds, wide, detail, 4 * smooth(lasting[:, 1], 3.0, 2)]
    levels = [unit.log() / 2, 2 * binned(share, BLOCK) - 1]
    signs += [*excess.unbind(1), *(2 * lasting).unbind(1), *(3 * smooth(excess, 2.0, 2)).unbind(1)]
    return torch.stack([*(squashed(one) / 2 for one in signs), *levels], 1)


class Gates(nn.Module):
    """From the signs of a partner, and of the one as far on the other side, to its weight."""

    def __init__(self) -> None:
        super().__init__()
        self.head = nn.Conv2d(2 * SIGNS, WIDTH, 1)
        self.traits = nn.Linear(2, WIDTH, bias=False)
        self.body = nn.ModuleList(
            nn.Conv2d(WIDTH, WIDTH, size, padding=reach * (size // 2), dilation=reach)
            for size, reach in ((3, 1), (1, 1), (3, 2), (1, 1))
        )
        self.tail = nn.Conv2d(WIDTH, 1, 1)

    def forward(self, signs: list[Tensor], lag: int, correlation: Tensor) -> list[Tensor]:
        x = torch.cat([torch.cat(signs, 1), torch.cat(signs[::-1], 1)]).to(self.head.weight)
        traits = torch.stack([correlation.mean(), correlation.new_tensor(lag).log() - 1]).to(x)
        x = self.head(x.contiguous(memory_format=torch.channels_last))
        x = x + self.traits(traits)[:, None, None]
        for layer in self.body:
            x = x + layer(x.relu())
        return list(self.tail(x).to(signs[0]).clamp(-12, 12).chunk(2))


def _joined(own: Frames, others: Iterator[tuple[Frames, Tensor]]) -> Frames:
    weight = noise = own.exposure + 1e-12
    rate, hidden = weight * own.rate, weight * own.hidden
    for other, odds in others:
        gate = enlarged(odds, BLOCK, rate)[:, 0].sigmoid()
        taken = gate * other.exposure
        weight, rate = weight + taken, torch.addcmul(rate, taken, other.rate)
        taken = gate * taken
        noise, hidden = noise + taken, torch.addcmul(hidden, taken, other.hidden)
    return Frames(rate / weight, weight.square() / noise, hidden / noise)


class Pool:
    """Finds the motion and the weights for these frames. `levels` holds them after each level."""

    def __init__(self, gates: Gates, frames: Frames, correlation: Tensor) -> None:
        self.links: list[list[tuple[Link, Tensor]]] = []
        self.levels, count = [frames], len(frames.rate)
        flow = binned(frames.rate[1:, None], motion.CELL).repeat(1, 2, 1, 1).zero_()
        for level, (lags, widths) in enumerate(zip(LAGS, SHARPNESS, strict=True)):
            if count <= (lag := lags[0]):
                break
            known = Frames(*(one.detach() for one in frames))
            flow = motion.chained(flow, lag // 3, 3) if level else flow
            flow = motion.refined(flow, known.rate + known.hidden, known.exposure, lag, widths)
            self.links.append([])
            frames = _joined(frames, self._partners(gates, frames, flow, lags, correlation))
            self.levels.append(frames)

    def _partners(
        self, gates: Gates, frames: Frames, flow: Tensor, lags: tuple[int, ...], correlation: Tensor
    ) -> Iterator[tuple[Frames, Tensor]]:
        for lag in (lag for lag in lags if lag < len(frames.rate)):
            whole = motion.chained(flow, lags[0], lag // lags[0])
            links = Link(lag, whole), Link(-lag, motion.reverse(whole))
            others = [link.followed(frames) for link in links]
            with torch.no_grad():
                signs = [_signs(frames, other) for other in others]
            odds = gates(signs, lag, correlation)
            self.links[-1] += zip(links, odds, strict=True)
            yield from zip(others, odds, strict=True)

    def repeat(self, frames: Frames) -> None:
        """Pool other frames in the same way."""
        self.levels = [frames]
        for links in self.links:
            frames = _joined(frames, ((link.followed(frames), odds) for link, odds in links))
            self.levels.append(frames)
