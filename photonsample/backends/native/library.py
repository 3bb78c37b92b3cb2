"""Compiling kernels for this processor, and calling them on tensors."""

import ctypes
import functools
import itertools
import os
import struct
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from llvmlite import ir
from torch import Tensor

from ...support.threads import count as thread_count
from ..base import Unavailable, cause_of
from .language import INDEX, LANES, REAL, Code, Pointer, Value

Call = Callable[[], object]
Kernel = Callable[..., None]  # of (code, first, end, *arguments, **options)

FEWEST_SHARED = 2**18  # pixels; below this, waking a second thread costs more than it saves
ELEMENTS = {torch.float32: REAL, torch.int64: INDEX}
ELEMENTS |= {torch.int16: ir.IntType(16), torch.int8: ir.IntType(8)}
_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64)
_FUNCTION = ir.FunctionType(ir.VoidType(), [INDEX.as_pointer(), INDEX, INDEX])
_compiling = threading.Lock()


def _written(kernel: Kernel, kinds: tuple[Any, ...], options: dict[str, Any]) -> str:
    """A function of a table of its arguments, and of the range of work to do."""
    module = ir.Module()
    function = ir.Function(module, _FUNCTION, "kernel")
    code = Code(ir.IRBuilder(function.append_basic_block()))
    table, arguments = Pointer(code, function.args[0], INDEX), list[Any]()
    for place, kind in enumerate(kinds):
        if kind in ELEMENTS:
            address = code.build.inttoptr(table[place].value, ELEMENTS[kind].as_pointer())
            arguments.append(Pointer(code, address, ELEMENTS[kind]))
        elif kind is float:
            arguments.append(table[place].cast("bitcast", ir.DoubleType()).cast("fptrunc", REAL))
        else:
            arguments.append(table[place])
    body = function.append_basic_block()
    code.build.branch(body)
    code.build.position_at_end(body)
    kernel(code, *(Value(code, end) for end in function.args[1:]), *arguments, **options)
    code.build.ret_void()
    return str(module)


def target() -> tuple[str, str]:
    """The processor's name and features, as LLVM knows them."""
    from llvmlite import binding

    try:
        return binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    except RuntimeError:  # some systems do not list the features
        return binding.get_host_cpu_name(), ""


@functools.cache
def compiled(kernel: Kernel, kinds: tuple[Any, ...], options: tuple[Any, ...]) -> Any:
    """It takes a few hundredths of a second, so nothing is kept on disk."""
    text = _written(kernel, kinds, dict(options))
    try:
        from llvmlite import binding

        binding.check_jit_execution()  # or else the first call would end the process
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        name, features = target()
        machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
            name, features, opt=2, jit=True
        )
        module = binding.parse_assembly(text)
        passes = binding.create_new_module_pass_manager()
        passes.add_sroa_pass()  # the code is already vectorised, and needs little else
        tuning = binding.create_pipeline_tuning_options()
        passes.run(module, binding.create_pass_builder(machine, tuning))
        engine = binding.create_mcjit_compiler(module, machine)
        engine.finalize_object()
    except (OSError, RuntimeError) as error:  # such as a system that forbids new code in memory
        raise Unavailable(cause_of(error)) from error
    function = _SIGNATURE(engine.get_function_address("kernel"))
    function.engine = engine  # type: ignore[attr-defined]  # owns the code
    return function


def threads(work: float) -> int:
    """How many threads share a pass that costs as much as a plain one over so many pixels."""
    return min(thread_count(), max(int(2 * work / FEWEST_SHARED), 1))


@functools.cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """They sleep when idle, and so never spin against another program. A fork needs its own."""
    return ThreadPoolExecutor(os.cpu_count())


def _word(value: Tensor | int | float) -> int:
    if isinstance(value, Tensor):
        if not value.is_cpu or not value.is_contiguous() or value.dtype not in ELEMENTS:
            raise TypeError("A kernel takes contiguous CPU tensors, in float32 if they are real.")
        return value.data_ptr()
    return struct.unpack("q", struct.pack("d", value))[0] if isinstance(value, float) else value


def bind(
    kernel: Kernel,
    count: int,
    *arguments: Tensor | int | float,
    room: int = 0,
    grain: int = LANES,
    cost: float = 1.0,
    **options: Hashable,
) -> Call:
    """A kernel with its arguments. It sees every later change that is made to them in place.

    Threads share out `count` items of work, in multiples of `grain`, so that their number does not
    change the result. `cost` is that of a pixel, in plain passes.
    With `room`, each gets that many zeros of its own, as a last argument. The
    kernel is compiled anew for each set of `options`.
    """
    work = next(value for value in arguments if isinstance(value, Tensor))
    parts = min(threads(work.numel() * cost), count)
    cuts = [count * part // parts // grain * grain for part in range(parts)] + [count]
    calls = []
    for first, end in itertools.pairwise(cuts):
        own = (*arguments, work.new_zeros(room, dtype=torch.float32)) if room else arguments
        table: Any = (ctypes.c_int64 * len(own))(*map(_word, own))
        table.owners = own  # keeps their memory alive
        kinds: tuple[Any, ...] = tuple(v.dtype if isinstance(v, Tensor) else type(v) for v in own)
        with _compiling:
            function = compiled(kernel, kinds, tuple(options.items()))
        calls.append(functools.partial(function, table, first, end))
    return calls[0] if parts == 1 else functools.partial(_together, calls)


def _run_all(code: Code, first: Value, end: Value, entries: Pointer) -> None:
    """Each entry is four numbers: a compiled kernel, and its three arguments."""
    for at in code.loop(first, end):
        kernel, table, *ends = (entries[at * 4 + k].value for k in range(4))
        function = code.build.inttoptr(kernel, _FUNCTION.as_pointer())
        code.build.call(function, [code.build.inttoptr(table, INDEX.as_pointer()), *ends])


def fused(groups: list[list[Call]], pixels: int) -> Call:
    """One call that makes all of these. Threads share out the groups, which are independent."""
    calls: list[Any] = [call for group in groups for call in group]
    if not all(isinstance(getattr(call, "func", None), _SIGNATURE) for call in calls):
        return functools.partial(in_turn, calls)
    entries = torch.tensor(
        [
            [
                ctypes.cast(call.func, ctypes.c_void_p).value,
                ctypes.addressof(call.args[0]),
                *call.args[1:],
            ]
            for call in calls
        ],
        device="cpu",
    )
    entries.owners = calls  # type: ignore[attr-defined]
    cost = pixels * len(groups[0]) / entries.numel() * (len(groups) > 1)
    return bind(_run_all, len(calls), entries, grain=len(groups[0]), cost=cost)


def in_turn(calls: list[Call]) -> None:
    """Make each call."""
    for call in calls:
        call()


def _together(calls: list[Any]) -> None:
    waiting = [_helpers(os.getpid()).submit(call) for call in calls[1:]]
    try:
        calls[0]()
    finally:
        for one in waiting:
            one.result()
