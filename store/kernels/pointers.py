"""Raw pointers for the inner loops of kernels, and helpers for writing LLVM code."""

import importlib
from collections.abc import Iterable
from typing import Any

from llvmlite import ir

from streampod.store.kernels.marks import llvm_function


class _Late:
    """A module of numba's, imported only when something is compiled."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        return getattr(importlib.import_module(self._name), attribute)


types, cgutils = _Late("numba.core.types"), _Late("numba.core.cgutils")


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
            assert base.layout == "C"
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


def forbid_unrolling(last_block: Any) -> None:
    """Of the loop that ends there. The sums fill all registers, so an unrolled loop would spill them."""
    module = last_block.module
    hint = module.add_metadata(["llvm.loop.unroll.disable"])
    loop = module.add_metadata([f"loop {len(module.metadata)}", hint])
    loop.operands = (loop, hint)  # LLVM knows a loop's hints by this reference to themselves
    last_block.terminator.set_metadata("llvm.loop", loop)


@llvm_function
def prefetch(_: Any, place: Any) -> Any:
    """Ask for a cache line ahead of its use. An address outside any array is harmless."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> None:
        read, second_level, data = map(ir.IntType(32), (0, 2, 1))
        line = builder.bitcast(arguments[0], cgutils.voidptr_t)
        call_llvm(builder, "prefetch.p0", ir.VoidType(), line, read, second_level, data)

    return types.void(place), generate
