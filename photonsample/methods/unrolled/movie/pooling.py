"""Lending each frame of a movie the photons of the frames around it.

Each pixel takes the pixel that the scene's motion leads to, with a weight that a small network
gives. Pools of 3 frames are pooled into 9, and those into 45. No photon is then counted twice, so
the result is data of a longer exposure, whose noise is known.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ....numerics.scaling import squashed
from ....numerics.smoothing import smooth, smooth_along
from ....support.pieces import piecewise
from . import motion
from .motion import binned, enlarged

LAGS = ((1,), (3,), (9, 18))  # frames, to the partners on each side, at each level
REACH = sum(lags[-1] for lags in LAGS)
SHARPNESS = ([2.0, 1.0, 0.7], [0.7, 0.7], [0.7, 0.6])  # of the steps that find each level's motion
BLOCK = 4  # pixels a side, which share a weight
APART = 6.0  # stds
SIGNS, WIDTH = 15, 20


class Frames(NamedTuple):
    """Data as a rate, whose variance is (rate + hidden) / exposure. Each is (frames, *image)."""

    rate: Tensor
    exposure: Tensor
    hidden: Tensor

    def part(self, at: slice | Tensor) -> "Frames":
        """Some of the frames."""
        return Frames(*(one[at] for one in self))

    def times(self, unit: Tensor) -> "Frames":
        """The same data, with rates that are `unit` times as large."""
        return Frames(self.rate * unit, self.exposure / unit, self.hidden * unit)


class Link(NamedTuple):
    """From each frame to the one `lag` later. `flow` is for the frames that have such a partner."""

    lag: int
    flow: Tensor

    def followed(self, frames: Frames, at: slice) -> Frames:
        """The partners of some frames. Whole pixels are taken, which leaves the noise white."""
        (count, height, width), device = frames.rate.shape, frames.rate.device
        own = torch.arange(at.start, at.stop, device=device)
        flow = self.flow[(own + min(self.lag, 0)).clamp(0, len(self.flow) - 1)]
        moves = enlarged(flow, motion.CELL, frames.rate).round_()
        columns = moves[:, 0].add_(torch.arange(width, device=device))
        rows = moves[:, 1].add_(torch.arange(height, device=device)[:, None])
        times = (own + self.lag)[:, None, None]
        across, down = columns.clamp(0, width - 1), rows.clamp(0, height - 1)
        inside = (across == columns) & (down == rows) & (times >= 0) & (times < count)
        index = down.long().add_(times.clamp(0, count - 1) * height).mul_(width).add_(across.long())
        rate, exposure, hidden = (one.take(index) for one in frames)
        return Frames(rate, exposure * inside, hidden)


def _differences(frames: Frames, link: Link, at: slice) -> list[Tensor]:
    """For each block, how some frames differ from their partners, in units of the noise."""
    own, other = frames.part(at), link.followed(frames, at)
    share = other.exposure / (own.exposure + other.exposure + 1e-9)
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
    levels = unit.log() / 2, 2 * binned(share, BLOCK) - 1
    return [torch.stack([stds, wide, detail], 1), excess, torch.stack(levels, 1)]


@torch.no_grad()
def _signs(frames: Frames, link: Link) -> Tensor:
    """Whether a frame and its partner agree, on several scales: (frames, SIGNS, *blocks)."""
    first, excess, levels = piecewise(partial(_differences, frames, link), frames.rate)
    lasting = smooth_along(excess, 3.0, 0)

    def gathered(at: slice) -> list[Tensor]:
        wider = 4 * smooth(lasting[at, 1:2], 3.0, 2), 3 * smooth(excess[at], 2.0, 2)
        signs = torch.cat([first[at], wider[0], excess[at], 2 * lasting[at], wider[1]], 1)
        return [torch.cat([squashed(signs) / 2, levels[at]], 1)]

    return piecewise(gathered, frames.rate)[0]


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


def _agree(own: Frames, other: Frames) -> Tensor:
    """Whether each pixel differs from its partner by no more than noise ever does."""
    level = torch.maximum(own.rate + own.hidden, other.rate + other.hidden).clamp_min(1)
    noise = level * (1 / (own.exposure + 1e-9) + 1 / (other.exposure + 1e-9))
    return (own.rate - other.rate).square() <= APART**2 * noise


def _joined(frames: Frames, links: list[tuple[Link, Tensor]]) -> Frames:
    """Each frame with its partners, whose weights are given as log odds."""

    def join(at: slice) -> Frames:
        own = frames.part(at)
        weight = noise = own.exposure + 1e-12
        rate, hidden = weight * own.rate, weight * own.hidden
        for link, odds in links:
            if at.stop + link.lag <= 0 or at.start + link.lag >= len(odds):
                continue
            other, gate = link.followed(frames, at), enlarged(odds[at], BLOCK, rate)[:, 0].sigmoid()
            # Blocks share a weight, which at a bright flash's edge would still let a ghost through.
            gate = gate * _agree(own, other)
            taken = gate * other.exposure
            weight, rate = weight + taken, torch.addcmul(rate, taken, other.rate)
            taken = gate * taken
            noise, hidden = noise + taken, torch.addcmul(hidden, taken, other.hidden)
        return Frames(rate / weight, weight.square() / noise, hidden / noise)

    return Frames(*piecewise(join, frames.rate))


def _weighed(
    gates: Gates, frames: Frames, flow: Tensor, lag: int, correlation: Tensor
) -> list[tuple[Link, Tensor]]:
    """The links to the partners on both sides, each with the log odds of its weights."""
    links = Link(lag, flow), Link(-lag, motion.reverse(flow))
    signs = [_signs(frames, link) for link in links]
    odds = piecewise(lambda at: gates([one[at] for one in signs], lag, correlation), frames.rate)
    return list(zip(links, odds, strict=True))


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
            for far in (far for far in lags if far < count):
                whole = motion.chained(flow, lag, far // lag)
                self.links[-1] += _weighed(gates, frames, whole, far, correlation)
            self.levels.append(frames := _joined(frames, self.links[-1]))

    def repeat(self, frames: Frames) -> None:
        """Pool other frames in the same way."""
        self.levels = [frames]
        for links in self.links:
            self.levels.append(frames := _joined(frames, links))
