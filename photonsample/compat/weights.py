"""Weights that were adapted under the third release."""

import math

import torch
from torch import Tensor

FEATURES = 16
GRAIN = 1.15  # that release's factor on the network's std


def upgraded(weights: dict[str, Tensor], features: int) -> dict[str, Tensor]:
    """They ignore the features that came later, and hold the factor themselves."""
    head = weights["head.weight"]
    block = 2 ** (head.ndim - 2)
    if "traits.weight" not in weights or head.shape[1] != FEATURES * block:
        return weights
    later = head.new_zeros(len(head), (features - FEATURES) * block, *head.shape[2:])
    bias = weights["tail.bias"].clone()
    bias[6 * block : 7 * block] += math.log(GRAIN)
    return weights | {"head.weight": torch.cat([head, later], 1), "tail.bias": bias}
