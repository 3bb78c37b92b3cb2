"""Independent frames: their likelihoods, and their results joined into that of the stack."""

import torch
from torch import Tensor

from ..likelihoods import Likelihood, cutting
from ..stats.trace import thin
from ..support.archive import Tree
from .result import Result


def as_frames(given: list[Likelihood], listed: bool) -> list[Likelihood]:
    """One likelihood for each frame, from a list of them or from that of a stack."""
    if listed:
        if len({(one.shape, one.counts.shape) for one in given}) > 1:
            raise ValueError("The likelihoods of frames must all have the same shape.")
        return given
    (whole,) = given
    if len(whole.shape) != 3 or any(part.counts.ndim != 3 for part in whole.parts()):
        raise ValueError(f"frames=True needs data with 3 axes, not {tuple(whole.counts.shape)}.")
    return [cutting.frame(whole, i) for i in range(whole.shape[0])]


def _shortest(tensors: list[Tensor], axis: int) -> Tensor:
    """Frames converge after different times, so thin all of them to the shortest's length."""
    length = min(tensor.shape[axis] for tensor in tensors)
    return torch.stack([thin(tensor, length, axis) for tensor in tensors], axis + 1)


def stacked_traces(frames: list[dict[str, Tensor]]) -> dict[str, Tensor]:
    """Shaped (chains, draws, frames, ...)."""
    return {name: _shortest([one[name] for one in frames], 1) for name in frames[0]}


def stacked_photometry(frames: list[Tree]) -> Tree:
    """With a first axis of frames; nothing if a frame from an older checkpoint has none."""
    return {
        name: {key: torch.stack([one[name][key] for one in frames]) for key in sums}
        for name, sums in frames[0].items()
        if all(name in one for one in frames)
    }


def stack(frames: list[Result]) -> Result:
    """Maps gain a first axis, and the prior and the weight become lists."""
    first = frames[0]
    instrument: dict[str, object] = {
        key: first.details[key]
        for key in ("model", "camera", "psf", "movie")
        if key in first.details
    }
    # The loop keeps no histogram, and then all intervals come from Gamma laws.
    shared = first.histogram if all(one.histogram for one in frames) else {}
    samples = [frame.samples for frame in frames if frame.samples is not None]
    return Result(
        mean=torch.stack([frame.mean for frame in frames]),
        std=torch.stack([frame.std for frame in frames]),
        error=torch.stack([frame.error for frame in frames]),
        ess=torch.stack([frame.ess for frame in frames]),
        rhat=torch.stack([frame.rhat for frame in frames]),
        residual=torch.stack([frame.residual for frame in frames]),
        prior=[frame.prior for frame in frames],
        weight=[frame.weight for frame in frames],
        gradients=sum(frame.gradients for frame in frames),
        converged=all(frame.converged for frame in frames),
        seed=first.seed,
        warnings=[f"Frame {i}: {note}" for i, one in enumerate(frames) for note in one.warnings],
        details={**instrument, "frames": [frame.details for frame in frames]},
        traces=stacked_traces([one.traces for one in frames]),
        histogram={k: torch.stack([one.histogram[k] for one in frames]) for k in shared},
        samples=_shortest(samples, 0) if samples else None,
        photometry=stacked_photometry([one.photometry for one in frames]),
    )
