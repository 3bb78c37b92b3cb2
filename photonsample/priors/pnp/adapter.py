"""Call any denoiser on images of any size, dtype and device."""

import inspect

import torch
from torch import Tensor, nn

from ...operators.boundary import extend
from ..foreign import Function, evaluating, on_device, weights_of
from .network import Denoiser

MULTIPLE = 32  # sizes are padded to this, so that a network can halve them five times
NOISE_NAMES = ("sigma", "noise", "std", "ths", "thresh")


def _takes_sigma(denoiser: Function) -> bool:
    """Whether the second argument is a noise level: it is required, or is named like one."""
    function = denoiser.forward if isinstance(denoiser, nn.Module) else denoiser
    if schema := getattr(function, "schema", None):  # TorchScript has no Python signature
        return len(schema.arguments) > 2
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return False
    positional = [p for p in parameters if p.kind <= p.VAR_POSITIONAL]
    if positional and positional[0].kind == positional[0].VAR_POSITIONAL:  # a wrapper
        return _takes_sigma(inner) if (inner := getattr(denoiser, "_orig_mod", None)) else True
    if len(positional) < 2:
        return False
    if positional[1].kind == positional[1].VAR_POSITIONAL:  # it passes the rest on
        inner = getattr(denoiser, "denoiser", None)
        return callable(inner) and _takes_sigma(inner)
    second = positional[1]
    return second.default is second.empty or any(n in second.name.lower() for n in NOISE_NAMES)


class Adapter:
    """Wraps a denoiser, and leaves the user's object as it found it."""

    def __init__(self, denoiser: Function) -> None:
        if not callable(denoiser):
            raise TypeError(f"denoiser must be a module or a function, not {denoiser!r}.")
        self.denoiser, self.takes_sigma = denoiser, _takes_sigma(denoiser)
        self.name = getattr(denoiser, "__name__", type(denoiser).__name__)
        self.copies: dict[torch.device, Function] = {}

    def tensors(self) -> list[Tensor]:
        """The denoiser's weights."""
        return weights_of(self.denoiser)

    def _on(self, device: torch.device) -> Function:
        if device not in self.copies:
            self.copies[device] = on_device(self.denoiser, device)
        return self.copies[device]

    def __call__(self, z: Tensor, sigma: float) -> Tensor:
        """Denoise (batch, height, width)."""
        denoiser = self._on(z.device)
        dtype = next((t.dtype for t in weights_of(denoiser) if t.is_floating_point()), z.dtype)
        if isinstance(denoiser, Denoiser):  # it takes any size and range
            with torch.no_grad():
                return denoiser.once(z[:, None].to(dtype), sigma)[:, 0].to(z.dtype)
        # The denoiser sees only 0..1. What lies outside passes through, so no flux is cut off.
        height, width = z.shape[-2:]
        inside = z.clamp(0, 1)
        padded = extend(inside, -2, 0, -height % MULTIPLE, "reflect")
        padded = extend(padded, -1, 0, -width % MULTIPLE, "reflect")[:, None]
        padded = padded.to(dtype, copy=True, memory_format=torch.contiguous_format)
        with torch.no_grad(), evaluating(denoiser):
            output = denoiser(padded, sigma) if self.takes_sigma else denoiser(padded)
        if not isinstance(output, Tensor) or output.shape != padded.shape:
            found = tuple(output.shape) if isinstance(output, Tensor) else type(output).__name__
            raise ValueError(f"it returned {found} for an input of shape {tuple(padded.shape)}")
        return output.detach()[:, 0, :height, :width].to(z.dtype) + (z - inside)
