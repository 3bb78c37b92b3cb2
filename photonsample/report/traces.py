"""The pictures of a movie: its regions' traces, and an animation."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from .panels import Figure, intensity_scale

MOST_TRACES = 12
MOST_FRAMES = 120
SIDE = 256  # pixels, about, of each half of the animation


def plot_traces(rows: Sequence[Mapping[str, Any]]) -> Figure:
    """Each region's flux or change, with its interval, against time. `rows` are a table's."""
    traces, seen = dict[Any, list[Any]](), Counter[Any]()
    for row in rows:  # regions may share a name
        key: Any = row["region"], row.get("movie"), row.get("channel")
        seen[*key, row["frame"]] += 1
        traces.setdefault((*key, seen[*key, row["frame"]]), []).append(row)
    shown = list(traces)[:MOST_TRACES]
    time = "seconds" if "seconds" in rows[0] else "frame"
    value = next(name for name in ("change", "flux", "mean") if name in rows[0])
    figure = Figure((10, 0.8 + 1.5 * len(shown)), dpi=110, layout="constrained")
    every = figure.subplots(len(shown), sharex=True, squeeze=False)[:, 0]
    for axes, key in zip(every, shown, strict=True):
        x, y, low, high = (
            np.array([row[n] for row in traces[key]]) for n in (time, value, "low", "high")
        )
        if value == "change":
            low, high = (
                y + k * np.array([row["change_std"] for row in traces[key]])
                for k in (-1.645, 1.645)
            )
        axes.fill_between(x, low, high, alpha=0.3, linewidth=0)
        axes.plot(x, y, linewidth=1)
        title = str(key[0]) + ("" if key[1] is None else f", movie {key[1]}")
        axes.set_title(title, loc="left", fontsize=10, parse_math=False)
    every[-1].set_xlabel(time.title())
    more = f", for the first {len(shown)} of {len(traces)}" * (len(traces) > len(shown))
    figure.supylabel("ΔF/F₀" if value == "change" else value.title())
    figure.suptitle(f"Each frame's {value}, with its 90% interval{more}")
    return figure


def animate(path: Path, data: Callable[[int], np.ndarray], mean: Any, flipped: bool) -> None:
    """A GIF of evenly spread frames: the data, which is in the mean's units, beside the mean."""
    frames = np.unique(np.linspace(0, len(mean) - 1, MOST_FRAMES).astype(int)).tolist()
    norm = intensity_scale(np.array([np.asarray(mean[k]) for k in frames[:: len(frames) // 8 + 1]]))
    zoom = SIDE / max(mean.shape[1:])
    size = [max(round(n * (int(zoom) or zoom)), 1) for n in mean.shape[:0:-1]]

    def picture(values: np.ndarray) -> np.ndarray:
        grey = np.asarray(norm(np.nan_to_num(values))).clip(0, 1)[:: -1 if flipped else 1]
        method = Image.Resampling.NEAREST if zoom >= 1 else Image.Resampling.BOX
        return np.asarray(Image.fromarray((255 * grey).astype("u1")).resize(size, method))

    first, *others = (
        Image.fromarray(np.hstack([picture(data(k)), picture(np.asarray(mean[k]))])) for k in frames
    )
    first.save(path, "GIF", save_all=True, append_images=others, duration=100, loop=0)
