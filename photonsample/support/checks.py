"""Turn users' arguments into tensors and numbers, or say what is wrong with them."""

import math
import numbers
import os
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor

Array = Any  # a NumPy array, a tensor, a nested list or a number
Shape = tuple[int, ...]


def _has_mask(value: Array) -> bool:
    if isinstance(value, list | tuple) and value and not np.isscalar(value[0]):
        return any(map(_has_mask, value))
    return bool(np.ma.is_masked(value))


def as_tensor(value: Array, name: str) -> Tensor:
    """A float64 copy of a real array of any type, byte order and strides."""
    if isinstance(value, Tensor):
        if value.is_complex():
            raise TypeError(f"{name} must hold real numbers, not {value.dtype}.")
        value = value.cpu() if value.is_mps else value  # which has no float64
        return value.detach().to(torch.float64, copy=True, memory_format=torch.contiguous_format)
    if _has_mask(value):
        raise ValueError(
            f"{name} is a masked array. Pass plain values, and a Mask as the operator."
        )
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}.")
    return torch.from_numpy(np.array(array, dtype=np.float64, order="C"))


def _values(count: Tensor, kind: str) -> str:
    return f"{int(count)} {kind} value{'s' * (int(count) != 1)}"


def finite(values: Tensor, name: str) -> Tensor:
    """Return `values` if there are some, and all are finite."""
    if values.numel() == 0:
        raise ValueError(f"{name} is empty: its shape is {tuple(values.shape)}.")
    if bad := (~values.isfinite()).sum():
        raise ValueError(
            f"{name} has {_values(bad, 'non-finite')} (NaN or infinity). "
            "Replace them, or leave bad data pixels out with a mask."
        )
    return values


def non_negative(values: Tensor, name: str, advice: str = "") -> Tensor:
    """Return `values` if they are all finite and at least zero."""
    if bad := (finite(values, name) < 0).sum():
        lowest = float(values.min())
        raise ValueError(
            f"{name} has {_values(bad, 'negative')} (lowest {lowest}). {advice}".strip()
        )
    return values


def whole(values: Tensor, name: str, advice: str = "") -> Tensor:
    """Return `values` if they are all whole numbers."""
    fractional = values != values.round()
    if bad := fractional.sum():
        example = float(values[fractional][0])
        raise ValueError(
            f"{name} has {_values(bad, 'fractional')} (such as {example:g}). {advice}".strip()
        )
    return values


def number_or_map(value: Array, name: str, shape: Shape) -> Tensor:
    """A number, or an array shaped like the data or like one frame of it."""
    tensor = as_tensor(value, name)
    if tensor.ndim:
        fits(tuple(tensor.shape), name, shape)
    return tensor


def fits(found: Shape, name: str, shape: Shape) -> None:
    """Require the shape of the data, or of one frame of a stack."""
    if found != shape and not (len(shape) == 3 and found == shape[1:]):
        raise ValueError(f"{name} has shape {found}, but the data has shape {shape}.")


def positive(value: float, name: str, *, or_zero: bool = False) -> float:
    """Return `value` as a float if it is finite and above zero."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number, not {value!r}.") from None
    if not math.isfinite(number) or number < 0 or (number == 0 and not or_zero):
        bound = "zero or positive" if or_zero else "positive"
        raise ValueError(f"{name} must be {bound} and finite, not {value}.")
    return number


def positive_or_none(value: float | None, name: str) -> float | None:
    """Like `positive`, for an argument whose default is worked out later."""
    return None if value is None else positive(value, name)


def integer(value: int, name: str, least: int = 1) -> int:
    """Return `value` as an int if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def one_of(value: str, name: str, known: Collection[str]) -> str:
    """Return `value` if it is a known name."""
    if not isinstance(value, str) or value not in known:
        raise ValueError(f"Unknown {name} {value!r}. Choose from: {', '.join(known)}.")
    return value


def local_device() -> torch.device:
    """This process's own GPU under `torchrun`, or else the current one, or else the CPU."""
    if not torch.cuda.is_available():
        return torch.device("cpu")
    if "LOCAL_RANK" not in os.environ:
        return torch.device("cuda", torch.cuda.current_device())
    return torch.device("cuda", int(os.environ["LOCAL_RANK"]) % torch.cuda.device_count())


def device(value: str | torch.device) -> torch.device:
    """Return the device if this machine has it. A bare "cuda" is this process's own."""
    if str(value).startswith("mps"):
        raise ValueError(
            "Apple's mps has no float64, which our sums and diagnostics need. Use the device cpu, "
            "which has a fast path on Apple's processors too."
        )
    try:
        found = torch.device(value)
        if found.type == "cuda" and found.index is None:
            found = local_device() if torch.cuda.is_available() else found
        torch.zeros(1, dtype=torch.float64, device=found).item()
    except (RuntimeError, AssertionError, TypeError, ImportError):
        known = ", ".join(["cpu", *(f"cuda:{i}" for i in range(torch.cuda.device_count()))])
        raise ValueError(f"No usable device {str(value)!r} here. Choose from: {known}.") from None
    return found
