"""Evenly thinned histories, and estimates from them."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..support.archive import Stateful
from .moments import Batches


class Trace(Stateful):
    """Keeps between `least` and twice as many evenly spaced values, however many come."""

    saved = ("seen", "kept", "stride", "values")

    def __init__(self, least: int) -> None:
        self.least = least
        self.seen, self.kept, self.stride = 0, 0, 1
        self.values = torch.empty(0)

    def due(self) -> bool:
        """Count one more sample, and say whether to `add` it."""
        self.seen += 1
        return (self.seen - 1) % self.stride == 0

    def add(self, value: Tensor) -> None:
        """Keep a value shaped (chains, ...)."""
        if self.kept == 0:
            self.values = value.new_zeros(2 * self.least, *value.shape)
        self.values[self.kept] = value
        self.kept += 1
        if self.kept == len(self.values):
            for i in range(1, self.least):
                self.values[i] = self.values[2 * i]
            self.kept, self.stride = self.least, self.stride * 2

    def draws(self) -> Tensor:
        """Shaped (chains, draws, ...)."""
        return self.values[: self.kept].transpose(0, 1).clone(memory_format=torch.contiguous_format)


def thin(values: Tensor, count: int, axis: int = 0) -> Tensor:
    """At most `count` evenly spaced entries along an axis."""
    size = values.shape[axis]
    places = torch.linspace(
        0, size - 1, min(count, size), dtype=torch.float64, device="cpu"
    )  # exact past 2²⁴
    return values.index_select(axis, places.round().long().to(values.device))


@dataclass(frozen=True)
class Estimate:
    """The posterior of a function of the image.

    `std` is the error bar. `error` is the Monte Carlo error of `mean`, which a longer run shrinks.
    """

    mean: Tensor
    std: Tensor
    error: Tensor
    low: Tensor
    high: Tensor

    @classmethod
    def of(cls, draws: Tensor, level: float) -> "Estimate":
        """From draws shaped (chains, draws, ...), with a central interval of mass `level`."""
        draws = draws.double()
        batches = Batches()
        batches.begin(draws.mean((0, 1)), len(draws))
        for values in draws.unbind(1):
            batches.add(values)
        summary = batches.summary()
        # NumPy's, because PyTorch's takes no more than 2²⁴ values.
        ends = np.quantile(draws.flatten(0, 1).cpu().numpy(), [(1 - level) / 2, (1 + level) / 2], 0)
        low, high = torch.from_numpy(ends).to(draws.device)
        return cls(summary.mean, summary.std, summary.error, low, high)

    @classmethod
    def normal(cls, mean: float, std: float) -> "Estimate":
        """Of a Gaussian, with its 90% interval."""
        values = mean, std, 0, mean - 1.645 * std, mean + 1.645 * std
        return cls(*torch.tensor(values, dtype=torch.float64, device="cpu"))
