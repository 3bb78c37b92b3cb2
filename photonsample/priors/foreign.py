"""The one way in which a user's network is called. It is left as it was."""

import contextlib
import copy
import inspect
import itertools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook

from ..operators.boundary import extend
from ..space import Space

Function = Callable[..., Any]
MULTIPLES = (1, 2, 4, 8, 16, 32, 64, 128)  # that sizes are padded to, if the network needs it


class Unusable(ValueError, FloatingPointError):
    """A network cannot serve as a prior. Released programs catch that as a run that diverged."""


def _owner(function: Function) -> nn.Module | None:
    owner = getattr(function, "__self__", function)
    return owner if isinstance(owner, nn.Module) else None


def weights_of(function: Function) -> list[Tensor]:
    """The parameters and buffers of a module, or of the one whose method this is."""
    owner = _owner(function)
    return [] if owner is None else [*owner.parameters(), *owner.buffers()]


def name_of(function: Function) -> str:
    """For messages and checkpoints."""
    if not callable(function):
        raise TypeError(f"The network must be a module or a function, not {function!r}.")
    return str(getattr(function, "__name__", type(function).__name__))


class Network:
    """Calls it in eval mode, on its own device and in its own type.

    One is made for each run, so a copy that had to move to the run's device is never stale.
    """

    def __init__(self, function: Function, device: torch.device) -> None:
        self.given = function
        self._place(device)

    def _place(self, device: torch.device) -> None:
        function, self.device = self.given, device
        if any(one.device != device for one in weights_of(function)):
            twin = copy.deepcopy(owner := _owner(function))
            assert twin is not None
            twin.to(device)
            function = twin if owner is function else getattr(twin, function.__name__)
        self.function, self.watching = function, True
        self.modules: dict[int, nn.Module] = {}
        self.like: Tensor | None = None  # one of its weights
        if (owner := _owner(function)) is not None:
            self._meet(owner)

    def _meet(self, module: nn.Module) -> list[nn.Module]:
        new = [one for one in module.modules() if id(one) not in self.modules]
        self.modules |= {id(one): one for one in new}
        if self.like is None:
            self.like = next((t for t in weights_of(module) if t.is_floating_point()), None)
        return new

    @contextlib.contextmanager
    def _evaluating(self) -> Iterator[None]:
        """A function may hold modules anywhere, so the first calls watch which ones it runs."""
        training, thread = list[nn.Module](), threading.get_ident()

        def rest(modules: Any) -> None:
            for module in (one for one in modules if one.training):
                training.append(module)
                module.training = False

        def watch(module: nn.Module, _: object) -> None:
            if threading.get_ident() == thread:
                rest(self._meet(module))

        rest(self.modules.values())
        try:
            with (
                register_module_forward_pre_hook(watch)
                if self.watching
                else contextlib.nullcontext()
            ):
                yield
        finally:
            for module in training:
                module.training = True

    def __call__(self, x: Tensor, *others: Any) -> list[Tensor]:
        """Its outputs, like x. Autograd follows the call only if it follows x."""
        if x.device != self.device:
            self._place(x.device)
        like, following = (
            x if self.like is None else self.like,
            x.requires_grad and torch.is_grad_enabled(),
        )
        given = x.to(like.device, like.dtype, copy=True, memory_format=torch.contiguous_format)
        rest = [one.to(like.device) if isinstance(one, Tensor) else one for one in others]
        try:
            with self._evaluating(), torch.set_grad_enabled(following):
                output = self.function(given, *rest)
        except RuntimeError:
            if self.like is None or self.like is like:
                raise
            return self(x, *others)  # its weights have only now been seen
        self.watching = False
        output = getattr(output, "sample", output)  # as diffusers returns it
        outputs: list[Any] = list(output) if isinstance(output, tuple | list) else [output]
        if not all(isinstance(one, Tensor) for one in outputs):
            raise ValueError(f"it returned a {type(output).__name__}, not a tensor")
        if following and not outputs[0].requires_grad:
            raise ValueError("autograd cannot follow the network")
        return [(one if following else one.detach()).to(x) for one in outputs]


class OnImages:
    """A network for images shaped (batch, channels, *image), of whatever kind and size it takes.

    If it must, it gets the channels one by one, then the slices too, and a mirrored margin.
    `trial` makes a call, and raises an error if the output is not as it should be.
    """

    def __init__(
        self, network: Network, space: Space, trial: Callable[["OnImages"], object]
    ) -> None:
        self.network, self.shape = network, (space.size("c") or 1, *space.image)
        deep, errors = len(space.image) == 3, []
        layouts = [(0, False), *[(1, False)] * (self.shape[0] > 1), *[(0, True), (1, True)] * deep]
        for (self.grey, self.sliced), self.multiple in itertools.product(layouts, MULTIPLES):
            try:
                trial(self)
                return
            except Unusable:
                raise
            except Exception as error:  # the user's code has no one type of error
                errors.append(error)
        kind = f"(batch, {', '.join(map(str, self.shape))})"
        kind = f"a grey image shaped {kind}" if self.shape[0] == 1 else f"images shaped {kind}"
        raise ValueError(f"failed on {kind}: {errors[0]}") from errors[0]

    def __call__(self, x: Tensor, *others: Any) -> list[Tensor]:
        """Each of `others` is a number, or a tensor with an entry for each image."""
        count, given = len(x), x.transpose(1, 2) if self.sliced else x
        outer = given.shape[: 1 + self.sliced + self.grey]
        given = given.flatten(0, len(outer) - 1)
        given = given[:, None] if self.grey else given
        sizes = given.shape[2:]
        for axis, size in enumerate(sizes, 2):
            given = extend(given, axis, 0, -size % self.multiple, "reflect")
        repeats = len(given) // count
        rest = [v.repeat_interleave(repeats, 0) if isinstance(v, Tensor) else v for v in others]
        outputs = []
        for output in self.network(given, *rest):
            if (
                output.ndim != given.ndim
                or output.shape[2:] != given.shape[2:]
                or output.shape[1] % given.shape[1]
            ):
                raise ValueError(
                    f"it returned {tuple(output.shape)} for an input of shape {tuple(given.shape)}"
                )
            inside: Any = (..., *map(slice, sizes))
            for part in output[inside].split(given.shape[1], 1):
                whole = (part[:, 0] if self.grey else part).unflatten(0, outer)
                outputs.append(whole.transpose(1, 2) if self.sliced else whole)
        return outputs


NOISE_NAMES = ("sigma", "noise", "std", "ths", "thresh")


def takes_sigma(denoiser: Function) -> bool:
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
        return takes_sigma(inner) if (inner := getattr(denoiser, "_orig_mod", None)) else True
    if len(positional) < 2:
        return False
    if positional[1].kind == positional[1].VAR_POSITIONAL:  # it passes the rest on
        inner = getattr(denoiser, "denoiser", None)
        return callable(inner) and takes_sigma(inner)
    second = positional[1]
    return second.default is second.empty or any(n in second.name.lower() for n in NOISE_NAMES)
