"""Choosing one prior for all tiles, running each, and reporting on the whole."""

import contextlib
import math
import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from ...likelihoods import Likelihood
from ...methods import pacing
from ...methods.auto import choose
from ...methods.chain.method import Chain, find_weight
from ...methods.pilots import sparing_threads
from ...methods.recorder import Extras, Function
from ...methods.registry import method_for
from ...methods.scene import Scene
from ...methods.settings import Settings, Surroundings
from ...methods.unrolled.movie.pooling import REACH
from ...posterior import Posterior, placed
from ...run.runner import Runner
from ...samplers import Kinetic
from ...space import Space
from ...stats import fit
from ...support import archive, memory
from ...support.archive import Tree
from ...support.records import from_tree, to_tree
from ..joining import MAPS, nested
from ..result import Result
from ..solving import solve
from ..spreading import with_calibration
from .blending import MOST_FOR_HISTOGRAMS, Canvas, Share, joined_photometry, joined_traces
from .layout import Tile, Tiling

DISK = 64  # bytes a pixel, for the tiles and for the maps that are made of them


@dataclass(frozen=True)
class Shared:
    """What all the tiles of one image have in common. `prior` is an index into the candidates."""

    prior: int
    weight: float
    settled: bool
    gradients: int
    scores: Tree
    step: float | None = None  # between a movie's frames


@dataclass(frozen=True)
class Written:
    """A tile's file is whole."""


def sample_of(scene: Scene, tiling: Tiling, index: int, device: torch.device) -> Likelihood:
    """The part of an image that stands for all of it."""
    if (sample := scene.part(index, tiling.mosaic(scene))) is None:
        raise ValueError("Too little of the image is observed to choose a prior for its tiles.")
    return placed(sample, device)


def _agree(sample: Likelihood, settings: Settings, runner: Runner) -> Shared:
    with sparing_threads(sample, settings.priors):
        step = pacing.find_step(sample, settings, runner)
        settings = pacing.with_step(settings, step)
        plain = replace(settings, extras=Extras())
        start = choose(sample, plain, runner)[0]
        prior, settled, spent = start.posterior.prior, True, start.spent
        if prior.given_weight is None:
            budget = Chain(settings.asked or Kinetic()).budget(prior, settings)
            found = find_weight(start.posterior, runner, 1, start.u, budget)
            settled, spent = all(found.settled), spent + found.gradients
    index = [one.name for one in settings.priors].index(prior.name)
    return Shared(index, float(prior.weight), settled, spent, start.scores, step)


def _tile_settings(sample: Likelihood, shared: Shared, settings: Settings) -> Settings:
    """With the prior as it was fitted to the sample, and the whole budget for each tile."""
    posterior = Posterior(sample, pacing.with_step(settings, shared.step).priors[shared.prior])
    prior = posterior.prior
    prior.given_weight = shared.weight
    prior.weight.fill_(shared.weight)
    return method_for(prior, settings.asked).for_tiles(posterior, settings)


