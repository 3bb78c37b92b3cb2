"""Join the results of independent frames into that of their stack."""

import torch
from torch import Tensor

from ..stats.trace import thin
from .result import Result


def _shortest(tensors: list[Tensor], axis: int) -> Tensor:
    """Frames converge after different times, so thin all of them to the shortest's length."""
    length = min(tensor.shape[axis] for tensor in tensors)
    return torch.stack([thin(tensor, length, axis) for tensor in tensors], axis + 1)


def stack(frames: list[Result]) -> Result:
    """Maps gain a first axis, and the prior and the weight become lists."""
    first = frames[0]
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
        details={"model": first.details["model"], "frames": [frame.details for frame in frames]},
        traces={key: _shortest([one.traces[key] for one in frames], 1) for key in first.traces},
        histogram={k: torch.stack([one.histogram[k] for one in frames]) for k in first.histogram},
        samples=_shortest(samples, 0) if samples else None,
    )
