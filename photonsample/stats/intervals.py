"""Quantiles of each pixel, from a small histogram of its own.

Bins are laid on the fourth root of the intensity, where even a dark pixel's posterior is close to
symmetric. They are a fifth of a std wide at the centre and widen outward to cover every value.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..support.archive import Stateful, Tree

BINS = 32
REACH = 3.0  # in stds: where the bins start to widen
FULL = 2**15 - 1  # counts are int16
Counter = Callable[[Tree, Tensor], None]  # `count`, or a back end's twin of it


def root(x: Tensor) -> Tensor:
    """The variable that is binned."""
    return x.clamp_min(0).sqrt_().sqrt_()


def count(table: Tree, x: Tensor) -> None:
    """Add samples shaped (chains, *image) to a histogram's table."""
    value, counts = root(x), table["counts"]
    torch.minimum(table["lowest"], value.amin(0), out=table["lowest"])
    torch.maximum(table["highest"], value.amax(0), out=table["highest"])
    z = value.sub_(table["centre"]).div_(table["width"])
    z.mul_((z * z).add_(1).rsqrt_()).add_(1).mul_(BINS / 2).nan_to_num_().clamp_(0, BINS - 1)
    index = z.movedim(0, -1).long()
    counts.scatter_add_(-1, index, counts.new_ones(()).expand(index.shape))


class Histogram(Stateful):
    """Counts for every pixel, pooled over chains."""

    saved = ("seen", "taken", "stride", "centre", "width", "lowest", "highest", "counts")

    def __init__(self) -> None:
        self.seen, self.taken, self.stride = 0, 0, 1
        self.centre = self.width = self.lowest = self.highest = self.counts = torch.empty(0)

    def begin(self, mean: Tensor, variance: Tensor) -> None:
        """Lay the bins, from a rough mean and variance of `root(x)`."""
        self.centre = mean
        self.width = (
            torch.maximum(variance.sqrt(), 1e-5 * mean.mean()).mul_(REACH).clamp_min_(1e-15)
        )
        self.lowest, self.highest = torch.full_like(mean, torch.inf), torch.zeros_like(mean)
        self.counts = torch.zeros(*mean.shape, BINS, dtype=torch.int16, device=mean.device)

    def add(self, x: Tensor, counter: Counter = count) -> None:
        """Take one sample of every chain, or skip it once the run is long."""
        self.seen += 1
        if (self.seen - 1) % self.stride:
            return
        x = x[: FULL // 2]
        if self.taken + len(x) > FULL:
            self.counts >>= 1
            self.taken, self.stride = self.taken // 2, self.stride * 2
        elif self.seen == 200 and self.stride == 1:
            self.stride = 2  # neighbouring samples are alike; later ones just count for less
        self.taken += len(x)
        counter(self.table(), x)

    def table(self) -> Tree:
        """What `quantile` needs."""
        return {name: getattr(self, name) for name in self.saved[3:]}


def merge(tables: list[Tree]) -> Tree:
    """One table from those of several processes, which laid the same bins."""
    counts = torch.stack([table["counts"] for table in tables]).sum(0, dtype=torch.int32)
    shrink = -(-int(counts.max()) // FULL)
    return tables[0] | {
        "counts": (counts // shrink).short(),
        "lowest": torch.stack([table["lowest"] for table in tables]).amin(0),
        "highest": torch.stack([table["highest"] for table in tables]).amax(0),
    }


def quantile(table: Tree, probability: float) -> Tensor:
    """The intensity below which each pixel has `probability` of its mass."""
    counts = table["counts"].reshape(-1, BINS)
    places = []
    for part in counts.split(2**18):  # in parts, to bound the memory
        running = part.cumsum(1)
        target = probability * running[:, -1:]
        index = (running < target).sum(1, keepdim=True).clamp_max(BINS - 1)
        inside = 1 - (running.gather(1, index) - target) / part.gather(1, index).clamp_min(1)
        places.append(torch.cat([index, inside], 1))
    index, inside = torch.cat(places).T.reshape(2, *table["centre"].shape)
    low = _edge(table, index)
    return low.lerp(_edge(table, index + 1), inside.to(low)).square().square()


def _edge(table: Tree, number: Tensor) -> Tensor:
    t = number * (2 / BINS) - 1
    value: Tensor = table["centre"] + table["width"] * t / (1 - t * t).sqrt()
    return value.clamp(table["lowest"], table["highest"])


def exceeding(table: Tree, level: float) -> Tensor:
    """The share of each pixel's mass that lies above an intensity. `quantile` is its inverse."""
    value, above = level**0.25, torch.zeros_like(table["centre"])
    total, low = torch.zeros_like(above), table["lowest"]
    for index in range(BINS):
        high, counts = _edge(table, above.new_tensor(index + 1)), table["counts"][..., index]
        share = ((high - value) / (high - low).clamp_min(1e-30)).clamp_(0, 1)
        above, total, low = above + share * counts, total + counts, high
    return above / total.clamp_min(1)


# A result with no histogram takes each pixel's law to be a Gamma one.


def _of_gamma(mean: Tensor, std: Tensor, function: Callable[[Any, Any], Any]) -> Tensor:
    """function(shape, scale), a part at a time."""
    out = mean.new_empty(mean.shape)
    for part, m, s in zip(*(x.flatten().split(2**20) for x in (out, mean, std)), strict=True):
        m, s = m.double().clamp_min(1e-150), s.double().clamp_min(1e-150)
        part.copy_(
            torch.from_numpy(function((m / s).square().cpu().numpy(), (s * s / m).cpu().numpy()))
        )
    return out


def gamma_quantile(mean: Tensor, std: Tensor, probability: float) -> Tensor:
    """Like `quantile`."""
    from scipy.special import gammaincinv

    return _of_gamma(mean, std, lambda shape, scale: scale * gammaincinv(shape, probability))


def gamma_exceeding(mean: Tensor, std: Tensor, level: float) -> Tensor:
    """Like `exceeding`."""
    from scipy.special import gammaincc

    return _of_gamma(mean, std, lambda shape, scale: gammaincc(shape, level / scale))
