"""A network, made ready to run on a device."""

import copy
from typing import Any

import torch

from ...support.fastmath import has_bfloat16
from ..foreign import on_device
from ..loop.network import LoopNetwork
from .network import PoissonNetwork


def ready(network: Any, device: torch.device) -> Any:
    """A copy there. Our own kinds run in bfloat16 where the device has it."""
    if not isinstance(network, LoopNetwork | PoissonNetwork):
        return on_device(network, device)
    return copy.deepcopy(network).to(
        device, torch.bfloat16 if has_bfloat16(device) else torch.float32
    )
