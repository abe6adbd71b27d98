"""How kernels are compiled, raw pointers for their inner loops, and helpers for writing LLVM code."""

import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.extending import intrinsic, register_jitable

# Sums may be reordered, which lets them use vector instructions. NaN and Inf keep their meaning.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
_INLINED_FILES: set[str] = set()

compiled_here = False  # this process has compiled a kernel, and holds memory that the next one will not


class _QuickCache(FunctionCache):
    """numba's disk cache, with three changes.

    A hit skips setting up the compiler, which is half a second and 40 MiB. A damaged file is a miss. And a change to
    a file of inner kernels makes their callers stale.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        folder = os.path.dirname(function.__code__.co_filename)
        files = sorted(
            path for path in _INLINED_FILES | {__file__} if path == __file__ or os.path.dirname(path) == folder
        )
        self._inlined = tuple((status.st_size, status.st_mtime) for status in map(os.stat, files))

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        return super()._index_key(sig, codegen), self._inlined

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            rtsys.initialize(target_context)
            compiled = self._load_overload(sig, target_context)
        except Exception:
            with suppress(OSError):
                self.flush()
            return None
        # Processes that compile at the same time can take the same file name for different signatures.
        return compiled if compiled and compiled.signature.args == tuple(sig) else None

    def save_overload(self, sig: Any, data: Any) -> None:
        global compiled_here
        compiled_here = True
        with suppress(OSError):  # a full disk costs only the time to compile again
            super().save_overload(sig, data)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile without the GIL, cached on disk where there is a place for it."""
    options: dict[str, Any] = {"nogil": True, "no_cfunc_wrapper": True, **_OPTIONS}
    dispatcher: Any = njit(**options)(function)
    with suppress(RuntimeError):
        dispatcher._cache = _QuickCache(function)
    return dispatcher


def inner_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that only other kernels call, so that it may take pointers. It is cached within its callers."""
    _INLINED_FILES.add(function.__code__.co_filename)
    return register_jitable(forceinline=True, **_OPTIONS)(function)


def llvm_function(function: Callable[..., Any]) -> Any:
    """An inner kernel that emits its own LLVM code."""
    _INLINED_FILES.add(function.__code__.co_filename)
    return intrinsic(function)


@llvm_function
def address(_: Any, base: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.ptrtoint(arguments[0], context.get_value_type(types.intp))

    return types.intp(base), generate


@llvm_function
def pointer(_: Any, base: Any, offset: Any) -> Any:
    """`base + offset`, for a contiguous array or a pointer.

    Indexing a pointer has no test for negative indices and no reference count, either of which keeps a loop scalar.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = arguments[0]
        if isinstance(base, types.Array):
            start = context.make_array(base)(context, builder, start).data
        return builder.gep(start, [context.cast(builder, arguments[1], signature.args[1], types.intp)])

    return types.CPointer(base.dtype)(base, offset), generate


def has_feature(context: Any, name: str) -> bool:
    """Whether the processor that is compiled for has an x86 extension. The cache is kept apart for each processor."""
    return f"+{name}" in context.codegen().magic_tuple()[2].split(",")


def call_llvm(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}"), arguments)


def load_as(builder: Any, place: Any, kind: Any) -> Any:
    return builder.load(builder.bitcast(place, kind.as_pointer()), align=1)


def store_at(builder: Any, place: Any, value: Any) -> None:
    builder.store(value, builder.bitcast(place, value.type.as_pointer()), align=1)


def shuffle(builder: Any, vector: Any, lanes: Iterable[int]) -> Any:
    order = list(lanes)
    return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), len(order))(order))


def splat(builder: Any, value: Any, lanes: int) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, lanes)(None), value, ir.IntType(32)(0))
    return shuffle(builder, first, [0] * lanes)


@llvm_function
def prefetch(_: Any, place: Any) -> Any:
    """Ask for a cache line ahead of its use. An address outside any array is harmless."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> None:
        read, second_level, data = map(ir.IntType(32), (0, 2, 1))
        line = builder.bitcast(arguments[0], cgutils.voidptr_t)
        call_llvm(builder, "prefetch.p0", ir.VoidType(), line, read, second_level, data)

    return types.void(place), generate
