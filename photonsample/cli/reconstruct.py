"""`photonsample reconstruct`: files in, a folder out."""

import contextlib
import math
import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import photonsample as ps

from ..instrument import Observation
from ..io import sky
from . import folder, inputs, outputs, say

if TYPE_CHECKING:
    import torch
    from torch import Tensor

    from ..inference.result import Result
    from ..priors import Prior
    from ..report import Regions

TABLE = "regions.csv"


def default_device() -> "torch.device":
    """This process's GPU, if there is one."""
    from ..support.checks import local_device

    return local_device()


def report(result: "Result", seconds: float, place: Path) -> None:
    """The closing lines."""
    if isinstance(result.prior, str):
        chosen = ", chosen on held-out photons" if result.details["scores"] else ""
        weight = "" if result.prior in ("pnp", "learned") else f", weight {result.weight:.4g}"
        say(f"Prior: {result.prior}{weight}{chosen}")
    else:
        say(f"Priors, by frame: {', '.join(result.prior)}")
    state = "Converged" if result.converged else "NOT converged"
    say(f"{state} after {result.gradients:,} gradients, in {seconds:.1f} s (seed {result.seed})")
    say(f"Wrote the mean, std, summary.png and result.npz to {place}")


def _prior(args: Namespace, spacing: tuple[float, ...] | None) -> tuple["str | Prior", Any]:
    """The `prior` and `spacing` arguments."""
    from ..priors import PRIORS, WEIGHTED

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
        TABLE: args.regions,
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
    """Check everything, sample, and write."""
    check = partial(folder.check, args.out, args.overwrite, inputs.files(args), _requested(args))
    check()
    with warnings.catch_warnings(record=True) as caught:  # held back, so a mistake gets one line
        warnings.simplefilter("always", UserWarning)
        given = inputs.gather(args)
        regions = None if args.regions is None else ps.Regions(args.regions, given.source)
        if regions:
            regions.members(given.shape)
    notes = list(dict.fromkeys(str(n.message) for n in caught if n.category is UserWarning))
    prior, spacing = _prior(args, given.spacing)
    from ..inference.tiles import Scene
    from ..support import checks

    device = checks.device(args.device or default_device())
    with _leaving_no_folder(args.out, device):
        like = outputs.writable(given.source, given.output_shape, args.out)
        for note in notes:
            say(f"Note: {note}", error=True)
        if isinstance(given.likelihood, Scene):
            given.likelihood.scratch = args.out
        begun = time.monotonic()
        result = ps.reconstruct(
            given.likelihood,
            prior,
            args.sampler,
            args.gradients,
            args.chains,
            args.seed,
            device,
            not args.quiet,
            frames=given.frames,
            spacing=spacing,
            track={"regions": regions} if regions else None,
            compile=args.compile,
            tile=args.tile,
            checkpoint=args.checkpoint,
            checkpoint_every=args.checkpoint_every,
        )
    seconds = time.monotonic() - begun
    if result._writes:
        tables = {TABLE: partial(_write_table, regions, result, given, args)} if regions else {}
        files = outputs.Outputs(
            like, partial(_figure, result, given, args), _images(result, given, args), tables
        )
        settings = inputs.settings(args) | {"device": str(device), "notes": notes}
        outputs.write(args.out, result, files, settings, check)
    report(result, seconds, args.out)


def _figure(result: "Result", given: Observation, args: Namespace) -> Any:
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
        data, wcs = [part] * data.count if given.frames else part, wcs and wcs[middle[-2:]]
    return ps.plot_summary(result, data, None, title, origin, wcs=wcs, spacing=spacing)


def _images(
    result: "Result", given: Observation, args: Namespace
) -> dict[str, Callable[[], np.ndarray]]:
    maps: dict[str, Callable[[], Tensor]] = {"mean": lambda: result.mean, "std": lambda: result.std}
    if args.interval is not None:
        maps["low"] = lambda: result.interval(args.interval)[0]
        maps["high"] = lambda: result.interval(args.interval)[1]
    if args.above is not None:
        maps["probability"] = partial(result.probability, args.above)

    def laid_out(make: Callable[[], "Tensor"]) -> np.ndarray:
        return given.layout.restore(make().cpu().numpy())

    return {name: partial(laid_out, make) for name, make in maps.items()}


def _write_table(
    regions: "Regions", result: "Result", given: Observation, args: Namespace, path: Path
) -> None:
    from ..report.regions import write_table

    rows = regions.table(result)
    for column, letter in (("time", "T"), ("channel", "C")):
        if any(given.layout.axes[axis] == letter for axis in given.layout.apart):
            indices = given.layout.indices(letter)
            rows = [row | {column: indices[row["frame"]]} for row in rows]
    write_table(path, rows)
