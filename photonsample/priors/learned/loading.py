"""Reading a network's weights, and making it ready to run on a device."""

import copy
import os
from typing import Any

import torch
from torch import nn

from ...compat.denoiser import PoissonNetwork
from ...compat.weights import upgraded
from ...numerics.unet import ORDERS
from ...support.fastmath import has_bfloat16
from .. import weights
from .network import FEATURES, LoopNetwork


def load_network(path: str | os.PathLike[str]) -> LoopNetwork | PoissonNetwork:
    """Whichever the file holds, for images or for volumes."""
    from safetensors import SafetensorError, safe_open

    try:
        with safe_open(path, "pt") as file:
            shape, names = file.get_slice("head.weight").get_shape(), file.keys()
        axes = len(shape) - 2
        looped = "traits.weight" in names
        network: LoopNetwork | PoissonNetwork = weights.load(
            lambda: LoopNetwork(axes) if looped else PoissonNetwork(axes),
            path,
            lambda tensors: upgraded(tensors, FEATURES),
        )
    except (SafetensorError, RuntimeError, KeyError) as error:
        cause = str(error).splitlines()[0].rstrip(":.")
        raise ValueError(
            f"{path} does not hold a network for the learned prior: {cause}."
        ) from None
    network.to(memory_format=ORDERS[axes])
    return network


def ready(network: nn.Module, device: torch.device) -> Any:
    """A copy there, in bfloat16 where the device has it."""
    return copy.deepcopy(network).to(
        device, torch.bfloat16 if has_bfloat16(device) else torch.float32
    )
