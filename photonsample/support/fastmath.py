"""Functions that the compiler would otherwise get wrong or slow."""

import torch
from torch import Tensor


def expm1(x: Tensor) -> Tensor:
    """exp(x) - 1 for x ≥ 0, for use as a divisor: its reciprocal is good to float32 round-off.

    The compiler writes exp(x) - 1, which has no digits left at the rates of first-photon data,
    and calls a library for each vector. A short series and three doublings do neither.
    """
    if not torch.compiler.is_compiling():
        return x.expm1()
    t = x.clamp_max(30) * 0.125
    value = t * (1 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t * (1 / 120 + t * (1 / 720))))))
    for _ in range(3):
        value = value * (value + 2)
    return value


def has_bfloat16(device: torch.device) -> bool:
    """Whether the device has instructions for it. Emulated, it is far slower than float32."""
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device)[0] >= 8
    supported = getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)
    return (
        device.type == "cpu" and torch.backends.cpu.get_cpu_capability() == "AVX512" and supported()
    )
