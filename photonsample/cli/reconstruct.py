"""`photonsample reconstruct`: files in, a folder out."""

import contextlib
import functools
import math
import time
import warnings
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import photonsample as ps

from .. import io
from ..instrument import Observation, histograms
from ..instrument.observation import Shared
from ..instrument.stacks import indices_in
from ..io import sky
from . import folder, inputs, outputs, say, sources

if TYPE_CHECKING:
    import torch
    from torch import Tensor

    from ..inference.result import Result
    from ..priors import Prior
    from ..report import Regions

TABLE, TRACES, PREVIEW = "regions.csv", "traces.png", "preview.gif"


def default_device() -> "torch.device":
    """This process's GPU, if there is one."""
    from ..support.checks import local_device

    return local_device()


def report(result: "Result", seconds: float, place: Path) -> None:
    """The closing lines."""
    from ..report.summary import effort

    if isinstance(result.prior, str):
        chosen = ", chosen on held-out photons" if result.details["scores"] else ""
        weight = (
            ""
            if result.prior in ("pnp", "learned") or isinstance(result.weight, list)
            else f", weight {result.weight:.4g}"
        )
        say(f"Prior: {result.prior}{weight}{chosen}")
    else:
        counts = Counter(map(str, result.prior))
        each = ", ".join(f"{name} for {count}" for name, count in counts.items())
        say(f"Priors, by frame or channel: {each}")
    state = "Converged" if result.converged else "NOT converged"
    say(f"{state} after {effort(result)}, in {seconds:.1f} s (seed {result.seed})")
    found = result.details.get("diagnostics", {})
    if result.converged and found.get("restless_pixels"):
        where = tuple(found["most_restless"])
        say(f"{found['restless_pixels']} pixel(s) had not settled, the worst at {where}")
    for name, one in result.unknowns.items():
        say(f"{name}: {one.mean:.3g} ± {one.std:.2g}, which is in the error bars")
    say(f"Wrote the mean, std, summary.png and result.npz to {place}")


def _prior(args: Namespace, spacing: tuple[float, ...] | None) -> tuple["str | Prior", Any]:
    """The `prior` and `spacing` arguments."""
    from ..priors import PRIORS, WEIGHTED

    named = args.prior in (*PRIORS, "auto", "auto-tv")
    if (
        args.weight is None
        and not named
        and (Path(args.prior).is_file() or Path(args.prior).suffix)
    ):
        return ps.Learned(args.prior), None
    if args.weight is None:
        return args.prior, None if args.prior == "pnp" else spacing
    if args.prior not in WEIGHTED:
        raise ValueError(f"--weight needs one of --prior {', '.join(WEIGHTED)}, not {args.prior}.")
    return PRIORS[args.prior](args.weight, spacing=spacing), None


def _requested(args: Namespace) -> list[str]:
    """The names, or stems, of the outputs that flags ask for."""
    if args.interval is not None and not 0 < args.interval < 1:
        raise ValueError(f"--interval must be between 0 and 1, such as 0.9, not {args.interval}.")
    if args.above is not None and not 0 <= args.above < math.inf:
        raise ValueError(f"--above must be zero or positive, not {args.above}.")
    names = {
        "low": args.interval,
        "high": args.interval,
        "probability": args.above,
        "brightness": next((one for one in args.model or () if one in histograms.MODELS), None),
        TABLE: args.regions,
        **dict.fromkeys(sources.NAMES, args.sources),
        TRACES: args.regions if args.stack == "movie" else None,
        PREVIEW: args.stack if args.stack == "movie" else None,
    }
    return [name for name, flag in names.items() if flag is not None]


@contextlib.contextmanager
def _leaving_no_folder(place: Path, device: object) -> Iterator[None]:
    """If the run is refused, remove the folder that was made for it."""
    from torch import OutOfMemoryError

    new = not place.exists()
    try:
        yield
    except (ValueError, MemoryError, OSError, OutOfMemoryError) as error:
        if new and place.is_dir() and not any(place.iterdir()):
            place.rmdir()
        if isinstance(error, OutOfMemoryError):
            raise MemoryError(
                f"{device} ran out of memory. Use fewer chains, crop, or pass --device cpu."
            ) from error
        raise


