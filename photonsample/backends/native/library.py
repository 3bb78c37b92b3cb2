"""Building the C++ kernels, keeping the build, and calling it on tensors."""

import contextlib
import ctypes
import functools
import hashlib
import os
import platform
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

from ...support.archive import replacing
from ..base import Unavailable

Call = Callable[[], object]

SOURCES = Path(__file__).with_name("kernels")
FLAGS = ["-std=c++17", "-O2", "-shared", "-fPIC", "-fno-math-errno", "-fno-trapping-math"]
FEWEST_SHARED = 16_384  # pixels; below this, waking a second thread costs more than it saves


def _commands() -> list[list[str]]:
    """How to build, best first: with threads, and then without."""
    command = [*shlex.split(os.environ.get("CXX") or "c++"), *FLAGS]
    if torch.backends.cpu.get_cpu_capability() in ("AVX2", "AVX512"):
        command += ["-mavx2", "-mfma"]
    # Only GCC on Linux is known to share its OpenMP threads with PyTorch.
    threads = ["-fopenmp", "-fopenmp-simd"] if sys.platform == "linux" else ["-fopenmp-simd"]
    return [[*command, option] for option in threads]


def _build(commands: list[list[str]], target: Path) -> None:
    source = "".join(f'#include "{path.name}"\n' for path in sorted(SOURCES.glob("*.cpp")))
    with replacing(target) as partial:
        for command in commands:
            words = [*command, "-I", str(SOURCES), "-o", str(partial), "-x", "c++", "-"]
            try:
                done = subprocess.run(words, input=source.encode(), capture_output=True)
            except OSError:
                raise Unavailable(
                    f"there is no C++ compiler called {command[0]}. Install one, or set CXX."
                ) from None
            if done.returncode == 0:
                return
        lines = done.stderr.decode(errors="replace").splitlines()
        cause = next((line for line in lines if "error" in line), f"status {done.returncode}")
        raise Unavailable(f"{command[0]} failed with {cause}")


def _open(commands: list[list[str]], target: Path) -> ctypes.CDLL:
    try:
        return ctypes.CDLL(str(target))
    except OSError:  # not built yet, or built for another system that shares the folder
        target.parent.mkdir(parents=True, exist_ok=True)
        _build(commands, target)
        return ctypes.CDLL(str(target))


@functools.cache
def attempt() -> ctypes.CDLL | str:
    """The kernels, from the user's cache folder if they were built before; or what went wrong."""
    commands = _commands()
    texts = [path.read_bytes() for path in sorted(SOURCES.glob("*.?pp"))]
    key = hashlib.sha256(repr([commands, platform.machine(), texts]).encode()).hexdigest()
    name = f"kernels-{key[:16]}.so"
    try:
        with contextlib.suppress(OSError, RuntimeError):  # no home folder, or a read-only one
            cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
            return _open(commands, cache.absolute() / "photonsample" / name)
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            return _open(commands, Path(folder) / name)
    except (OSError, Unavailable) as error:
        return str(error)


def load() -> ctypes.CDLL:
    """The kernels. A build that has failed is not tried again."""
    if isinstance(outcome := attempt(), str):
        raise Unavailable(outcome)
    return outcome


def threads(work: Tensor) -> int:
    """How many threads share a pass over this tensor."""
    return torch.get_num_threads() if work.numel() >= FEWEST_SHARED else 1


def scratch(work: Tensor, floats: int) -> tuple[Tensor, int]:
    """Zeros for each thread, a cache line apart, and the distance between threads' shares."""
    room = (floats + 31) // 16 * 16
    return work.new_zeros(threads(work), room), room


def _argument(value: Tensor | int | float) -> object:
    if isinstance(value, Tensor):
        if not value.is_cpu or not value.is_contiguous() or value.dtype == torch.float64:
            raise TypeError("A kernel takes contiguous CPU tensors, in float32 if they are real.")
        pointer = ctypes.c_void_p(value.data_ptr())
        pointer.owner = value  # type: ignore[attr-defined]  # keeps the memory alive
        return pointer
    return ctypes.c_float(value) if isinstance(value, float) else ctypes.c_longlong(value)


def bind(name: str, first: Tensor, *others: Tensor | int | float) -> Call:
    """A kernel with its arguments. It sees every later change that is made to them in place."""
    kernel = load()[name]
    kernel.restype = None
    return functools.partial(kernel, *map(_argument, (threads(first), first, *others)))
