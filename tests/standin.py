"""A stand-in for a CUDA device, for machines that have none.

    with standin.cuda() as gpu:
        result = ps.reconstruct(likelihood, device="cuda")   # or the command, which picks it itself
        assert result.mean.is_cuda
    gpu.syncs      # Counter, by "file:line": reads back to the host
    gpu.uploads    # the same, for copies to the device, which also wait for it
    gpu.calls      # Counter, by name: the functions that ran on it
    gpu.peak       # the most bytes that it held, without any function's own temporaries

The numbers stay on the CPU, and a mark on a tensor's storage says that it is "on the GPU". As on a
real one, these raise: `.numpy()` and `np.asarray`, operations that mix devices, a generator of the
other device, and a read or an upload while a CUDA graph is captured. A graph replays the recorded
operations on the recorded tensors, so a buffer that was replaced is stale, as it would be.

Options: `capability` (8 or more runs the networks in bfloat16, which is slow on most CPUs), `free`
(bytes), `default=True` (as after `torch.set_default_device("cuda")`), and `tf32=True` (the inputs
of float32 matrix products keep 10 bits, as after `torch.set_float32_matmul_precision("high")`).

`torch.autocast("cuda")` casts as CUDA's does.

It does not show: CUDA's own kernels, random streams and round-off, cuDNN's TF32, Triton
(`torch.compile` does nothing), NCCL, other threads, or what happens inside `backward`.
"""

import collections
import contextlib
import sys
import weakref
from unittest import mock

import numpy as np
import torch
import torch._dynamo  # a dispatch mode imports it, and it must not see the stand-in
from torch import Tensor
from torch.nn.utils import clip_grad
from torch.overrides import TorchFunctionMode
from torch.utils._device import _device_constructors
from torch.utils._python_dispatch import TorchDispatchMode

CPU, GPU = torch.device("cpu"), torch.device("cuda", 0)
READS = set("item tolist __bool__ __float__ __int__ __index__ __format__ __contains__ equal "
            "allclose nonzero unique bincount masked_select linalg_eigh linalg_solve "
            "is_nonzero".split())  # fmt: skip
# These take a CPU tensor with no axes beside a CUDA one.
SCALARS = set("add sub rsub mul div truediv rdiv floordiv pow mod lt le gt ge eq ne and or xor "
              "where maximum minimum masked_fill fill copysign hypot xlogy "
              "full_like new_full".split())  # fmt: skip
ANY = set("copy_ view_as expand_as reshape_as _has_compatible_shallow_copy_type __set__".split())
PRODUCTS = set("matmul __matmul__ __rmatmul__ mm bmm addmm linear einsum".split())
# Those of CUDA's lists for autocast (https://pytorch.org/docs/stable/amp.html) that we call.
LOWERED = PRODUCTS | {"conv2d", "conv3d", "mv"}
RAISED = set("__pow__ __rpow__ __rdiv__ __rtruediv__ pow exp expm1 log log1p rsqrt reciprocal sum "
             "cumsum prod norm softmax log_softmax".split())  # fmt: skip
WIDEST = {"addcmul", "addcdiv", "dot", "grid_sample"}
REAL_GENERATOR = torch.Generator


def _tensors(value, found):
    if isinstance(value, Tensor):
        found.append(value)
    elif isinstance(value, list | tuple):
        for item in value:
            _tensors(item, found)
    return found


def _home(x):
    return x.untyped_storage() if x.layout == torch.strided else x


def _there(x):
    return hasattr(_home(x), "on_standin")


def _kind(device):
    return "cuda" if isinstance(device, int) else torch.device(device).type


def _caller():
    frame = sys._getframe(1)
    while frame and "/photonsample/" not in frame.f_code.co_filename.replace("\\", "/"):
        frame = frame.f_back
    name = frame and frame.f_code.co_filename.replace("\\", "/").rpartition("/photonsample/")[2]
    return f"{name}:{frame.f_lineno}" if frame else "elsewhere"


