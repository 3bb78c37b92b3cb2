"""Join the results of independent frames into that of their stack."""

from typing import Any

import torch

from .archive import Tree
from .job import MAPS
from .stats.trace import thin


def stack(frames: list[Tree]) -> Tree:
    """From and to the fields of a `Result`."""
    first = frames[0]

    def column(*keys: str) -> list[Any]:
        values = frames
        for key in keys:
            values = [value[key] for value in values]
        return values

    def shortest(tensors: list[torch.Tensor], axis: int) -> torch.Tensor:
        """Frames converge after different times, so thin all of them to the shortest's length."""
        length = min(tensor.shape[axis] for tensor in tensors)
        return torch.stack([thin(tensor, length, axis) for tensor in tensors], axis + 1)

    notes = [f"Frame {i}: {note}" for i, notes in enumerate(column("warnings")) for note in notes]
    return {key: torch.stack(column(key)) for key in (*MAPS, "residual")} | {
        "prior": column("prior"),
        "weight": column("weight"),
        "gradients": sum(column("gradients")),
        "converged": all(column("converged")),
        "seed": first["seed"],
        "warnings": notes,
        "details": {"model": first["details"]["model"], "frames": column("details")},
        "traces": {name: shortest(column("traces", name), 1) for name in first["traces"]},
        "histogram": {key: torch.stack(column("histogram", key)) for key in first["histogram"]},
        "samples": None if first["samples"] is None else shortest(column("samples"), 0),
    }
