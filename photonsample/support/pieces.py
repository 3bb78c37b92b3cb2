"""Working on a batch a few items at a time, so that the temporaries stay in the cache."""

from collections.abc import Callable, Sequence

from torch import Tensor

PIXELS = 2**18


def piecewise(work: Callable[[slice], Sequence[Tensor]], like: Tensor) -> list[Tensor]:
    """What `work` gives for slices of the first axis of `like`, put together."""
    count, each = len(like), max(PIXELS // like[0].numel(), 1)
    if count <= each or not like.is_cpu:
        return list(work(slice(0, count)))
    wholes: list[Tensor] = []
    for start in range(0, count, each):
        parts = work(at := slice(start, min(start + each, count)))
        wholes = wholes or [one.new_empty(count, *one.shape[1:]) for one in parts]
        for whole, part in zip(wholes, parts, strict=True):
            whole[at] = part
    return wholes
