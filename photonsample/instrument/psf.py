"""From a PSF as the user has it to a blur."""

import math
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import io
from . import optics, reprojection
from .setup import note

if TYPE_CHECKING:
    from ..operators import Blur

NOTABLE_SHIFT = 0.25  # pixels
NOTABLE_WINGS = 0.03  # of the light


@dataclass(frozen=True)
class Target:
    """The image that a PSF is for. `spacing` is in `unit`, as in `io.Image`.

    `pixel` is the size of the data's pixels along each axis, in the image's.
    """

    shape: tuple[float, ...]
    spacing: tuple[float, ...] | None = None
    unit: str | None = None
    pixel: tuple[float, ...] = (1.0, 1.0, 1.0)


@dataclass(frozen=True)
class Prepared:
    """A PSF, and what a result records of it."""

    psf: np.ndarray
    record: dict[str, Any] = field(default_factory=dict)

    def turned(self, corners: np.ndarray) -> "Prepared":
        """For a detector that is turned against the image. A round formula stays as it is."""
        if self.psf.ndim == 4:
            raise ValueError("--psf-grid needs files on one grid, and these are turned.")
        if self.record.keys() & {"formula", "sigma"} and np.array_equal(self.psf, self.psf.T):
            return self
        return Prepared(reprojection.turned(self.psf, corners), self.record)

    def scaled(self, factor: float) -> "Prepared":
        """So many times as wide."""
        from .cleaning import regridded

        if not factor > 0:
            raise ValueError(f"A PSF's scale must be positive, not {factor}.")
        sizes = [1.0, 1.0, factor, factor] if self.psf.ndim == 4 else [factor] * self.psf.ndim
        if factor == 1:
            return self
        psf = regridded(self.psf, sizes, [0.0] * self.psf.ndim)
        axes = (2, 3) if psf.ndim == 4 else None
        return Prepared(psf / psf.sum(axes, keepdims=True), self.record)

    def blur(self, boundary: str) -> Any:
        """The operator. Four axes are a grid of PSFs."""
        from ..operators import Blur, VaryingBlur

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "psf (peaks|stands)")  # `prepare` has said it better
            blur = (VaryingBlur if self.psf.ndim == 4 else Blur)(self.psf, boundary)
        blur.record = self.record
        return blur


def make_blur(
    psf: Any,
    boundary: str = "reflect",
    *,
    pixel: float | Sequence[float] = 1.0,
    recentre: bool = False,
    wings: bool = False,
    spacing: Sequence[float] | None = None,
) -> "Blur":
    """A `Blur` from a measured PSF, as an array or a file, or from a formula such as "airy:3".

    A pedestal and negative noise are removed, and the sum is set to 1. Each change is announced,
    and recorded in a result's `details["psf"]`. `pixel` is the size of the PSF's pixels in those
    of the image. A PSF that is off centre is reported, and is moved only if `recentre`. One whose
    rim is still bright is reported, and is continued past it only if `wings`. `spacing`
    is the image's pixel size in µm, for formulas; with three values, they are 3-D.
    """
    source = os.fspath(psf) if isinstance(psf, os.PathLike) else psf
    sizes = np.atleast_1d(np.asarray(pixel, float))
    steps = None if spacing is None else tuple(map(float, spacing))
    if not all(0 < size < math.inf for size in (*sizes, *(steps or ()))):
        raise ValueError(f"pixel and spacing must be positive, not {pixel} and {spacing}.")
    if isinstance(source, str) and optics.is_formula(source):
        widths = source.count(",") + 1 if source.lower().startswith("gaussian") else 2
        axes = len(steps) if steps else min(max(widths, 2), 3)
        ratios = tuple(np.resize(sizes, axes))
        return formula(source, Target((1e3,) * axes, steps, "µm", ratios)).blur(boundary)
    array = io.read_image(source) if isinstance(source, str) else source
    array = np.asarray(array.detach().cpu() if hasattr(array, "detach") else array, float)
    if len(sizes) not in (1, array.ndim):
        raise ValueError(f"pixel has {len(sizes)} values, but psf has {array.ndim} axes.")
    return prepare(array, np.resize(sizes, array.ndim), recentre, wings=wings).blur(boundary)


def formula(text: str, target: Target) -> Prepared:
    """The PSF that a formula gives."""
    if text.lower() == "gaussian:auto":
        raise ValueError("A width from the data needs the data. In Python, use ps.fit_blur.")
    psf = optics.from_formula(text, target.shape, target.spacing, target.unit == "µm", target.pixel)
    return Prepared(psf, {"formula": text})