def run(args: Namespace) -> None:
    """One result, from all the files."""
    for name in args.data:
        if Path(name).is_dir() and not io.is_zarr(name):
            raise ValueError(f"{name} is a folder. For a result of each file in it, pass --each.")
    report(*reconstruct(args, not args.quiet), args.out)


def reconstruct(args: Namespace, progress: Any, shared: Shared = None) -> tuple["Result", float]:
    """Check everything, sample, and write. Returns the result, and the seconds that it took."""
    check = partial(folder.check, args.out, args.overwrite, inputs.files(args), _requested(args))
    check()
    with warnings.catch_warnings(record=True) as caught:  # held back, so a mistake gets one line
        warnings.simplefilter("always", UserWarning)
        given = inputs.gather(args, shared)
        regions = None if args.regions is None else ps.Regions(args.regions, given.source)
        if regions:
            regions.members(given.shape)
        baseline = _baseline(args, given)
        if args.sources is not None:
            sources.check(given, args.sources)
    notes = list(dict.fromkeys(str(n.message) for n in caught if n.category is UserWarning))
    prior, spacing = _prior(args, given.spacing)
    from ..inference.tiles import Scene
    from ..support import checks

    device = checks.device(args.device or default_device())
    with _leaving_no_folder(args.out, device):
        like = outputs.writable(given.source, given.output_shape, args.out)
        for note in notes:
            if args.each:  # which gathers them
                warnings.warn(note, stacklevel=1)
            else:
                say(f"Note: {note}", error=True)
        if isinstance(given.likelihood, Scene):
            given.likelihood.scratch = args.out
        begun = time.monotonic()
        result = ps.reconstruct(
            given.model if given.unknown else given.likelihood,
            prior,
            args.sampler,
            args.gradients,
            args.chains,
            args.seed,
            device,
            progress,
            frames=given.frames,
            movie=given.layout.timed,
            spacing=spacing,
            track={"regions": regions} if regions else None,
            compile=args.compile,
            tile=args.tile,
            checkpoint=args.checkpoint,
            checkpoint_every=args.checkpoint_every,
            unknown=given.unknown,
        )
    seconds = time.monotonic() - begun
    if found := {name: float(one.mean) for name, one in result.unknowns.items()}:
        with warnings.catch_warnings(action="ignore"):
            given = replace(given, likelihood=given.model(**found))
    for index in given.blank:
        for values in (result.mean, result.std, *result.photometry.get("regions", {}).values()):
            values[index] = math.nan
        for draws in result.traces.values():
            draws[:, :, index] = math.nan
        result.histogram = {}
    if result._writes:
        figure = partial(_figure, result, given, regions, args)
        further = _further(result, given, regions, baseline)
        if args.sources is not None:
            further |= sources.writers(given, args.sources)
        files = outputs.Outputs(like, figure, _images(result, given, args), further)
        settings = inputs.settings(args) | {"device": str(device), "notes": notes}
        outputs.write(args.out, result, files, settings, check)
    return result, seconds


