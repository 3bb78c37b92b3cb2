"""One image in a set of axes."""

from typing import Any

import numpy as np
from matplotlib import colors, ticker
from matplotlib.axes import Axes
from torch import Tensor


def array(image: Tensor) -> np.ndarray:
    """A tensor on any device, for Matplotlib."""
    return image.detach().cpu().double().numpy()


def intensity_scale(image: np.ndarray) -> colors.Normalize:
    """Linear for a photograph. Where a few pixels outshine the rest, asinh, to show both."""
    top, (typical, bright) = float(image.max()), np.quantile(image, [0.5, 0.99])
    if top <= 0 or (top < 3 * bright and top < 12 * typical):
        return colors.Normalize(0, top or 1)
    knee = max(float(typical), float(image.mean()) / 2)
    return colors.AsinhNorm(knee, 0, min(top, max(30 * bright, 10 * knee)))


def show(axes: Axes, image: np.ndarray, title: str, bar: bool = True, **style: Any) -> None:
    """Draw an image with a colour bar, or a line if it is one row."""
    axes.set_title(title, fontsize=11, parse_math=False)
    if image.ndim == 1 or min(image.shape) == 1:
        axes.plot(image.ravel(), linewidth=1)
        return
    narrow = max(image.shape) > 8 * min(image.shape)
    drawn = axes.imshow(image, aspect="auto" if narrow else "equal", **style)
    axes.set_axis_off()
    if bar:
        above, below = image.max() > drawn.norm.vmax, image.min() < drawn.norm.vmin
        extend = [["neither", "min"], ["max", "both"]][int(above)][int(below)]
        scale = axes.figure.colorbar(
            drawn,
            cax=axes.inset_axes((0.05, -0.06, 0.9, 0.035)),
            orientation="horizontal",
            extend=extend,
        )
        if isinstance(drawn.norm, colors.AsinhNorm | colors.LogNorm):
            places = np.asarray(drawn.norm.inverse(np.linspace(0.06, 0.92, 3)))
            scale.set_ticks([float(f"{place:.2g}") for place in places])
            scale.minorticks_off()
        else:
            scale.locator = ticker.MaxNLocator(5)
        scale.formatter = ticker.FormatStrFormatter("%.3g")
        scale.ax.tick_params(labelsize=9)