def prepare(
    psf: np.ndarray,
    pixel: Sequence[float] | np.ndarray,
    recentre: bool,
    as_is: bool = False,
    wings: bool = False,
) -> Prepared:
    """Clean it, bring it to the image's pixels, and normalise it."""
    from . import cleaning

    if not 1 <= psf.ndim <= 3 or not np.isfinite(psf).all() or not psf.max() > 0:
        raise ValueError("psf must have 1 to 3 axes, finite values and some light.")
    changes: list[str] = []
    centred = cleaning.unwrapped(psf)
    wrapped = centred is not psf
    if not as_is:
        centred = cleaning.without_pedestal(centred, changes)
        centred = cleaning.without_noise(cleaning.without_others(centred, changes), changes)
    psf = np.fft.ifftshift(centred) if wrapped and not recentre else centred
    if wrapped and recentre:
        changes.append("The PSF's peak is moved from its first corner to its centre.")
    shift, total = cleaning.shift_of(psf), psf.sum()
    shown = ", ".join(f"{round(value, 2) + 0:g}" for value in shift * pixel)
    if resized := any(abs(size - 1) > 0.01 for size in pixel):
        sizes = " × ".join(f"{size:.3g}" for size in pixel)
        changes.append(f"The PSF's pixels are {sizes} of the image's, so it is resampled.")
    if recentre:
        changes.append(f"The PSF was off centre by ({shown}) pixels, and is recentred.")
    elif np.abs(shift * pixel).max() > NOTABLE_SHIFT:
        changes.append(
            f"The PSF is off centre by ({shown}) pixels, which moves the image the other way. "
            "If that is not meant, pass --recentre (in Python, recentre=True)."
        )
    whole = psf if as_is and not wings else cleaning.with_wings(psf)
    if wings and whole is psf:
        changes.append(
            "The PSF is not continued, which needs a flat one whose rim is still falling."
        )
    elif wings:
        psf = whole
        changes.append(
            f"The PSF's wings are continued, and gain {1 - total / psf.sum():.1%} of its light."
        )
    elif (lost := 1 - total / whole.sum()) > NOTABLE_WINGS:
        changes.append(
            f"The PSF's wings are cut off. Up to {lost:.0%} of the light falls past its rim, and "
            "would come out as a halo. To continue them, pass --psf-wings (in Python, wings=True)."
        )
    if resized or recentre:
        psf = cleaning.regridded(psf, list(pixel), list(shift * recentre))
    if abs(total - 1) > 1e-5:
        changes.append(f"The PSF summed to {total:.6g}, and is normalised to 1.")
    for change in changes:
        note(change)
    left = np.zeros(psf.ndim) if recentre else shift * pixel
    return Prepared(psf / psf.sum(), {"shift": left.tolist(), "changes": changes})


def read_psfs(
    source: str | np.ndarray | io.Image,
    target: Target,
    channels: int,
    pixel: float | None,
    recentre: bool,
    as_is: bool,
    wings: bool = False,
) -> list[Prepared]:
    """One PSF, or one for each of `channels`: from a stack, or from names joined by "+"."""
    names = source.split("+") if isinstance(source, str) else []
    if len(names) > 1 and all(optics.is_formula(n) or io.split_key(n)[0].exists() for n in names):
        if len(names) != channels:
            raise ValueError(f"--psf names {len(names)} PSFs, for {channels} channel(s).")
        return [read_psfs(name, target, 1, pixel, recentre, as_is, wings)[0] for name in names]
    if isinstance(source, str) and optics.is_formula(source):
        return [formula(source, target)]
    file = io.load(source) if isinstance(source, str) else source
    file = file if isinstance(file, io.Image) else io.Image(np.asarray(file), "npy")
    array, axes = file.array.astype(float), len(target.shape)
    if file.axes:
        array = array.transpose(np.argsort(["CQPTZYX".index(a) for a in file.axes], kind="stable"))
    if "C" in file.axes or (array.ndim == axes + 1 and channels > 1):
        if len(array) != channels:
            raise ValueError(f"--psf holds {len(array)} PSFs, for {channels} channel(s) or frames.")
        arrays = list(array)
    elif array.size in array.shape and max(target.shape) == math.prod(target.shape):
        arrays = [array.reshape([array.size if n > 1 else 1 for n in target.shape])]  # a spectrum
    else:
        arrays = [array]
    count = arrays[0].ndim
    if count > axes:
        raise ValueError(
            f"--psf has shape {array.shape}, more axes than the image's {target.shape}."
        )
    sizes = np.array(target.pixel[-count:])
    own = file.spacing("ZYX"[-count:])
    if pixel is not None:
        if not 0 < pixel < math.inf:
            raise ValueError(f"--psf-pixel must be positive, not {pixel}.")
        sizes[-2:] *= pixel
    elif own and target.spacing and file.unit and file.unit == target.unit and not as_is:
        sizes = np.divide(own, target.spacing[-count:])
        if not all(1 / 64 < size < 16 for size in sizes):
            raise ValueError(
                f"The headers say that the PSF's pixels are {sizes[-1]:.3g} times the image's. "
                "Give the true ratio as --psf-pixel."
            )
    return [prepare(one, sizes, recentre, as_is, wings) for one in arrays]
