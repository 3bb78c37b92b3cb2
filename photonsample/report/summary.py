"""The picture of a result."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colors
from matplotlib.collections import LineCollection
from torch import Tensor

from ..inference.result import Result, names_in
from ..likelihoods import Binomial, Camera, Geometric, Likelihood
from ..likelihoods.pooling import box_mean, box_sum
from ..likelihoods.timing.base import Timing
from ..posterior import placed
from ..space import Space
from ..stats.apertures import Groups
from ..support import modes
from ..support.checks import Array, as_tensor
from .colour import plot_colour
from .panels import Figure, array, intensity_scale, show
from .regions import Regions
from .times import plot_times

WIDTH = 13.0  # inches
OUTLINE, MOST_NAMES = "springgreen", 60


class Panel(NamedTuple):
    """An image or a volume, and how to colour it."""

    values: np.ndarray
    title: str
    palette: str
    norm: colors.Normalize


def _palette(norm: colors.Normalize) -> str:
    return "inferno" if isinstance(norm, colors.AsinhNorm) else "gray"


def _data_panel(part: Likelihood, scene: np.ndarray, suffix: str) -> Panel:
    """On the stretch of the scene, in the data's own units."""
    flat = part.operator(part.counts.new_ones(part.shape))
    unit, values, title = float(flat[flat > 0].mean()), part.counts, "Counts"
    if isinstance(part, Geometric):
        values, title = part.counts / part.trials.clamp_min(1), "1 / wait"
    elif isinstance(part, Binomial):
        title, unit = "Detections", unit * float(part.trials.max())
    elif isinstance(part, Camera):
        title = "Readings, in photons"
    norm = intensity_scale(scene, unit)
    return Panel(array(values), title + suffix, _palette(norm), norm)


def _residual_panel(part: Likelihood, mean: Tensor, suffix: str) -> Panel:
    """One pixel's residual is mostly noise, and a misfit shows in the sum of its neighbours."""
    rate = part.rate(mean.to(part.counts))
    score = (
        -box_sum(part.slope(rate), 5) / box_sum(part.information(rate), 5).clamp_min(1e-30).sqrt()
    )
    title = f"Residual{suffix}, pooled, in stds"
    return Panel(array(score), title, "RdBu_r", colors.Normalize(-4, 4))


def _panels(likelihood: Likelihood, mean: Tensor, std: Tensor, truth: Tensor | None) -> list[Panel]:
    scene = array(mean if truth is None else truth)
    norm, parts = intensity_scale(scene), likelihood.parts()
    above = ", above the background" * bool(likelihood.background.any())
    palette, errors = _palette(norm), array(std)
    ours = [
        Panel(array(mean), f"Posterior mean{above}", palette, norm),
        Panel(errors, "Posterior std", "viridis", intensity_scale(errors)),
    ]
    known = [] if truth is None else [Panel(scene, "Truth", palette, norm)]
    if len(parts) == 1:
        last = [] if known else [_residual_panel(parts[0], mean, "")]
        return [*known, _data_panel(parts[0], scene, ""), *ours, *last]
    for number, part in enumerate(parts, 1):
        ours += [_data_panel(part, scene, f" {number}"), _residual_panel(part, mean, f" {number}")]
    return ours + known


def _sections(values: np.ndarray, point: Sequence[float]) -> list[np.ndarray]:
    """Through a point that is given as shares of the sides: across z, y and x."""
    if values.ndim < 3:
        return [values]
    return [values.take(int(at * values.shape[axis]), axis) for axis, at in enumerate(point)]


def effort(result: Result) -> str:
    """What a run spent, in words."""
    runs = result.details.get("frames", [result.details])
    rounds = names_in(result.method) == {"unrolled"} and not any(r["scores"] for r in runs)
    return f"{result.gradients:,} {'rounds' if rounds else 'gradients'}"


def _outline(axes: Any, regions: Regions, shape: tuple[int, ...], depth: int) -> None:
    """Along the edges of each region's pixels, in the slice at `depth` if it has slices."""
    edges, own = [], regions.shape_in(shape)
    for name, places in zip(regions.names, Groups(*regions.members(shape)).each(), strict=True):
        *slices, rows, columns = np.unravel_index(places, own)
        points = (columns + 1j * rows)[slices[0] == depth if slices else ...]
        for step in (1, -1, 1j, -1j):
            middles = points[~np.isin(points + step, points)] + step / 2
            edges.append(middles[:, None] + np.array([0.5j, -0.5j]) * step)
        if len(points) and len(regions.names) <= MOST_NAMES:
            top = points.imag.min() if axes.yaxis_inverted() else points.imag.max()
            style = {"ha": "center", "textcoords": "offset points", "parse_math": False}
            label = str(name).encode(errors="replace").decode()
            axes.annotate(label, (points.real.mean(), top), (0, 4), color=OUTLINE, size=8, **style)
    lines = np.concatenate(edges)
    segments = list(np.stack([lines.real, lines.imag], -1))
    axes.add_collection(LineCollection(segments, colors=OUTLINE, linewidths=0.8), autolim=False)


