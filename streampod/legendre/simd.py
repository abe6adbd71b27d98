"""The small matrix products that the transform is made of, written as LLVM vector code.

The compiler does not find this register tiling by itself. The code names no instruction set: LLVM maps vectors of
eight values to what the processor has.
"""

import functools
import platform
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from streampod.legendre.filters import NODE, ORDER
from streampod.store.jit import llvm_function

_I32, _I64 = ir.IntType(32), ir.IntType(64)
_X86 = platform.machine().lower() in ("x86_64", "amd64")
_FLUSH_AND_IGNORE_DENORMALS = 0x8040


class _Vectors:
    """Emits operations on vectors of eight values."""

    def __init__(self, context: Any, builder: Any, dtype: Any) -> None:
        self.builder, self.bytes = builder, dtype.bitwidth // 8
        self.type = ir.VectorType(context.get_value_type(dtype), ORDER)
        self.zero = ir.Constant(self.type, None)

    def at(self, base: Any, stride: Any, count: int, offset: int = 0) -> Any:
        return self.builder.gep(base, [self.builder.add(self.builder.mul(stride, _I64(count)), _I64(offset))])

    def load(self, address: Any) -> Any:
        return self.builder.load(self.builder.bitcast(address, self.type.as_pointer()), align=self.bytes)

    def store(self, value: Any, address: Any) -> None:
        self.builder.store(value, self.builder.bitcast(address, self.type.as_pointer()), align=self.bytes)

    def broadcast(self, address: Any) -> Any:
        first = self.builder.insert_element(self.zero, self.builder.load(address), _I32(0))
        return self.builder.shuffle_vector(first, self.zero, ir.Constant(ir.VectorType(_I32, ORDER), None))

    def multiply_add(self, left: Any, right: Any, total: Any) -> Any:
        """An intrinsic, so that the order of the sum is the same wherever the code is inlined."""
        name = f"llvm.fmuladd.v{ORDER}f{8 * self.bytes}"
        function = cgutils.get_or_insert_function(
            self.builder.module, ir.FunctionType(self.type, [self.type] * 3), name
        )
        return self.builder.call(function, [left, right, total])

    def products(self, left: Any, left_stride: Any, rows: range, right: Any, right_stride: Any, halves: int) -> Any:
        """`[i][h] = sum over j < 16 of left[i, j] * right[j, 8h : 8h + 8]`."""
        totals = [[self.zero] * halves for _ in rows]
        for j in range(NODE):
            vectors = [self.load(self.at(right, right_stride, j, ORDER * half)) for half in range(halves)]
            for sums, i in zip(totals, rows, strict=True):
                factor = self.broadcast(self.at(left, left_stride, i, j))
                sums[:] = [
                    self.multiply_add(factor, vector, total) for vector, total in zip(vectors, sums, strict=True)
                ]
        return totals

    def passes(self, rows: int, halves: int) -> list[range]:
        """Runs of rows whose sums fit eight 256-bit registers."""
        most = 32 // (self.bytes * halves)
        return [range(start, min(rows, start + most)) for start in range(0, rows, most)]


def _split_rows(rows: int) -> Any:
    @llvm_function
    def split(_: Any, source: Any, stride: Any, transposed: Any, low: Any, high: Any) -> Any:
        """Transform `rows` runs of 16 values; `low` and `high` each receive (rows, 8)."""

        def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
            vectors = _Vectors(context, builder, source.dtype)
            for some in vectors.passes(rows, 2):
                totals = vectors.products(arguments[0], arguments[1], some, arguments[2], _I64(NODE), 2)
                for i, halves in zip(some, totals, strict=True):
                    for half, target in zip(halves, arguments[3:], strict=True):
                        vectors.store(half, vectors.at(target, _I64(ORDER), i))

        return types.void(source, types.intp, transposed, low, high), generate

    return split


split_row, split_four_rows = _split_rows(1), _split_rows(4)


@llvm_function
def mix_rows(_: Any, matrix: Any, source: Any, stride: Any, target: Any) -> Any:
    """`target (8, 8) = matrix (8, 16) @ source (16, 8)`, where the rows of source and target are `stride` apart."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        vectors = _Vectors(context, builder, source.dtype)
        for some in vectors.passes(ORDER, 1):
            totals = vectors.products(arguments[0], _I64(NODE), some, arguments[1], arguments[2], 1)
            for i, (total,) in zip(some, totals, strict=True):
                vectors.store(total, vectors.at(arguments[3], arguments[2], i))

    return types.void(matrix, source, types.intp, target), generate


@llvm_function
def tile_squares(_: Any, source: Any, stride: Any) -> Any:
    """The sum of the squares of a 16 x 16 tile."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        vectors = _Vectors(context, builder, source.dtype)
        totals = [vectors.zero] * 4
        for n in range(2 * NODE):
            vector = vectors.load(vectors.at(arguments[0], arguments[1], n // 2, n % 2 * ORDER))
            totals[n % 4] = vectors.multiply_add(vector, vector, totals[n % 4])
        total = functools.reduce(builder.fadd, totals)
        return functools.reduce(builder.fadd, (builder.extract_element(total, _I32(lane)) for lane in range(ORDER)))

    return source.dtype(source, types.intp), generate


@llvm_function
def copy_eight(_: Any, source: Any, target: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        vectors = _Vectors(context, builder, source.dtype)
        vectors.store(vectors.load(arguments[0]), arguments[1])

    return types.void(source, target), generate


@llvm_function
def prefetch(_: Any, address: Any) -> Any:
    """Ask for a cache line ahead of its use. An address outside any array is harmless."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> None:
        signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _I32, _I32, _I32])
        function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
        builder.call(function, [builder.bitcast(arguments[0], cgutils.voidptr_t), _I32(0), _I32(2), _I32(1)])

    return types.void(address), generate


def _control_register(builder: Any, name: str, slot: Any) -> None:
    signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.x86.sse.{name}")
    builder.call(function, [builder.bitcast(slot, cgutils.voidptr_t)])


@llvm_function
def flush_denormals(_: Any) -> Any:
    """Treat denormals as zero in this thread, and return the earlier mode for `restore_denormals`.

    The tails of a Gaussian are full of them, and x86 takes up to a hundred times as long over each.
    """

    def generate(_: Any, builder: Any, *__: Any) -> Any:
        if not _X86:
            return _I32(0)
        slot = cgutils.alloca_once(builder, _I32)
        _control_register(builder, "stmxcsr", slot)
        earlier = builder.load(slot)
        builder.store(builder.or_(earlier, _I32(_FLUSH_AND_IGNORE_DENORMALS)), slot)
        _control_register(builder, "ldmxcsr", slot)
        return earlier

    return types.int32(), generate


@llvm_function
def restore_denormals(_: Any, mode: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> None:
        if _X86:
            _control_register(builder, "ldmxcsr", cgutils.alloca_once_value(builder, arguments[0]))

    return types.void(types.int32), generate
