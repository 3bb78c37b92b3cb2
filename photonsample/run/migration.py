"""Bringing the contents of an older checkpoint up to today's format."""

import torch

from ..support.archive import Tree


def migrate(content: Tree, version: int) -> Tree:
    """Version 1 had other defaults, which its jobs keep, and a flat state for the warm-up."""
    if version == 1:
        content["first_release"] = True
        for state in content["running"].values():
            state["tensors"], state["chain"] = state["chain"], {}
            state["recorder"]["batches"]["within"] = torch.empty(0)
            warmup = state["warmup"]
            moved = ("blocks", "log_sum", "log_weight", "drift", "settled")
            warmup["search"] = {key: warmup.pop(key) for key in moved} | {"steps": state["steps"]}
    return content
