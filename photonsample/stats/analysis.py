"""The paper's analyses of a chain: std at several scales, autocorrelation and NRMSE."""

import torch
from torch import Tensor

from ..support.archive import Stateful, Tree
from .metrics import nrmse
from .moments import Moments
from .trace import Trace, thin

BLOCKS = (2, 4, 8, 16)
CANDIDATES = 128  # from each end of the warm-up's ranking by variance, and twice that between


def block_means(x: Tensor, size: int) -> Tensor:
    """Means of (chains, *image) over whole blocks. An axis shorter than a block is one block."""
    for axis in range(1, x.ndim):
        block = min(size, x.shape[axis])
        x = x.unfold(axis, block, block).mean(-1)
    return x


def autocorrelation(draws: Tensor, lags: int) -> Tensor:
    """Of draws shaped (chains, draws, components): shaped (components, lags)."""
    centred = draws.double() - draws.double().mean((0, 1))
    power = torch.fft.rfft(centred, 2 * centred.shape[1], dim=1).abs().square()
    covariance = torch.fft.irfft(power, dim=1).mean(0)[:lags].T
    return covariance / covariance[:, :1].clamp_min(1e-300)


class Analysis(Stateful):
    """Follows one process's chains. Components are Fourier modes if `fourier`, else pixels.

    The slowest, median and fastest components are those of highest, median and lowest variance.
    That is known only at the end, so it traces a pool of candidates chosen in the warm-up.
    """

    saved = ("blocks", "early", "pool", "trace", "running", "curve")

    def __init__(self, fourier: bool, truth: Tensor | None) -> None:
        self.fourier, self.truth = fourier, truth
        self.blocks = {str(size): Moments() for size in BLOCKS}
        self.early, self.running = Moments(), Moments()
        self.pool = torch.empty(0)
        self.trace = Trace(2048)
        self.curve: list[list[float]] = []

    def _components(self, x: Tensor) -> Tensor:
        if not self.fourier:
            return x.flatten(1)
        return torch.fft.rfftn(x, dim=list(range(1, x.ndim)), norm="ortho").real.flatten(1)

    def _follow(self, x: Tensor, gradients: int) -> None:
        if self.truth is not None:
            self.running.add(x)
            if not self.curve or gradients >= 1.1 * self.curve[-1][0]:
                self.curve.append([gradients, nrmse(self.running.pooled()[0], self.truth)])

    def warm(self, x: Tensor, gradients: int) -> None:
        """Take a sample from the warm-up."""
        self.early.add(self._components(x))
        self._follow(x, gradients)

    def add(self, x: Tensor, gradients: int) -> None:
        """Take a sample from after the warm-up."""
        if not len(self.pool):
            order = self.early.pooled()[1].argsort(stable=True)
            ends = [order[:CANDIDATES], order[-CANDIDATES:]]
            self.pool = torch.cat([thin(order, 2 * CANDIDATES), *ends])
            self.early = Moments()
        coarse = x
        for moments in self.blocks.values():
            coarse = block_means(coarse, 2)
            moments.add(coarse)
        if self.trace.due():
            self.trace.add(self._components(x)[:, self.pool])
        self._follow(x, gradients)

    def finish(self, gradients_per_sample: int) -> Tree:
        """`block_std`, `lags` (in gradients), `autocorrelation` and, given a truth, `nrmse`."""
        draws = self.trace.draws()
        variance = draws.double().var((0, 1))
        spread = variance[: min(2 * CANDIDATES, len(variance))].argsort()
        chosen = torch.stack([variance.argmax(), spread[len(spread) // 2], variance.argmin()])
        lags = min(1000, draws.shape[1] // 2 + 1)
        curves = autocorrelation(draws[..., chosen], lags)
        found = {
            "block_std": {size: m.pooled()[1].sqrt() for size, m in self.blocks.items()},
            "basis": "Fourier" if self.fourier else "pixel",
            "lags": torch.arange(lags, device="cpu") * self.trace.stride * gradients_per_sample,
            "autocorrelation": dict(zip(("slowest", "median", "fastest"), curves, strict=True)),
        }
        return found | ({"nrmse": torch.tensor(self.curve, device="cpu")} if self.curve else {})
