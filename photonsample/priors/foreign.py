"""Using a network that belongs to the user, and leaving it as it was."""

import contextlib
import copy
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

Function = Callable[..., Any]


def on_device(denoiser: Function, device: torch.device) -> Function:
    """The network itself if its weights are there already, and otherwise a copy."""
    if isinstance(denoiser, nn.Module) and any(t.device != device for t in weights_of(denoiser)):
        return copy.deepcopy(denoiser).to(device)
    return denoiser


def weights_of(denoiser: Function) -> list[Tensor]:
    """Its parameters and buffers."""
    if not isinstance(denoiser, nn.Module):
        return []
    return list(itertools.chain(denoiser.parameters(), denoiser.buffers()))


@contextlib.contextmanager
def evaluating(denoiser: Function) -> Iterator[None]:
    """Put a module in eval mode for a while."""
    modules = denoiser.modules() if isinstance(denoiser, nn.Module) else ()
    training = [module for module in modules if module.training]
    for module in training:
        module.training = False
    try:
        yield
    finally:
        for module in training:
            module.training = True
