"""Carrying an error that is common to the whole image into a result's error bars."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..likelihoods import Likelihood
from ..methods.recorder import Function, evaluate
from ..support.archive import Tree
from .result import Result


def _normals(name: str, like: Tensor, axes: int) -> Tensor:
    """Draws along so many first axes of `like`. Every quantity gets the same ones for one name."""
    count, generator = like.shape[:axes].numel(), torch.Generator("cpu")
    order = torch.randperm(
        count, generator=generator.manual_seed(zlib.crc32(name.encode())), device="cpu"
    )
    draws = torch.special.ndtri((order.double() + 0.5) / count)
    return draws.to(like).view(*like.shape[:axes], *[1] * (like.ndim - axes))


def _shifted(
    traces: dict[str, Tensor], sizes: Mapping[str, Tensor], name: str
) -> dict[str, Tensor]:
    return traces | {k: traces[k] + _normals(name, traces[k], 2) * v for k, v in sizes.items()}


def _size(own: Tensor, others: Sequence[Tensor]) -> Tensor:
    """The RMS change, with the sign of its trend. `others` are from low to high."""
    changes = [other.to(own.device) - own for other in others]
    size = torch.stack(changes).square().mean(0).sqrt()
    return size.where(changes[-1] >= (changes[0] if len(changes) > 1 else 0), -size)


def _net(sums: Tree) -> Tensor:
    if "ring_flux" not in sums:  # a weighted mean
        return sums["flux"]
    return (sums["flux"] - sums["ring_flux"] * sums["pixels"] / sums["ring_pixels"]).nan_to_num()


def _photometry(result: Result) -> Tree:
    """A copy that keeps the variance of each sum's draws, from before any were shifted."""
    return {
        key: ({"sampled": result.traces[key].var((0, 1))} if key in result.traces else {}) | sums
        for key, sums in result.photometry.items()
    }


def with_runs(result: Result, first: Result, others: Sequence[Result], name: str) -> Result:
    """With the change from the `first` run to `others`, at one std of an unknown on each side."""
    change = _size(first.mean, [one.mean for one in others])
    sizes = {
        key: _size(draws.mean((0, 1)), [one.traces[key].mean((0, 1)) for one in others])
        for key, draws in first.traces.items()
    }
    photometry = _photometry(result)
    for key, sums in photometry.items():
        for column, of in (("flux_doubt", lambda sums: sums["flux"]), ("net_doubt", _net)):
            size = _size(of(sums), [of(one.photometry[key]) for one in others])
            sums[column] = sums.get(column, 0) + size.square()
    if (samples := result.samples) is not None:
        samples = (samples + _normals(name, samples, 1) * change).clamp_min(0)
    return replace(
        result,
        std=result.std.hypot(change),
        histogram={},
        samples=samples,
        traces=_shifted(result.traces, sizes, name),
        photometry=photometry,
        gradients=result.gradients + sum(one.gradients for one in others),
    )


def with_calibration(result: Result, data: Likelihood, track: Mapping[str, Function]) -> Result:
    """With the errors of an estimated gain and offset, which need no further run, in its sums.

    The maps are left as they are, so that gain × image + offset keeps its own error bars.
    """
    scale, level = data.calibration_errors()
    if not (scale or level):
        return result
    traces, mean = result.traces, result.mean.nan_to_num()

    def value(key: str, x: Tensor) -> Tensor:
        return evaluate(track[key], x[None])[0] if key in track else x.sum(dtype=torch.float64)

    for name, other in (("gain", mean * (1 + scale)), ("offset", mean + level)):
        sizes = {key: (value(key, other) - value(key, mean)).to(traces[key]) for key in traces}
        traces = _shifted(traces, sizes, name)
    photometry = {
        key: sums
        | {
            "flux_doubt": (sums.get("pixels", sums["flux"] * 0) * level).square(),
            "scale_doubt": torch.full_like(sums["flux"], scale**2),
        }
        for key, sums in _photometry(result).items()
    }
    return replace(result, traces=traces, photometry=photometry)


def with_doubt(result: Result, doubt: Tensor, generator: torch.Generator) -> Result:
    """With this further std at each pixel."""
    if (samples := result.samples) is not None:
        samples = (samples + torch.empty_like(samples).normal_(generator=generator) * doubt).abs()
    return replace(result, std=result.std.hypot(doubt), histogram={}, samples=samples)
