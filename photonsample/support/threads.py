"""Using the cores without spinning against other programs.

PyTorch's threads spin while they wait for each other. When two programs share the cores, each
short operation then lasts as long as the scheduler's time slice. So our own loops run PyTorch on
one thread, and only our kernels and a network's convolutions use the others.
"""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

CROWDED = 0.75  # a team that gets less of the processor than this may be sharing it
LONGEST_REST = 16.0  # seconds


class _Team:
    def __init__(self, size: int) -> None:
        self.size, self.rest, self.resting_until = size, 1.0, 0.0
        self.alone: dict[object, float] = {}  # the seconds that one thread takes, by shape

    def run(self, work: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        begun, used, alone = time.monotonic(), time.process_time(), self.alone.get(x.shape)
        if begun < self.resting_until and alone is not None and alone < torch.inf:
            return work(x)
        with _threads(self.size):
            result = work(x)
        took = time.monotonic() - begun
        if time.process_time() - used < CROWDED * self.size * took:
            if alone is None:  # one thread may stand in only if no bit of the result changes
                same = torch.equal(work(x), result)
                alone = self.alone[x.shape] = time.monotonic() - begun - took if same else torch.inf
            if alone < took:
                self.resting_until = time.monotonic() + self.rest
                self.rest = min(2 * self.rest, LONGEST_REST)
        return result


_own = threading.local()


@contextlib.contextmanager
def _threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextlib.contextmanager
def held_back() -> Iterator[None]:
    """Run PyTorch on one thread, and keep the others for `shared` and `count`."""
    if torch.get_num_threads() == 1:
        yield
        return
    _own.team = _Team(torch.get_num_threads())
    try:
        with _threads(1):
            yield
    finally:
        del _own.team


def count() -> int:
    """How many threads the user allows."""
    return int(_own.team.size) if hasattr(_own, "team") else torch.get_num_threads()


def shared(work: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """work(x) on all the threads, or on one while that is quicker. `work` must not change x."""
    team: _Team | None = getattr(_own, "team", None)
    return work(x) if team is None else team.run(work, x)
