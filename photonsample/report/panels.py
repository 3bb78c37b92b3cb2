"""One image in a set of axes."""

import io
import math
from typing import Any

import numpy as np
from matplotlib import colors, figure, ticker, transforms
from matplotlib.axes import Axes
from torch import Tensor


class Figure(figure.Figure):
    """One that a notebook shows without pyplot having been imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def array(image: Tensor) -> np.ndarray:
    """A tensor on any device, for Matplotlib."""
    return image.detach().cpu().double().numpy()


def intensity_scale(image: np.ndarray, unit: float = 1.0) -> colors.Normalize:
    """Linear for a photograph. Where a few pixels outshine the rest, asinh, to show both.

    It is for values that are `unit` times the image's.
    """
    top, (typical, bright) = float(image.max()), np.quantile(image, [0.5, 0.99])
    if top <= 0 or (top < 3 * bright and top < 12 * typical):
        return colors.Normalize(0, top * unit or 1)
    knee = max(2 * float(typical), float(bright) / 30, 1e-6 * top)
    return colors.AsinhNorm(knee * unit, 0, top * unit)


def _ticks(norm: Any) -> list[float]:
    """Round values that lie well apart on a bar."""
    top, ticks = math.floor(math.log10(norm.vmax)), list[float]()
    for steps in ((1,), (3, 1), (5, 2, 1)):
        ticks = []
        for value in [*(s * 10.0**p for p in range(top, top - 9, -1) for s in steps), 0.0]:
            if norm.vmin <= value <= norm.vmax and (
                not ticks or norm(ticks[-1]) - norm(value) > 0.23
            ):
                ticks.append(value)
        if len(ticks) > 2:
            break
    return ticks


def show(axes: Axes, image: np.ndarray, title: str, bar: bool = True, **style: Any) -> None:
    """Draw an image with a colour bar, or a line if it is one row."""
    axes.set_title(title, fontsize=11, parse_math=False)
    if image.ndim == 1 or min(image.shape) == 1:
        axes.plot(image.ravel(), linewidth=1)
        return
    narrow = max(image.shape) > 8 * min(image.shape)
    style.setdefault("aspect", "auto" if narrow else "equal")
    drawn = axes.imshow(image, **style)
    on_sky = hasattr(axes, "coords")
    if on_sky:
        for coordinate in axes.coords:  # type: ignore[attr-defined]
            coordinate.set_ticks(number=3)
            coordinate.set_ticklabel(size=8, exclude_overlapping=True)
            coordinate.set_auto_axislabel(False)
    else:
        axes.set_axis_off()
    if bar:
        above, below = image.max() > drawn.norm.vmax, image.min() < drawn.norm.vmin
        extend = [["neither", "min"], ["max", "both"]][int(above)][int(below)]
        below_axes = axes.transAxes + transforms.ScaledTranslation(
            0, -0.36 if on_sky else -0.18, axes.figure.dpi_scale_trans
        )
        place = axes.inset_axes((0.05, -0.02, 0.9, 0.045), transform=below_axes)
        scale = axes.figure.colorbar(drawn, cax=place, orientation="horizontal", extend=extend)
        if isinstance(drawn.norm, colors.AsinhNorm | colors.LogNorm):
            scale.set_ticks(_ticks(drawn.norm))
            scale.minorticks_off()
        else:
            scale.locator = ticker.MaxNLocator(4)
        scale.formatter = ticker.FormatStrFormatter("%.4g")
        scale.ax.tick_params(labelsize=9)
