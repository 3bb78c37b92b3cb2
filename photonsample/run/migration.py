"""Bringing the contents of an older checkpoint up to today's format."""

import torch

from ..support.archive import Tree


def migrate(content: Tree, version: int) -> Tree:
    """Version 1 had other defaults, which its jobs keep, and a flat state for the warm-up.

    Version 2 ran the learned prior in chains that are gone, so an unfinished one starts again.
    """
    if version == 1:
        content["first_release"] = True
        for state in content["running"].values():
            state["tensors"], state["chain"] = state["chain"], {}
            state["recorder"]["batches"]["within"] = torch.empty(0)
            warmup = state["warmup"]
            moved = ("blocks", "log_sum", "log_weight", "drift", "settled")
            warmup["search"] = {key: warmup.pop(key) for key in moved} | {"steps": state["steps"]}
    if version == 2:
        running = content["running"]
        content["running"] = {k: v for k, v in running.items() if "twin" not in v["tensors"]}
        if len(content["running"]) < len(running):
            content["note"] = (
                "its unfinished run of the learned prior starts again. The rest is kept."
            )
    return content
