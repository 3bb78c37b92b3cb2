"""Running means and variances, and how far to trust them."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..archive import Stateful

Total = Callable[[Tensor], Tensor]  # adds a tensor up over the processes of a run
BATCHES = 12


def alone(x: Tensor) -> Tensor:
    """The `Total` of a run with one process."""
    return x


class Moments(Stateful):
    """Mean and variance over samples (chains, *shape), in the samples' own precision.

    Sums are taken about the first sample, so that float32 does not cancel.
    """

    saved = ("count", "centre", "first", "second")

    def __init__(self) -> None:
        self.count = 0
        self.centre = self.first = self.second = torch.empty(0)

    def add(self, x: Tensor) -> None:
        """Take one sample of every chain."""
        if self.count == 0:
            self.centre, self.first, self.second = (
                x.clone(),
                torch.zeros_like(x),
                torch.zeros_like(x),
            )
        change = x - self.centre
        self.first += change
        self.second.addcmul_(change, change)
        self.count += 1

    def pooled(self, total: Total = alone) -> tuple[Tensor, Tensor]:
        """The mean and variance of all chains together."""
        chains = total(self.first.new_tensor(len(self.first)))
        shift = self.first / self.count
        means = self.centre + shift
        mean = total(means.sum(0)) / chains
        spread = self.second / self.count - shift.square() + (means - mean).square()
        return mean, (total(spread.sum(0)) / chains).clamp_min(0)


@dataclass
class Summary:
    """Per pixel: moments, the Monte Carlo error of the mean, ESS and split R-hat."""

    mean: Tensor
    std: Tensor
    error: Tensor
    ess: Tensor
    rhat: Tensor


class Batches(Stateful):
    """Moments, with sums over 6 to 12 batches that merge in pairs as the run grows."""

    saved = ("count", "length", "centre", "sums", "squares")

    def __init__(self) -> None:
        self.count, self.length = 0, 1
        self.centre = self.sums = self.squares = torch.empty(0)

    def begin(self, centre: Tensor, chains: int) -> None:
        """Allocate. Sums are taken about `centre`, which all processes must share."""
        self.centre = centre
        self.sums = centre.new_zeros(BATCHES, chains, *centre.shape)
        self.squares = centre.new_zeros(chains, *centre.shape)

    def add(self, x: Tensor) -> bool:
        """Take one sample of every chain, and say whether that filled a batch."""
        change = x - self.centre
        self.sums[self.count // self.length].add_(change)
        self.squares.addcmul_(change, change)
        self.count += 1
        if self.count == BATCHES * self.length:
            for i in range(BATCHES // 2):
                self.sums[i] = self.sums[2 * i] + self.sums[2 * i + 1]
            self.sums[BATCHES // 2 :] = 0
            self.length *= 2
        return self.count % self.length == 0

    def summary(self, total: Total = alone) -> Summary:
        """Needs two samples or more."""
        chains = int(total(self.centre.new_tensor(len(self.squares))))
        samples, full = self.count * chains, self.count // self.length
        tiny = torch.finfo(self.centre.dtype).tiny
        shift = total(self.sums.sum((0, 1))) / samples
        variance = (total(self.squares.sum(0)) / samples - shift.square()).clamp_min_(tiny)

        def spread(groups: list[slice]) -> Tensor:
            """The variance between the means of groups of batches, as a share of the whole."""
            first, second = torch.zeros_like(shift), torch.zeros_like(shift)
            for group in groups:
                sums = self.sums[group]
                means = sums.sum(0).div_(len(sums) * self.length).sub_(shift)
                first += means.sum(0)
                second += means.square_().sum(0)
            count = len(groups) * chains
            between = total(second).div_(count).sub_(total(first).div_(count).square_())
            return between.div_(variance).clamp_(0, 1).mul_(count / (count - 1))

        half = full // 2
        halves = spread([slice(0, half), slice(full - half, full)])
        squared = spread([slice(i, i + 1) for i in range(full)]).mul_(self.length / samples)
        # Batch means understate the error while batches are correlated. Halves of chains do so
        # less, but are too few to use pixel by pixel, so they correct the overall size.
        coarse = halves.mean() * (half * self.length / samples)
        squared *= (coarse / squared.mean().clamp_min(tiny)).clamp_min(1)
        squared = squared.where(variance > tiny, 1).clamp_(1 / samples, 1)  # 1: it never moved
        within = (1 - halves * (1 - 0.5 / chains)).clamp_min_(1e-4)
        rhat = ((1 + halves / within) * (1 - 1 / max(half * self.length, 2))).sqrt_()
        std = variance.mul_(samples / (samples - 1)).sqrt_()
        return Summary(self.centre + shift, std, std * squared.sqrt(), 1 / squared, rhat)
