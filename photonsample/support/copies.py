"""Private copies of users' modules."""

import copy
from typing import TypeVar

from torch import nn

M = TypeVar("M", bound=nn.Module)


def clone(module: M) -> M:
    """A copy that shares its tensors, but can be moved, cast and reassigned on its own."""
    twin = copy.copy(module)
    twin._buffers = dict(module._buffers)
    twin._non_persistent_buffers_set = set(module._non_persistent_buffers_set)
    twin._parameters = {
        name: None if value is None else nn.Parameter(value.data, requires_grad=False)
        for name, value in module._parameters.items()
    }
    twin._modules = {
        name: None if child is None else clone(child) for name, child in module._modules.items()
    }
    return twin
