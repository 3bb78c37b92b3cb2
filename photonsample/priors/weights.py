"""Finding and loading the weights of a network."""

from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import TypeVar

import torch
from torch import nn

Network = TypeVar("Network", bound=nn.Module)


def shipped(name: str) -> Path:
    """A wheel carries models/ inside the package, and a checkout keeps it beside."""
    package = Path(__file__).parents[1]
    return (package if (package / "models").is_dir() else package.parent) / "models" / name


def load(
    build: Callable[[], Network], path: str | PathLike[str], upgrade: Callable[[dict], dict] = dict
) -> Network:
    """A network in float32 and in eval mode, from a safetensors file."""
    from safetensors.torch import load_file

    with torch.device("meta"):  # random initial weights would advance the global generator
        network = build()
    network.load_state_dict(
        upgrade({k: v.float() for k, v in load_file(path).items()}), assign=True
    )
    return network.eval().requires_grad_(False)
