"""Main memory: refusing a job that cannot fit, and giving back what is free. Imports no PyTorch."""

import contextlib
import ctypes
import mmap
import sys
import tempfile
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

BYTES_PER_PIXEL = 250  # and chain; docs/performance.md has the measurement
# By version: the folder, the files of the limit and of the use, and memory.stat's prefix.
CGROUPS = {
    1: ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    2: ("", "memory.max", "memory.current", ""),
}
LARGE = 2**19  # pixels; a smaller image would lose a third of its time to save a few MB
_MAPPED: "weakref.WeakSet[mmap.mmap]" = weakref.WeakSet()


def available(sharers: int = 1) -> int:
    """Bytes of main memory that this process can still take, as one of so many on the machine."""
    import psutil

    limits = [min([int(psutil.virtual_memory().available), *cgroup_room()]) // sharers]
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        used = process.memory_info()
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) > 0:
                limits.append(limit - taken)
    return max(min(limits), 0)


def free_on(device: Any, sharers: int = 1) -> int:
    """The same for a PyTorch device. What PyTorch has cached on a GPU counts as free."""
    if device.type != "cuda":
        return available(sharers)
    from torch import cuda

    return (
        cuda.mem_get_info(device)[0] + cuda.memory_reserved(device) - cuda.memory_allocated(device)
    )


def cgroup_room(root: Path = Path("/")) -> Iterator[int]:
    """What is left under each limit of this process's control groups, and of those above them."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, name in (line.split(":", 2) for line in lines if line.count(":") > 1):
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, limit, usage, prefix = CGROUPS[1 if controllers else 2]
        own = Path(name.lstrip("/"))
        for group in (root / "sys/fs/cgroup" / mount / part for part in (own, *own.parents)):
            with contextlib.suppress(OSError, ValueError):  # no such group, or a limit of "max"
                room = int((group / limit).read_text())
                with contextlib.suppress(OSError):
                    room -= int((group / usage).read_text())
                    figures = dict(map(str.split, (group / "memory.stat").read_text().splitlines()))
                    # Cached files count as in use, but give way.
                    room += sum(
                        int(figures.get(f"{prefix}{k}_file", 0)) for k in ("active", "inactive")
                    )
                yield room


def release(pixels: int) -> None:
    """Return freed memory to the system, before more is taken.

    glibc often cannot reuse a freed tensor's block for the next, and keeps it all the same. That
    adds up to 80 bytes a pixel to a run's peak.
    """
    if pixels >= LARGE and sys.platform == "linux":
        with contextlib.suppress(AttributeError):  # another C library
            ctypes.CDLL(None).malloc_trim(0)


def keep_warm() -> None:
    """Keep glibc from returning a step's temporaries to the system, only to ask for them again.

    That costs a tenth of a small run. glibc holds on to twice the largest block that it has seen
    freed, up to 32 MB, so this frees one that was never touched. It overrides no setting.
    """
    np.empty(2**25 - 2**16, np.uint8)


def mapped(size: int, folder: Path | None) -> mmap.mmap:
    """So many zero bytes, in a temporary file that lasts as long as they are in use."""
    with tempfile.TemporaryFile(dir=folder) as file:
        file.truncate(size)
        _MAPPED.add(buffer := mmap.mmap(file.fileno(), 0))
    return buffer


def page_out() -> None:
    """Leave all that is `mapped` to its files, so that it does not count against this process."""
    for buffer in list(_MAPPED):
        with contextlib.suppress(AttributeError):  # Windows
            buffer.madvise(mmap.MADV_DONTNEED)


def needed(pixels: int, chains: int, samples: int, extra: int) -> int:
    """In bytes."""
    return pixels * ((BYTES_PER_PIXEL + extra) * chains + 16 * samples)


def fits(pixels: int, chains: int, samples: int, free: int | None, extra: int) -> bool:
    """Whether `require` would let the job run."""
    return needed(pixels, chains, samples, extra) <= (available() if free is None else free)


def require(
    pixels: int, chains: int = 1, samples: int = 0, free: int | None = None, extra: int = 0
) -> None:
    """Raise MemoryError unless the job fits in `free` bytes, by default those of main memory.

    `extra` is what its sampler and prior need beyond the usual, per pixel and chain.
    """
    size = needed(pixels, chains, samples, extra)
    free = available() if free is None else free
    if size > free:
        raise MemoryError(
            f"{pixels:,} pixels and {chains:,} chain(s) need about {size / 1e9:.1f} GB of "
            f"memory, and {free / 1e9:.1f} GB is free. Use fewer chains or samples, or crop."
        )
