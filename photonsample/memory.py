"""Refuse a job that cannot fit in memory, before it starts. Imports no PyTorch."""

import contextlib
from pathlib import Path

BYTES_PER_PIXEL = 300  # and chain; docs/performance.md has the measurement


def available() -> int:
    """Bytes of main memory that this process can still take."""
    import psutil

    free = int(psutil.virtual_memory().available)
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            free = min(free, int(Path(limit).read_text()))
    return free


def require(pixels: int, chains: int = 1, samples: int = 0, free: int | None = None) -> None:
    """Raise MemoryError unless the job fits in `free` bytes, by default those of main memory."""
    needed = pixels * (BYTES_PER_PIXEL * chains + 16 * samples)
    free = available() if free is None else free
    if needed > free:
        raise MemoryError(
            f"{pixels:,} pixels and {chains:,} chain(s) need about {needed / 1e9:.1f} GB of "
            f"memory, and {free / 1e9:.1f} GB is free. Use fewer chains or samples, or crop."
        )