def _figure(
    result: "Result", given: Observation, regions: "Regions | None", args: Namespace
) -> Any:
    from ..inference.tiles import Scene
    from ..inference.tiles.layout import SAMPLE

    title = " + ".join(Path(name).name for name in args.data)
    origin = "lower" if given.source.format == "fits" else "upper"
    wcs, spacing = sky.wcs_of(given.source), given.spacing
    data = given.likelihood
    if isinstance(data, Scene):  # only the middle of it fits in memory, or in a picture
        sides = SAMPLE[len(data.shape)]
        middle = tuple(
            slice(max(n - s, 0) // 2, min((n + s) // 2, n))
            for n, s in zip(data.shape, sides, strict=True)
        )
        part = data.read(data.count // 2, tuple([piece] for piece in middle))
        if part is None:
            raise ValueError("the middle of the image has no data")
        index: Any = (..., *middle)
        result = replace(result, mean=result.mean[index], std=result.std[index])
        if part.shape != data.shape:
            title += f", from {tuple(piece.start for piece in middle)}"
        regions = regions if part.shape[-2:] == data.shape[-2:] else None
        data, wcs = [part] * data.count if given.frames else part, wcs and wcs[middle[-2:]]
    return ps.plot_summary(
        result, data, None, title, origin, wcs=wcs, spacing=spacing, regions=regions
    )


def _images(
    result: "Result", given: Observation, args: Namespace
) -> dict[str, Callable[[], np.ndarray]]:
    maps: dict[str, Callable[[], Tensor]] = {"mean": lambda: result.mean, "std": lambda: result.std}
    if args.interval is not None:
        maps["low"] = lambda: result.interval(args.interval)[0]
        maps["high"] = lambda: result.interval(args.interval)[1]
    if args.above is not None:
        maps["probability"] = partial(result.probability, args.above)

    if args.model and args.model[0] in histograms.MODELS:
        maps["brightness"] = partial(_brightness, given, result)

    def laid_out(make: Callable[[], "Tensor"]) -> np.ndarray:
        return given.layout.restore(make().cpu().numpy())

    return {name: partial(laid_out, make) for name, make in maps.items()}


def _brightness(given: Observation, result: "Result") -> "Tensor":
    """The photons of each pixel's signal, by the default."""
    import torch

    each: Any = given.likelihood if given.frames else [given.likelihood]
    with warnings.catch_warnings(action="ignore"):
        found = [
            ps.reconstruct(
                ps.Poisson(one.total, background=one.stray),
                seed=result.seed,
                progress=False,
                movie=given.layout.timed,
            )
            for one in each
        ]
    return torch.stack([one.mean for one in found]).view(result.mean.shape)


def _further(
    result: "Result", given: Observation, regions: "Regions | None", baseline: list[int] | None
) -> dict[str, Callable[[Path], None]]:
    """The writers of the table and of a movie's pictures, by the names of their files."""
    from ..report import traces
    from ..report.regions import write_table

    writers: dict[str, Callable[[Path], None]] = {}
    if regions:
        rows = functools.cache(partial(_rows, regions, result, given, baseline))
        writers[TABLE] = lambda path: write_table(path, rows())
    if regions and given.layout.timed:
        writers[TRACES] = lambda path: traces.plot_traces(rows()).savefig(path)
    if given.layout.timed:
        mean = (result.mean[0] if given.frames else result.mean).cpu()
        flipped = given.source.format == "fits"
        writers[PREVIEW] = lambda path: traces.animate(path, partial(_frame, given), mean, flipped)
    return writers


def _frame(given: Observation, index: int) -> np.ndarray:
    """One frame of the first movie's data, in about the image's units."""
    from ..inference.tiles import Scene

    data = given.likelihood[0] if isinstance(given.likelihood, list) else given.likelihood
    if isinstance(data, Scene):
        part, index = (
            data.read(0, ([slice(index, index + 1)], *([slice(0, n)] for n in data.shape[1:]))),
            0,
        )
        if part is None:
            return np.zeros(given.shape[1:])
        data = part
    data = data.parts()[0]
    counts, trials = (x.expand_as(data.counts)[index] for x in (data.counts, data.trials))
    return (counts / trials.clamp_min(1)).cpu().numpy()


def _rows(
    regions: "Regions", result: "Result", given: Observation, baseline: list[int] | None
) -> list[dict[str, Any]]:
    rows, layout = regions.table(result, baseline=baseline), given.layout
    if layout.joined:  # each row's place among all the images and channels
        count = result.mean.shape[int(given.frames)]
        rows = [row | {"frame": row.get("frame", 0) * count + row["channel"]} for row in rows]
    for column, letter in (("time", "T"), ("channel", "C"), ("slice", "Z")):
        if any(layout.axes[axis] == letter for axis in layout.apart) and (
            layout.timed or letter != "Z"
        ):
            indices = layout.indices(letter)
            rows = [
                row | {column: indices[row["movie" if layout.timed else "frame"]]} for row in rows
            ]
    if layout.timed and (picked := layout.picks.get(layout.image[0])):
        rows = [row | {"time": picked[row["frame"]]} for row in rows]
    if (interval := given.source.interval) and (layout.timed or "time" in rows[0]):
        rows = [row | {"seconds": row.get("time", row["frame"]) * interval} for row in rows]
    return rows


def _baseline(args: Namespace, given: Observation) -> list[int] | None:
    if args.baseline is None:
        return None
    layout = given.layout
    if args.regions is None or not (layout.timed or (len(layout.apart) == 1 and not layout.joined)):
        raise ValueError("--baseline needs --regions, and a movie or frames of one channel.")
    count = given.shape[0] if layout.timed else layout.lengths(layout.apart)[0]
    return indices_in(args.baseline, "--baseline", count)