def _ten_bits(x):
    if not isinstance(x, Tensor) or x.dtype != torch.float32 or x.requires_grad:
        return x
    return ((x.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


def _autocast(name, args):
    def eligible(x):
        return isinstance(x, Tensor) and x.is_floating_point() and x.dtype != torch.float64

    wide = name in RAISED or any(eligible(x) and x.dtype == torch.float32 for x in args)
    dtype = torch.float32 if wide and name not in LOWERED else torch.get_autocast_dtype("cuda")
    return tuple(x.to(dtype) if eligible(x) else x for x in args)


class Generator(REAL_GENERATOR):
    def __new__(cls, device="cpu"):
        return super().__new__(cls)

    def __init__(self, device="cpu"):
        self.place = GPU if _kind(device) == "cuda" else CPU

    device = property(lambda self: self.place)

    def get_offset(self):
        return 0

    def set_offset(self, offset):
        return self


class Device(TorchFunctionMode):
    def __init__(self, default, tf32):
        super().__init__()
        self.default, self.tf32, self.capturing, self.held, self.peak = default, tf32, False, 0, 0
        self.syncs, self.uploads, self.calls = (collections.Counter() for _ in range(3))

    def _free(self, size):
        self.held -= size

    def _marked(self, result):
        for x in _tensors(result, []):
            if not x.is_meta and not _there(x):
                home = _home(x)
                home.on_standin, size = True, 0 if home is x else home.nbytes()
                self.held += size
                self.peak = max(self.peak, self.held)
                weakref.finalize(home, self._free, size).atexit = False
        return result

    def _wait(self, counter):
        if self.capturing:
            raise RuntimeError(f"CUDA error: not permitted when stream is capturing: {_caller()}")
        counter[_caller()] += 1

    def _moved(self, result, was, wanted):
        """`result` may still share the memory of its source."""
        if was != wanted:
            self._wait(self.syncs if was else self.uploads)
            result = result.clone()
        return self._marked(result) if wanted else result

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(func, "__name__", "")
        if name == "__get__" and isinstance(args[0], Tensor) and _there(args[0]):
            known = {"device": GPU, "is_cuda": True, "is_cpu": False}
            field = getattr(func.__self__, "__name__", "")
            return known[field] if field in known else self._marked(func(*args))
        if name in ("__get__", "device"):
            return func(*args, **kwargs)
        if name in ("to", "_parse_to", "cuda", "cpu", "type_as"):
            return self._to(func, name, args, kwargs)
        given = _tensors([args, list(kwargs.values())], [])
        there = [_there(x) for x in given]
        wanted, asked = any(there), kwargs.get("device")
        if asked is None and self.default and func in _device_constructors():
            asked = GPU
        if asked is not None and (wanted := _kind(asked) == "cuda"):
            kwargs["device"] = CPU
        if name in ("tensor", "as_tensor", "asarray", "new_tensor"):
            source = _tensors(args[name == "new_tensor" :], [])
            was = any(map(_there, source))
            if was and not isinstance(
                args[name == "new_tensor"], Tensor
            ):  # a list, read one by one
                was, wanted = self._wait(self.syncs), wanted and (asked or name == "new_tensor")
            return self._moved(func(*args, **kwargs), bool(was), bool(wanted))
        for one in (*args, *kwargs.values()):
            if isinstance(one, REAL_GENERATOR) and (one.device.type == "cuda") != wanted:
                raise RuntimeError(
                    f"Expected a '{'cuda' if wanted else 'cpu'}' device type for generator but "
                    f"found '{one.device.type}'"
                )
        if not wanted and not any(there):
            return func(*args, **kwargs)
        if name in ("numpy", "__array__"):
            raise TypeError(
                "can't convert cuda:0 device type tensor to numpy. Use Tensor.cpu() to copy the "
                "tensor to host memory first."
            )
        if name in ("__getitem__", "__setitem__"):
            wanted = self._index(*args)
        elif name in ANY:
            wanted = there[0]
            if name == "copy_" and there[0] != there[1]:
                self._wait(self.uploads if wanted else self.syncs)
        elif not all(there) and asked is None:
            bare = name.strip("_")
            takes = bare in SCALARS or (name[:3] in ("__r", "__i") and bare[1:] in SCALARS)
            in_place = name[:3] == "__i" or (name[-1] == "_" and name[-2] != "_")
            strays = [x for x, on in zip(given, there, strict=True) if not on]
            if not takes or any(x.ndim for x in strays) or (in_place and not there[0]):
                self._mixed(name)
        if name in READS:
            self._wait(self.syncs)
        if torch.is_autocast_enabled("cuda") and name in LOWERED | RAISED | WIDEST:
            args = _autocast(name, args)
        if self.tf32 and name in PRODUCTS:
            args = tuple(map(_ten_bits, args))
        self.calls[name] += 1
        result = func(*args, **kwargs)
        return self._marked(result) if wanted else result

    def _mixed(self, name):
        raise RuntimeError(
            "Expected all tensors to be on the same device, but found at least two devices, "
            f"cuda:0 and cpu! (in {name})"
        )

    def _index(self, x, key, value=None):
        parts = key if isinstance(key, tuple) else (key,)
        arrays = [k for k in parts if isinstance(k, list | range | np.ndarray | tuple | Tensor)]
        for k in arrays:
            on = isinstance(k, Tensor) and _there(k)
            if on and k.ndim and not _there(x):
                self._mixed("indexing")
            if on and (k.dtype == torch.bool or not k.ndim):
                self._wait(self.syncs)
            elif not on and _there(x):
                self._wait(self.uploads)
        if isinstance(value, Tensor) and _there(value) != _there(x):
            if value.ndim and any(not isinstance(k, Tensor) or k.ndim for k in arrays):
                self._mixed("index_put_")
            self._wait(self.uploads if _there(x) else self.syncs)
        return _there(x)

    def _to(self, func, name, args, kwargs):
        own, rest = (None, list(args)) if name == "_parse_to" else (args[0], list(args[1:]))
        wanted = {"cuda": True, "cpu": False}.get(name)
        if wanted is not None:
            return self._moved(own, _there(own), wanted)
        if rest and isinstance(rest[0], Tensor):
            wanted = _there(rest[0])
        elif rest and isinstance(rest[0], str | torch.device | int):
            wanted = _kind(rest[0]) == "cuda"
            rest[0] = CPU if wanted else rest[0]
        elif kwargs.get("device") is not None:
            wanted = _kind(kwargs["device"]) == "cuda"
            kwargs["device"] = CPU if wanted else kwargs["device"]
        if own is None:
            found = func(*rest, **kwargs)
            return (GPU, *found[1:]) if wanted else found
        was = _there(own)
        return self._moved(func(own, *rest, **kwargs), was, was if wanted is None else wanted)


class Graph(TorchDispatchMode):
    """As in CUDA, the capture changes no tensor, and a replay writes to the same memory."""

    def __init__(self):
        super().__init__()
        self.steps, self.before = [], []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func._schema.is_mutable:
            self.before += [(x, x.clone()) for x in _tensors(kwargs.get("out", args[0]), [])]
        result = func(*args, **kwargs)
        if not func.is_view and "empty" not in func.__name__:
            self.steps.append((func, args, kwargs, result))
        return result

    def replay(self):
        with torch._C.DisableTorchFunction():
            for func, args, kwargs, result in self.steps:
                fresh = func(*args, **kwargs)
                for old, new in zip(_tensors(result, []), _tensors(fresh, []), strict=True):
                    if old.data_ptr() != new.data_ptr():
                        old.copy_(new)


@contextlib.contextmanager
def cuda(capability=7, free=16 * 2**30, default=False, tf32=False):
    """Until the block ends, this machine has one GPU."""
    device = Device(default, tf32)

    @contextlib.contextmanager
    def capture(graph, **_):
        device.capturing = True
        try:
            with graph:
                yield
        finally:
            device.capturing = False
            with torch._C.DisableTorchFunction():
                for x, values in reversed(graph.before):
                    x.copy_(values)

    def nothing(*_, **__):
        return contextlib.nullcontext()

    def grouped(lists, *others, real=clip_grad._group_tensors_by_device_and_dtype):
        groups = real(lists, *others).items()  # C++ sees where the numbers really are
        return {(found[0][0][0].device, dtype): found for (_, dtype), found in groups}

    answers = {"is_available": True, "device_count": 1, "current_device": 0, "set_device": None}
    answers |= {"get_device_capability": (capability, 0), "mem_get_info": (free, free)}
    answers |= {"memory_reserved": 0, "memory_allocated": 0, "synchronize": None}
    answers |= {"is_bf16_supported": True}
    answers |= {"Stream": mock.Mock(), "current_stream": mock.Mock()}
    fakes = {name: lambda *_, value=value, **__: value for name, value in answers.items()}
    fakes |= {"device": nothing, "stream": nothing, "graph": capture, "CUDAGraph": Graph}

    with (
        mock.patch.multiple(torch.cuda, **fakes),
        mock.patch.multiple(torch, Generator=Generator, compile=lambda function, **_: function),
        mock.patch.object(clip_grad, "_group_tensors_by_device_and_dtype", grouped),
        device,
    ):
        yield device
