"""Main memory: refusing a job that cannot fit, and giving back what is free. Imports no PyTorch."""

import contextlib
import ctypes
import sys
from pathlib import Path

BYTES_PER_PIXEL = 250  # and chain; docs/performance.md has the measurement
LARGE = 2**17  # pixels; a smaller image's memory is not worth a search of the heap


def available() -> int:
    """Bytes of main memory that this process can still take."""
    import psutil

    free = int(psutil.virtual_memory().available)
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            free = min(free, int(Path(limit).read_text()))
    return free


def release(pixels: int) -> None:
    """Return freed memory to the system, before more is taken.

    glibc often cannot reuse a freed tensor's block for the next, and keeps it all the same. That
    adds up to 80 bytes a pixel to a run's peak.
    """
    if pixels >= LARGE and sys.platform == "linux":
        with contextlib.suppress(AttributeError):  # another C library
            ctypes.CDLL(None).malloc_trim(0)


def _needed(pixels: int, chains: int, samples: int, extra: int) -> int:
    return pixels * ((BYTES_PER_PIXEL + extra) * chains + 16 * samples)


def fits(pixels: int, chains: int, samples: int, free: int | None, extra: int) -> bool:
    """Whether `require` would let the job run."""
    return _needed(pixels, chains, samples, extra) <= (available() if free is None else free)


def require(
    pixels: int, chains: int = 1, samples: int = 0, free: int | None = None, extra: int = 0
) -> None:
    """Raise MemoryError unless the job fits in `free` bytes, by default those of main memory.

    `extra` is what its sampler and prior need beyond the usual, per pixel and chain.
    """
    needed = _needed(pixels, chains, samples, extra)
    free = available() if free is None else free
    if needed > free:
        raise MemoryError(
            f"{pixels:,} pixels and {chains:,} chain(s) need about {needed / 1e9:.1f} GB of "
            f"memory, and {free / 1e9:.1f} GB is free. Use fewer chains or samples, or crop."
        )
