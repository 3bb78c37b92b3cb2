"""Results of images or of channels, joined along a new first axis."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..space import Space
from ..stats.trace import thin
from ..support.archive import Tree
from .result import Result

MAPS = ("mean", "std", "error", "ess", "rhat", "residual")
PARTS = {"b": ("Frame", "frames"), "c": ("Channel", "channels")}  # in warnings, and in details


def _shortest(tensors: list[Tensor], axis: int) -> Tensor:
    """Runs converge after different times, so thin all of them to the shortest's length."""
    length = min(tensor.shape[axis] for tensor in tensors)
    return torch.stack([thin(tensor, length, axis) for tensor in tensors], axis + 1)


def _trees(trees: list[Tree]) -> Tree:
    """What all of them have. The network keeps no histogram, and an old checkpoint no sums."""
    return {
        key: (_trees if isinstance(value, dict) else torch.stack)([one[key] for one in trees])
        for key, value in trees[0].items()
        if all(key in one for one in trees)
    }


def stack(parts: Sequence[Result], letter: str, given: Tree | None = None) -> Result:
    """Along the batch, b, or the channels, c. `given` has any fields that are joined already.

    The prior and the weight become lists. The method, and channels' prior, do so if they differ.
    """
    first, (word, key) = parts[0], PARTS[letter]
    fields: Tree = given or {
        **{name: torch.stack([getattr(one, name) for one in parts]) for name in MAPS},
        "histogram": _trees([one.histogram for one in parts]),
    }

    def listed(name: str) -> Any:
        values = [getattr(one, name) for one in parts]
        alike = all(value == values[0] for value in values) and isinstance(values[0], str)
        return values[0] if alike and (letter == "c" or name == "method") else values

    shared: Collection[str] = ("model", "camera", "psf", "movie")
    shared = first.details if letter == "c" or "tiles" in first.details else shared
    samples = [one.samples for one in parts if one.samples is not None]
    return Result(
        **fields,
        axes=letter + first.axes,
        prior=listed("prior"),
        method=listed("method"),
        weight=[one.weight for one in parts],
        gradients=sum(one.gradients for one in parts),
        converged=all(one.converged for one in parts),
        seed=first.seed,
        warnings=[f"{word} {i}: {note}" for i, one in enumerate(parts) for note in one.warnings],
        details={k: v for k, v in first.details.items() if k in shared}
        | {key: [one.details for one in parts]},
        traces={name: _shortest([one.traces[name] for one in parts], 1) for name in first.traces},
        samples=_shortest(samples, 0) if samples else None,
        photometry=_trees([one.photometry for one in parts]),
    )


def nested(planes: Sequence[Result], lead: Space, given: Tree | None = None) -> Result:
    """From a result for each index of the `lead` axes, in C order."""
    if not lead.axes:
        return replace(planes[0], **given or {})
    size, rest = len(planes) // lead.shape[0], lead.without(lead.axes[0])
    inner = given and {name: given[name][0] for name in MAPS} | {"histogram": {}}
    groups = [nested(planes[k : k + size], rest, inner) for k in range(0, len(planes), size)]
    return stack(groups, lead.axes[0], given)


def in_order(result: Result, image: Space, data: Space) -> Result:
    """With its maps in the user's order of axes."""
    maps: Tree = {name: image.restored(getattr(result, name)) for name in MAPS[:-1]}
    return replace(
        result,
        **maps,
        axes=image.axes,
        residual=data.restored(result.residual),
        samples=None if result.samples is None else image.restored(result.samples),
        histogram={name: image.restored(values, 0) for name, values in result.histogram.items()},
    )