class _Job:
    """The tiles of one image."""

    def __init__(
        self,
        scene: Scene,
        tiling: Tiling,
        index: int,
        settings: Settings,
        shared: Shared,
        device: torch.device,
    ) -> None:
        sample = sample_of(scene, tiling, index, device)
        self.scene, self.index, self.sample = scene, index, sample
        self.settings = _tile_settings(sample, shared, settings)
        self.around = min(REACH, (tiling.frames or 0) // 2) * bool(tiling.lent)

    def _surroundings(self, tile: Tile, device: torch.device) -> Surroundings | None:
        if not self.around:
            return None
        window, frames = tile.lengthened(self.around, self.scene.shape[0])
        longer = self.scene.part(self.index, window)
        assert longer is not None  # it holds the tile's own data
        return Surroundings(placed(longer, device), frames)

    def outcome(self, tile: Tile, runner: Runner) -> Tree:
        if (likelihood := self.scene.part(self.index, tile.window)) is None:
            return {"warnings": ["It has no data, and is NaN."], "converged": True, "gradients": 0}
        likelihood = placed(likelihood, runner.device)
        likelihood.level = self.sample.level  # so that the weight means the same in every tile
        extras, weights = self.settings.extras, torch.from_numpy(tile.weights())
        regions = {
            n: one.in_tile(tile.place, tile.own, weights) for n, one in extras.regions.items()
        }
        shares: dict[str, Function] = {"flux": Share(tile)} | {n: regions[n] for n in extras.track}
        small = self.scene.count * math.prod(self.scene.shape) <= MOST_FOR_HISTOGRAMS
        extras = replace(extras, track=shares, regions=regions)
        around = self._surroundings(tile, runner.device)
        (result,) = solve(
            likelihood, replace(self.settings, extras=extras, around=around, tile=True), runner
        )
        notes = (
            likelihood.cautions() * bool(likelihood.counts.any())
            + result.warnings[: not result.converged]
        )
        check = from_tree(fit.Fit, result.details["fit"])
        at = np.array(check.spot.centre)
        if all(own.start <= i < own.stop for i, own in zip(at, tile.own, strict=True)):
            at += [place.start - own.start for place, own in zip(tile.place, tile.own, strict=True)]
            check = replace(check, spot=replace(check.spot, centre=at.tolist()))
        elif check.cause not in ("gain", "calibration"):  # a neighbour sees that place better
            check = replace(check, ok=True, cause=None, spot=replace(check.spot, stds=0.0))
        excused = not result.converged and check.cause in fit.VAGUE
        return {
            "maps": {name: getattr(result, name)[tile.own].float() for name in MAPS},
            "histogram": {name: v[tile.own] for name, v in result.histogram.items() if small},
            "traces": result.traces,
            "photometry": result.photometry,
            "present": {name: [one.present.tolist()] for name, one in regions.items()},
            "warnings": notes
            + ([] if check.ok or excused else [fit.advice(check, result.details.get("misfit", 0))]),
            "converged": result.converged,
            "gradients": result.gradients,
            "details": result.details | {"fit": to_tree(check)},
        }


@contextlib.contextmanager
def _folder(scene: Scene, runner: Runner) -> Iterator[Path]:
    """Where tiles are kept: beside the checkpoint, or else in a temporary folder."""
    if runner.checkpoint:
        (folder := runner.checkpoint.tiles).mkdir(exist_ok=True)
        yield folder
        return
    with tempfile.TemporaryDirectory(".tiles", ".", scene.scratch) as own:
        yield Path(
            runner.ranks.gather({"folder": str(Path(own).absolute())}, runner.device)[0]["folder"]
        )
        runner.ranks.gather({}, runner.device)  # until every process has read them


def solve_in_tiles(
    scene: Scene, tiling: Tiling, settings: Settings, runner: Runner, space: Space
) -> Result:
    """One result for all of the scene, whose images are the leading axes of `space`."""
    tiling = replace(tiling, lent=space.timed and method_for(settings.priors[0]).pools_frames)
    tiles = tiling.tiles(scene)
    with _folder(scene, runner) as folder:
        needed, room = DISK * scene.count * math.prod(scene.shape), shutil.disk_usage(folder).free
        if needed > room + sum(path.stat().st_size for path in folder.glob("tile-*")):
            raise OSError(
                f"The tiles need {needed / 1e9:.1f} GB in {folder.parent}, and "
                f"{room / 1e9:.1f} GB is free."
            )
        canvas = Canvas(scene.count, scene.shape, scene.scratch)
        reports = [
            _image(scene, tiling, i, settings, runner, folder, canvas, tiles)
            for i in range(scene.count)
        ]
    lead = Space(space.shape[: space.lead], space.axes[: space.lead])
    # What is small enough goes back to the device, as the result of a whole run is there.
    small = DISK * math.prod(space.shape) < memory.free_on(runner.device) / 2

    def shaped(tree: Tree) -> Tree:
        whole = {name: values.view(lead.shape + values.shape[1:]) for name, values in tree.items()}
        return archive.moved(whole, runner.device) if small else whole

    result = nested(reports, lead, shaped(canvas.maps) | {"histogram": shaped(canvas.histogram)})
    sums = archive.moved(
        {"traces": result.traces, "photometry": result.photometry}, result.mean.device
    )
    return replace(result, **sums)


def _image(
    scene: Scene,
    tiling: Tiling,
    index: int,
    settings: Settings,
    runner: Runner,
    folder: Path,
    canvas: Canvas,
    tiles: list[Tile],
) -> Result:
    """Run one image's tiles, add them to the canvas, and sum up what they found."""
    name, device = f"frame {index}, " * (scene.count > 1), runner.device
    runner = runner.during(index / scene.count, (index + 1) / scene.count)
    (shared,) = runner.during(0, 1 / (1 + len(tiles))).share(
        [f"{name}sample"],
        Shared,
        lambda _, on: _agree(sample_of(scene, tiling, index, device), settings, on),
    )
    label = runner.checkpoint.settle(runner.prefix) if runner.checkpoint else ""
    job = _Job(scene, tiling, index, settings, shared, device)
    paths = [folder / f"tile-{label}-{index}-{k}.npz" for k in range(len(tiles))]

    def work(k: int, on: Runner) -> Written:
        if not paths[k].exists():
            archive.clear_partials(paths[k])
            archive.write(paths[k], job.outcome(tiles[k], on), "tile", 1)
            memory.release(memory.LARGE)
        return Written()

    runner.during(1 / (1 + len(tiles)), 1).share(
        [f"{name}tile {k + 1} of {len(tiles)}" for k in range(len(tiles))],
        Written,
        work,
        kept=False,
    )
    outcomes = []
    for tile, path in zip(tiles, paths, strict=True):
        if not path.exists():
            raise OSError(
                f"{path} is missing. The processes of a tiled run must share that folder."
            )
        canvas.add(index, tile, outcome := archive.read(path, "tile", 1))
        outcomes.append({k: v for k, v in outcome.items() if k not in ("maps", "histogram")})
    mean = canvas.maps["mean"][index]
    means = {"flux": sum(part.nansum(dtype=torch.float64) for part in mean.flatten().split(2**22))}
    means |= {key: function(mean) for key, function in settings.extras.track.items()}
    details = [one["details"] for one in outcomes if "details" in one]
    worst = max(details, key=lambda one: (not one["fit"]["ok"], abs(one["fit"]["spot"]["stds"])))
    diagnostics = {
        k: max(one["diagnostics"][k] for one in details) for k in ("mean_error", "worst_rhat")
    }
    corners = [tuple(place.start for place in tile.place) for tile in tiles]
    notes = [
        f"Tile at {at}: {note}"
        for at, one in zip(corners, outcomes, strict=True)
        for note in one["warnings"]
    ]
    result = Result(
        **{name: values[index] for name, values in canvas.maps.items()},  # type: ignore[arg-type]
        seed=runner.seed,
        histogram={},
        prior=settings.priors[shared.prior].name,
        weight=shared.weight,
        gradients=shared.gradients + sum(one["gradients"] for one in outcomes),
        converged=shared.settled and all(one["converged"] for one in outcomes),
        warnings=["The prior's weight had not settled."] * (not shared.settled) + notes,
        traces=joined_traces(outcomes, means),  # type: ignore[arg-type]
        photometry={
            key: sums
            for key, regions in settings.extras.regions.items()
            if (sums := joined_photometry(outcomes, tiles, key, regions, scene.shape[0]))
        },
        details=worst
        | {
            "scores": shared.scores,
            "diagnostics": worst["diagnostics"] | diagnostics | {"weight_settled": shared.settled},
            "tiles": {"side": tiling.side, "count": len(tiles)},
        },
    )
    return with_calibration(result, job.sample, settings.extras.track)
