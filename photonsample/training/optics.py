"""Random operators to train on. Each patch of a batch has its own."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.random import Generator
from scipy import ndimage
from torch import Tensor

from ..operators import Operator
from .layers import rotation, spread


class Separable(Operator):
    """One matrix for each axis, shaped (batch, data, image)."""

    def __init__(self, matrices: Sequence[Tensor]) -> None:
        super().__init__()
        self.matrices = matrices

    @staticmethod
    def _apply_all(matrices: Sequence[Tensor], x: Tensor) -> Tensor:
        if len(matrices) == 2:
            return matrices[0] @ x @ matrices[1].mT
        x = matrices[1][:, None] @ (x.flatten(1, 2) @ matrices[2].mT).unflatten(1, x.shape[1:3])
        return (matrices[0] @ x.flatten(2)).unflatten(2, x.shape[2:])

    def forward(self, x: Tensor) -> Tensor:
        return self._apply_all(self.matrices, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._apply_all([matrix.mT for matrix in self.matrices], y)


class Periodic(Operator):
    """Convolution with kernels of the image's size, whose centre is at index 0."""

    def __init__(self, kernels: Tensor) -> None:
        super().__init__()
        self.size = kernels.shape[1:]
        self.spectra = torch.fft.rfftn(kernels, self.size)
        self.mirrored = self.spectra.conj().resolve_conj()

    def forward(self, x: Tensor) -> Tensor:
        return torch.fft.irfftn(torch.fft.rfftn(x, self.size) * self.spectra, self.size)

    def adjoint(self, y: Tensor) -> Tensor:
        return torch.fft.irfftn(torch.fft.rfftn(y, self.size) * self.mirrored, self.size)


class Pair(Operator):
    """Two observations, one below the other. The second is `depth` times as deep."""

    def __init__(self, first: Operator, second: Operator, depth: Tensor, rows: int) -> None:
        super().__init__()
        self.first, self.second, self.rows = first, second, rows
        self.shares = 1 / (1 + depth), depth / (1 + depth)

    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([self.shares[0] * self.first(x), self.shares[1] * self.second(x)], -2)

    def adjoint(self, y: Tensor) -> Tensor:
        upper, lower = y.split(self.rows, -2)
        return self.first.adjoint(self.shares[0] * upper) + self.second.adjoint(
            self.shares[1] * lower
        )


class Blend(Operator):
    """A PSF that changes over the field: `share` of each pixel's light takes the first blur."""

    def __init__(self, first: Operator, second: Operator, share: Tensor) -> None:
        super().__init__()
        self.first, self.second, self.share = first, second, share

    def forward(self, x: Tensor) -> Tensor:
        return self.first(self.share * x) + self.second((1 - self.share) * x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.second.adjoint(y).lerp(self.first.adjoint(y), self.share)


class Projections(Operator):
    """Parallel beams over all angles or a part of them, or random masks. All patches share them."""

    def __init__(self, rng: Generator, side: int, device: torch.device) -> None:
        super().__init__()
        span = np.pi * min(rng.uniform(0.3, 1.5), 1)
        angles = np.linspace(0, span, int(spread(rng, 4, 32)), endpoint=False)[:, None]
        angles += rng.uniform(0, np.pi) * (rng.random() < 0.5)
        rows, columns = np.indices((side, side)).reshape(2, -1) - (side - 1) / 2
        places = rows * np.cos(angles) + columns * np.sin(angles)
        bins = np.arange(-0.7 * side, 0.7 * side)[:, None]
        matrix = (1 - np.abs(places[:, None] - bins)).clip(0).reshape(-1, side**2) / len(angles)
        if rng.random() < 0.25:
            matrix = rng.random((int(spread(rng, 0.2, 1) * side**2), side**2), np.float32)
            matrix = matrix * (matrix > 1 - spread(rng, 0.02, 1))
            matrix /= matrix.sum(0).mean()
        self.matrix, self.side = torch.from_numpy(matrix).float().to(device), side

    def forward(self, x: Tensor) -> Tensor:
        return x.flatten(1) @ self.matrix.T

    def adjoint(self, y: Tensor) -> Tensor:
        return (y @ self.matrix).unflatten(1, (self.side, self.side))


def _widths(rng: Generator, axes: int, low: float, high: float) -> np.ndarray:
    """The PSF's std along each axis."""
    widths = np.full(axes, np.exp(np.log(low) + np.log(high / low) * rng.beta(1.6, 1.6)))
    if rng.random() < 0.2:
        widths *= spread(rng, 0.6, 1.4, axes)
    if axes == 3:
        widths[0] = 0.05 if rng.random() < 0.08 else min(widths[0] * spread(rng, 0.7, 2.8), 5)
    return widths


def _line(rng: Generator, size: int, width: float, mode: str, binning: int) -> np.ndarray:
    """A Gaussian blur along one axis, which may be skewed, and then binned."""
    places = np.arange(-int(4 * width + 1), int(4 * width + 1) + 1)
    lean = rng.uniform(-0.5, 0.5) * (rng.random() < 0.15)
    taps = np.exp(-0.5 * (places / width / (1 + lean * np.sign(places))) ** 2)
    taps[taps < 1e-6] = 0
    matrix = ndimage.convolve1d(np.eye(size), taps / taps.sum(), 0, mode=mode)
    return matrix.reshape(-1, binning, size).sum(1)


def _kernel(rng: Generator, shape: Sequence[int], widths: np.ndarray) -> np.ndarray:
    """Winged, ringed, flat, shaken or conical, and at any angle."""
    axes, kind = len(shape), rng.random()
    places = np.stack(np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in shape), indexing="ij"), -1)
    turned = places @ rotation(rng, 2) if axes == 2 else places
    radius = np.linalg.norm(turned / widths, axis=-1)
    if kind < 0.4:  # Moffat's
        power = spread(rng, 1.3, 5)
        kernel = (1 + radius**2 / (2 * power - 1.5)) ** -power
    elif kind < 0.56:  # a core, and a halo that may lie to one side
        shift = rng.normal(size=axes) * rng.uniform(0, 1.5)
        halo = np.linalg.norm(turned / widths - shift, axis=-1) / spread(rng, 1.2, 4)
        kernel = np.exp(-(radius**2) / 2) + spread(rng, 0.01, 0.4) * np.exp(-(halo**2) / 2)
    elif axes == 3:  # a widefield microscope's double cone
        depth = places[..., 0] / widths[0]
        area = 1 + (depth * rng.uniform(0.5, 1.2)) ** 2
        kernel = np.exp(-(radius**2 - depth**2) / 2 / area - (depth / 6) ** 2) / area
    elif kind < 0.66:
        kernel = np.sinc(radius / 3.9) ** 2 / (1 + radius / 4)
    elif kind < 0.76:
        kernel = (radius < 1.75) * 1.0 if rng.random() < 0.5 else np.ones(shape)
        kernel *= np.abs(places).max(-1) <= round(1.6 * widths.mean())
    else:
        path = ndimage.gaussian_filter1d(rng.normal(size=(60, 2)), spread(rng, 1, 12), 0).cumsum(0)
        path = (path - path.mean(0)) * 1.3 * widths.mean() / path.std(0).max()
        kernel = np.zeros(shape)
        np.add.at(kernel, tuple((np.rint(path).astype(int) % shape).T), 1)
        kernel = ndimage.gaussian_filter(kernel, rng.uniform(0.2, 0.8), mode="wrap")
    kernel = kernel * (kernel > 1e-7 * kernel.max())
    return kernel / kernel.sum()


