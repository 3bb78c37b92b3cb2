"""Running means and variances, and how far to trust them."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..space import means
from ..support.archive import Stateful

Total = Callable[[Tensor], Tensor]  # adds a tensor up over the processes of a run
BATCHES = 12


def alone(x: Tensor) -> Tensor:
    """The `Total` of a run with one process."""
    return x


def over_chains(x: Tensor) -> Tensor:
    """The sum over the first axis, with no copy if there is one chain."""
    return x[0] if len(x) == 1 else x.sum(0)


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

    saved = ("count", "length", "centre", "sums", "squares", "within")

    def __init__(self) -> None:
        self.count, self.length = 0, 1
        self.centre = self.sums = self.squares = self.within = self._change = torch.empty(0)

    def begin(self, centre: Tensor, chains: int) -> None:
        """Allocate. Sums are taken about `centre`, which all processes must share."""
        self.centre = centre
        self.sums = centre.new_zeros(BATCHES, chains, *centre.shape)
        self.squares = centre.new_zeros(chains, *centre.shape)

    def add(self, x: Tensor, variance: Tensor | None = None) -> bool:
        """Take one sample of every chain, and say whether that filled a batch.

        With a `variance`, x is not a sample but the mean of the law that one was drawn from.
        """
        if variance is not None:
            self.within = self.within.add_(variance) if self.count else variance.clone()
        if self._change.shape != x.shape:  # kept, because a new map each time fragments the heap
            self._change = torch.empty_like(self.squares)
        change = torch.sub(x, self.centre, out=self._change)
        self.sums[self.count // self.length].add_(change)
        self.squares.addcmul_(change, change)
        self.count += 1
        if self.count == BATCHES * self.length:
            for i in range(BATCHES // 2):
                torch.add(self.sums[2 * i], self.sums[2 * i + 1], out=self.sums[i])
            self.sums[BATCHES // 2 :] = 0
            self.length *= 2
        return self.count % self.length == 0

    def summary(self, total: Total = alone, lead: int = 0) -> Summary:
        """Needs two samples or more. So many `lead` axes are of independent images."""
        chains = int(total(self.centre.new_tensor(len(self.squares))))
        samples, full = self.count * chains, self.count // self.length
        tiny = torch.finfo(self.centre.dtype).tiny
        # This is where a run's memory peaks, so maps are reused in place.
        shift = total(self.sums.sum((0, 1))).div_(samples)
        variance = total(self.squares.sum(0)).div_(samples).addcmul_(shift, shift, value=-1)
        if self.within.numel():
            variance.clamp_min_(0).add_(total(self.within.sum(0)), alpha=1 / samples)
        variance.clamp_min_(tiny)
        least = 1e-4 if self.within.numel() else 1 / samples
        group_means, first = torch.empty_like(self.squares), torch.empty_like(shift)

        def spread(groups: list[slice]) -> Tensor:
            """The variance between the means of groups of batches, as a share of the whole."""
            second = torch.zeros_like(shift)
            first.zero_()
            for group in groups:
                sums = self.sums[group]
                torch.sum(sums, 0, out=group_means).div_(len(sums) * self.length).sub_(shift)
                first.add_(over_chains(group_means))
                second.add_(over_chains(group_means.square_()))
            count = len(groups) * chains
            between = total(second).div_(count).sub_(total(first).div_(count).square_())
            return between.div_(variance).clamp_(0, 1).mul_(count / (count - 1))

        half = full // 2
        halves = spread([slice(0, half), slice(full - half, full)])
        squared = spread([slice(i, i + 1) for i in range(full)]).mul_(self.length / samples)
        # Batch means understate the error while batches are correlated. Halves of chains do so
        # less, but are too few to use pixel by pixel, so they correct the overall size.
        coarse = means(halves[None], lead) * (half * self.length / samples)
        factor = (coarse / means(squared[None], lead).clamp_min(tiny)).clamp_min(1)
        squared *= factor.view(factor.shape + (1,) * (squared.ndim - lead))
        squared.masked_fill_(variance <= tiny, 1).clamp_(least, 1)  # 1: it never moved
        within = torch.mul(halves, 0.5 / chains - 1, out=first).add_(1).clamp_min_(1e-4)
        rhat = halves.div_(within).add_(1).mul_(1 - 1 / max(half * self.length, 2)).sqrt_()
        std = variance.mul_(samples / (samples - 1)).sqrt_()
        error = torch.sqrt(squared, out=first).mul_(std)
        return Summary(shift.add_(self.centre), std, error, squared.reciprocal_(), rhat)