@modes.plain()
def plot_summary(
    result: Result,
    likelihood: Likelihood | Sequence[Likelihood],
    truth: Array | None = None,
    title: str | None = None,
    origin: str = "upper",
    *,
    wcs: Any = None,
    spacing: Sequence[float] | None = None,
    regions: Regions | None = None,
) -> Figure:
    """The data, mean and std, with the truth if it is given and otherwise the residual.

    Of a stack or a movie it shows the middle frame, three channels in colour, and
    of a volume three sections through its
    brightest part, drawn to `spacing`. FITS images want `origin="lower"`, and an astropy `wcs`
    labels them. `regions` are outlined and named on the mean.
    """
    mean, std, origin = result.mean, result.std, origin if wcs is None else "lower"
    real = None if truth is None else as_tensor(truth, "truth")
    words = [] if title is None else [title.encode(errors="replace").decode()]
    given = Space(tuple(mean.shape), result.axes)
    space, mean, std = given.standard, given.standardised(mean), given.standardised(std)
    real = None if real is None else given.standardised(real)
    regions = regions and regions.in_standard_order(given.spatial)
    colour = space.size("c") == 3 and space.axes.endswith("cyx")
    for letter in space.axes[: -len(space.spatial) - colour]:
        middle = len(mean) // 2
        words.append(f"{'channel' if letter == 'c' else 'frame'} {middle} of 0..{len(mean) - 1}")
        mean, std, real = mean[middle], std[middle], None if real is None else real[middle]
        likelihood = (
            likelihood.cut((middle,)) if isinstance(likelihood, Likelihood) else likelihood[middle]
        )
    words += [f"prior {result.prior}"] if isinstance(result.prior, str) else []
    assert isinstance(likelihood, Likelihood)
    likelihood = placed(likelihood)
    state = [effort(result), "converged" if result.converged else "not converged"]
    if isinstance(likelihood, Timing):
        at = (1,) * colour
        return plot_times(
            likelihood.images()[colour], mean[at], std[at], " · ".join(words + state), origin
        )
    if colour:
        words += state
        return plot_colour(likelihood, mean, std, real, " · ".join(words), origin)
    peak = [int(i) for i in np.unravel_index(int(box_mean(mean, 3).argmax()), mean.shape)]
    point = [(at + 0.5) / n for at, n in zip(peak, mean.shape, strict=True)]
    steps = spacing or result.details.get("prior", {}).get("spacing") or [1.0] * mean.ndim
    steps = steps[-mean.ndim :]
    # The height of each section, as a share of its width.
    sides = [n * step for n, step in zip(mean.shape, steps, strict=True)]
    shapes = [0.5] if min(sides[-2:]) == steps[-1] or len(sides) == 1 else [sides[-2] / sides[-1]]
    if mean.ndim == 3:
        words.append(f"sections through z, y, x = {', '.join(map(str, peak))}")
        shapes += [sides[0] / sides[2], sides[0] / sides[1]]
    words += state

    panels = _panels(likelihood, mean, std, real)
    columns = 2 if shapes[0] < 0.7 and mean.ndim < 3 else 4
    heights = [WIDTH / columns * min(max(shape, 0.25), 2) for shape in shapes]
    bands = math.ceil(len(panels) / columns)
    figure = Figure((WIDTH, bands * (sum(heights) + 0.85) + 0.3), dpi=110, layout="constrained")
    grid = figure.add_gridspec(bands * len(heights), columns, height_ratios=heights * bands)
    for index, (values, name, palette, norm) in enumerate(panels):
        sections = _sections(values, point)[: len(heights)]
        for k, section in enumerate(sections):
            on_grid = k == 0 and values.shape == mean.shape and section.ndim == 2
            style = {"cmap": palette, "norm": norm, "origin": origin}
            if values.ndim == 3:
                style["aspect"] = heights[k] * columns / WIDTH * section.shape[1] / section.shape[0]
            place = grid[index // columns * len(heights) + k, index % columns]
            own = len(panels) <= 4 or (not name[-1].isdigit() and "Residual" not in name)
            axes = figure.add_subplot(place, projection=wcs if on_grid and own else None)
            show(axes, section, [name, "z by x", "z by y"][k], k == len(sections) - 1, **style)
            if regions and on_grid and name.startswith("Posterior mean"):
                _outline(axes, regions, tuple(mean.shape), peak[0])
    figure.suptitle(" · ".join(words), parse_math=False)
    return figure