def _coded(rng: Generator, shape: Sequence[int]) -> np.ndarray:
    """A kernel with no core: a coded mask, a ring, or a few scattered spots."""
    places = np.stack(np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in shape), indexing="ij"), -1)
    reach = rng.uniform(3, shape[0] / 2)
    if rng.random() < 0.2:
        radius = np.linalg.norm(places @ rotation(rng, 2) * [1, rng.uniform(1, 1.3)], axis=-1)
        kernel = np.exp(-(((radius - min(reach, 10)) / spread(rng, 0.6, 2)) ** 2).clip(0, 30))
    else:
        kernel = 1.0 * (rng.random(shape) < min(spread(rng, 0.05, 3), 0.5))
        kernel[0, 0] = 1
        kernel *= np.abs(places).max(-1) <= reach
        kernel = ndimage.gaussian_filter(kernel, max(rng.uniform(-1, 1), 0), mode="wrap")
    return kernel / kernel.sum()


def _tensor(arrays: Sequence[np.ndarray], device: torch.device) -> Tensor:
    return torch.from_numpy(np.stack(arrays)).float().to(device)


def _gaussians(
    rng: Generator,
    widths: Sequence[np.ndarray],
    shape: Sequence[int],
    device: torch.device,
    mode: str = "reflect",
    binning: int = 1,
) -> Separable:
    factors = [1] * (len(shape) - 2) + [binning] * 2
    return Separable(
        [
            _tensor([_line(rng, n, one[axis], mode, factors[axis]) for one in widths], device)
            for axis, n in enumerate(shape)
        ]
    )


def blur(
    rng: Generator, size: int, shape: Sequence[int], stds: tuple[float, float], device: torch.device
) -> Operator:
    """For `size` patches, with PSFs whose stds lie in a range."""
    widths = [_widths(rng, len(shape), *stds) for _ in range(size)]
    if len(shape) == 2 and (kind := rng.random()) < 0.2:
        sharp = _gaussians(rng, [_widths(rng, 2, 0.3, 1.2) for _ in widths], shape, device)
        wide = _gaussians(rng, widths, shape, device)
        if kind < 0.04:
            return Blend(sharp, wide, torch.linspace(0, rng.random(), shape[1], device=device))
        return Pair(
            sharp, wide, _tensor(spread(rng, 0.5, 200, size), device)[:, None, None], shape[0]
        )
    if rng.random() < 0.5:
        return Periodic(_tensor([_kernel(rng, shape, one) for one in widths], device))
    mode = "constant" if rng.random() < 0.12 else "reflect"
    return _gaussians(rng, widths, shape, device, mode, 2 if rng.random() < 0.12 else 1)


def unusual(rng: Generator, size: int, shape: Sequence[int], device: torch.device) -> Operator:
    """Projections, coded apertures, or coarse detector pixels. The sides are multiples of 24."""
    if (kind := rng.random()) < 0.42:
        return Projections(rng, shape[0], device)
    if kind < 0.8:
        return Periodic(_tensor([_coded(rng, shape) for _ in range(size)], device))
    widths = [np.full(2, max(rng.uniform(-2, 2), 0.05)) for _ in range(size)]
    return _gaussians(rng, widths, shape, device, binning=rng.choice([2, 3, 4, 4, 6, 8]))
