"""Keeping a caller's PyTorch modes out of our arithmetic."""

import contextlib
from collections.abc import Iterator

import torch


@contextlib.contextmanager
def plain() -> Iterator[None]:
    """No autocast, no inference mode and no reduced matrix products. It is also a decorator."""
    recording = torch.is_grad_enabled()
    with contextlib.ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.set_grad_enabled(recording))
        for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
            stack.enter_context(torch.autocast(kind, enabled=False))
        if (matmul := torch.backends.cuda.matmul).fp32_precision == "tf32":
            stack.callback(setattr, matmul, "fp32_precision", "tf32")
            matmul.fp32_precision = "ieee"
        yield


@contextlib.contextmanager
def differentiating() -> Iterator[None]:
    """Let autograd record, whatever the caller has turned off."""
    with torch.inference_mode(False), torch.enable_grad():
        yield
