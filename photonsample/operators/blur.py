"""Convolution with a point spread function."""

import functools
import warnings

import torch
from torch import Tensor

from ..space import Space
from ..support import checks
from ..support.checks import Array, Shape
from ..support.copies import clone
from ..support.windows import Cut
from .axes import Each
from .base import Operator
from .boundary import BOUNDARIES, extend, fold
from .stencil import Layout

# One tap is one pass over the image. An FFT pair costs as much as about this many.
MOST_DIRECT_TAPS = 36
MOST_FUSED_TAPS = 100
SPILL = 0.005  # of a PSF's light may fall past its reach, on each side
ROUND_OFF = 1e-6  # of the peak
NEGLIGIBLE = 1e-15  # of the peak: far below round-off, and where a Gaussian's tail would underflow


class Blur(Operator):
    """True convolution with `psf`, centred at `psf.shape // 2`, over the image's last axes.

    `boundary` says what lies outside the image: "periodic", "reflect" or "zero". The PSF is
    used as given: one that does not sum to 1 changes the units of the image. For data with named
    `axes`, it has those of space in the data's order, and may have the channel's or batch's too.
    """

    fusable = True
    psf: Tensor
    taps: Tensor

    def __init__(self, psf: Array, boundary: str = "periodic") -> None:
        super().__init__()
        self.boundary = checks.one_of(boundary, "boundary", BOUNDARIES)
        kernel = checks.as_tensor(psf, "psf")
        if kernel.numel() and -ROUND_OFF * kernel.max() < kernel.min() < 0:
            warnings.warn("psf has negative values from round-off, now zero.", stacklevel=2)
            kernel = kernel.clamp_min(0)
        checks.non_negative(kernel, "psf", "If they are noise, ps.make_blur removes it.")
        if not 1 <= kernel.ndim <= 5:
            raise ValueError(
                f"psf must have 1 to 3 axes of space, but has shape {tuple(kernel.shape)}."
            )
        if not kernel.any():
            raise ValueError("psf is zero everywhere.")
        # What may be a PSF for each channel can only be judged once the axes are known.
        self.doubted = kernel.ndim > 2 and float(kernel.sum()) > 1.01
        if not self.doubted:
            _warn_if_odd(kernel)
        self.record: dict[str, object] = {}
        self.boundaries = frozenset([self.boundary])
        self._adopt(kernel)

    def _adopt(self, kernel: Tensor) -> None:
        self.register_buffer("psf", kernel)
        self.window = _window(kernel)
        kernel = self.core()
        factors = [f.where(f > NEGLIGIBLE * f.max(), 0) for f in _factors(kernel)]
        self.register_buffer("taps", torch.cat([factor[factor > 0] for factor in factors]))
        self.passes = [([n - 1 for n in f.shape], f.nonzero().tolist()) for f in factors]
        # For each axis, how far the convolution reads before and after a pixel.
        self.margins = [(i, (n - 1) // 2, n // 2) for i, n in enumerate(kernel.shape, -kernel.ndim)]
        self.direct = len(self.taps) <= MOST_DIRECT_TAPS
        self.symmetric = all(
            size % 2 and torch.equal(kernel, kernel.flip(axis))
            for axis, size in enumerate(kernel.shape)
        )
        self.reach = _reach(kernel)
        self.width = float(kernel.sum() / kernel.max()) ** (1 / kernel.ndim)
        self._spectra: dict[tuple[object, ...], Tensor] = {}

    def core(self) -> Tensor:
        """The PSF without any frame of zeros. Its centre stays at `shape // 2`."""
        return self.psf[self.window]

    def forward(self, x: Tensor) -> Tensor:
        if self._is_direct():
            return self._direct(x, adjoint=False)
        if self.boundary == "periodic":
            return self._circular(x, self._size(x), adjoint=False)
        size = self._size(x)
        for axis, before, after in self.margins:
            x = extend(x, axis, before, after, self.boundary)
        x = self._circular(x, tuple(map(_fast_size, self._size(x))), adjoint=False)
        for axis, before, _ in self.margins:
            x = x.narrow(axis, before, size[axis])
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        if self.symmetric:
            return self.forward(y)
        if self._is_direct():
            return self._direct(y, adjoint=True)
        if self.boundary == "periodic":
            return self._circular(y, self._size(y), adjoint=True)
        for axis, before, after in self.margins:
            y = extend(y, axis, before, after, "zero")
        size = self._size(y)
        y = self._circular(y, tuple(map(_fast_size, size)), adjoint=True)
        for axis, before, after in self.margins:
            y = fold(y.narrow(axis, 0, size[axis]), axis, before, after, self.boundary)
        return y

    def _is_direct(self) -> bool:
        # Compiled, all the taps of a pass are one kernel.
        return self.direct or (torch.compiler.is_compiling() and len(self.taps) <= MOST_FUSED_TAPS)

    def _direct(self, x: Tensor, adjoint: bool) -> Tensor:
        folded = adjoint and self.boundary == "reflect"
        margins = [(a, b) if adjoint else (b, a) for _, b, a in self.margins]
        layout = Layout(x.shape, [(a + b, a + b) for a, b in margins] if folded else margins)
        row = layout.pad(x, "zero" if folded else self.boundary)
        taps = list(self.taps.to(x.dtype).unbind())
        for last, places in self.passes:
            reach = layout.offset(last)
            length, total = row.shape[-1] - reach, None
            for place in places:
                start = layout.offset(place)
                window = row.narrow(-1, start if adjoint else reach - start, length)
                total = (
                    window * taps.pop(0) if total is None else total.addcmul_(window, taps.pop(0))
                )
            assert total is not None
            row = total
        x = layout.crop(row, [n - a - b for n, (a, b) in zip(layout.padded, margins, strict=True)])
        for axis, before, after in self.margins if folded else ():
            x = fold(x, axis, before, after, self.boundary)
        return x

    def factors(self) -> list[Tensor]:
        """One kernel for each axis if the PSF is separable, and otherwise the PSF alone."""
        if len(self.passes) == 1:
            return [self.core().where(self.core() >= self.taps.min(), 0)]
        kernels, parts = [], self.taps.split([len(places) for _, places in self.passes])
        for (last, places), taps in zip(self.passes, parts, strict=True):
            kernels.append(taps.new_zeros([n + 1 for n in last]))
            kernels[-1][tuple(zip(*places, strict=True))] = taps
        return kernels

    def _size(self, x: Tensor) -> Shape:
        return tuple(x.shape[-self.psf.ndim :])

    def _spectrum(self, size: Shape, like: Tensor) -> Tensor:
        key = (size, like.dtype, like.device)
        if key not in self._spectra:
            kernel = self.core().to(like.device)
            for axis, length in enumerate(size):
                count = kernel.shape[axis]
                places = (torch.arange(count, device=like.device) - count // 2) % length
                wrapped = kernel.new_zeros(*kernel.shape[:axis], length, *kernel.shape[axis + 1 :])
                kernel = wrapped.index_add_(axis, places, kernel)
            self._spectra[key] = torch.fft.rfftn(kernel.to(like.dtype))
        return self._spectra[key]

    def _circular(self, x: Tensor, size: Shape, adjoint: bool) -> Tensor:
        spectrum = self._spectrum(size, x)
        product = torch.fft.rfftn(x, size).mul_(spectrum.conj() if adjoint else spectrum)
        return torch.fft.irfftn(product, size)

    def solve(self, b: Tensor, shift: float, guess: Tensor) -> Tensor:
        if self.boundary != "periodic":
            return super().solve(b, shift, guess)
        size = self._size(b)
        key = (size, b.dtype, b.device, shift)
        if key not in self._spectra:
            inverse = 1 / (self._spectrum(size, b).abs().square() + shift)
            self._spectra[key] = inverse.to(self._spectrum(size, b).dtype)
        return torch.fft.irfftn(torch.fft.rfftn(b, size).mul_(self._spectra[key]), size)

    def bind(self, data_shape: Shape) -> Shape:
        if self.psf.ndim > len(data_shape):
            raise ValueError(
                f"psf has shape {tuple(self.psf.shape)}, more axes than the data's {data_shape}."
            )
        if self.psf.ndim == 1 < len(self.psf) and len(data_shape) == 2 and data_shape[1] == 1:
            warnings.warn("The data is one column, so the 1-D psf runs down it.", stacklevel=5)
            self._adopt(self.psf[:, None].double())
        return data_shape

    def extra_repr(self) -> str:
        return self.boundary

    def arranged(self, data: Space) -> Operator:
        if data.axes == data.spatial and data.in_order:
            if self.doubted:
                _warn_if_odd(self.psf)
            self.doubted, self._spectra = False, {}
            return self
        psf = self.psf.view(*[1] * (len(data.spatial) - self.psf.ndim), *self.psf.shape)
        for part in (part for part in data.parts() if len(part.axes) == psf.ndim):
            own = Space(tuple(psf.shape), part.axes)
            if own.size("t") <= 1 and all(own.size(k) in (1, part.size(k)) for k in "bc"):
                sizes = [own.size(letter) or 1 for letter in data.axes]
                return self._each(
                    Space(tuple(sizes), data.axes).standardised(psf.view(sizes)), data
                )
        raise ValueError(
            f"psf has shape {tuple(psf.shape)}, which does not suit data of shape {data.shape} "
            f"with axes {data.axes!r}. It would blur along time, or mix the images or channels. "
            f"Give a psf with "
            f"{len(data.spatial)} axes, or one for each channel."
        )

    def _each(self, psf: Tensor, data: Space) -> Operator:
        """From PSFs in the standard order of axes."""
        if psf.ndim > len(data.spatial):
            blurs = [self._each(one, data) for one in psf]
            return Each(blurs, psf.ndim) if len(blurs) > 1 else blurs[0]
        if self.doubted or psf.numel() < self.psf.numel():
            _warn_if_odd(psf)
        twin = clone(self)
        twin.doubted = False
        twin._adopt(psf.double())
        return twin

    def cut(self, window: Cut, data_shape: Shape) -> Operator:
        return self


def _reach(psf: Tensor) -> tuple[int, ...]:
    reach = []
    for axis, size in enumerate(psf.shape):
        running = psf.movedim(axis, 0).reshape(size, -1).sum(1).cumsum(0) / psf.sum()
        ends = (int((running < share).sum()) for share in (SPILL, 1 - SPILL))
        reach.append(max(abs(end - size // 2) for end in ends))
    return tuple(reach)


def _window(kernel: Tensor) -> tuple[slice, ...]:
    lit, window = (kernel > NEGLIGIBLE * kernel.max()).nonzero(), []
    for size, places in zip(kernel.shape, lit.T, strict=True):
        reach = int((places - size // 2).abs().max())
        window.append(slice(max(size // 2 - reach, 0), size // 2 + reach + 1))
    return tuple(window)


def _factors(kernel: Tensor) -> list[Tensor]:
    """One kernel per axis whose product is `kernel`, to float32 round-off; else just `kernel`."""
    if max(kernel.shape) == kernel.numel():
        return [kernel]
    axes = range(kernel.ndim)
    factors = [kernel.sum([b for b in axes if b != a], keepdim=True) / kernel.sum() for a in axes]
    factors[0] = factors[0] * kernel.sum()
    product = functools.reduce(torch.mul, factors)
    close = torch.allclose(product, kernel, rtol=5e-7, atol=NEGLIGIBLE * float(kernel.max()))
    return factors if close else [kernel]


def _fast_size(size: int) -> int:
    """The next multiple of 8 with no prime factor above 7."""
    size += -size % 8
    while (2**32 * 105**12) % size:
        size += 8
    return size


def _warn_if_odd(kernel: Tensor) -> None:
    total = float(kernel.sum())
    if abs(total - 1) > 0.01:
        warnings.warn(
            f"psf sums to {total:.4g}, so the image will be in units of {total:.4g} photons. "
            "Divide the psf by its sum to keep the flux, or use ps.make_blur.",
            stacklevel=3,
        )
    centre = tuple(n // 2 for n in kernel.shape)
    peak = tuple(int(i) for i in (kernel == kernel.max()).nonzero()[0])
    far = any(abs(p - c) > 1 for p, c in zip(peak, centre, strict=True))
    if far and kernel[centre] < 0.9 * kernel[peak]:
        warnings.warn(
            f"psf peaks at {peak}, far from its centre {centre}, which shifts the image. "
            "If that is not meant, use ps.make_blur(psf, recentre=True), or numpy.fft.fftshift.",
            stacklevel=3,
        )
    low, typical = kernel.min(), kernel.median()
    if 0.2 * total < typical * kernel.numel() and kernel.max() > 10 * typical < 20 * low:
        warnings.warn("psf stands on a pedestal, which ps.make_blur would remove.", stacklevel=3)
