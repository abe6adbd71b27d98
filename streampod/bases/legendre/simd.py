"""The small matrix products that the transform is made of, written as LLVM vector code.

The compiler does not find this register tiling by itself. The code names no instruction set: LLVM maps vectors of
sixteen values to what the processor has.
"""

import platform
from collections.abc import Iterable, Iterator
from typing import Any

from llvmlite import ir

from streampod.bases.legendre.filters import NODE, ORDER
from streampod.store.kernels.marks import llvm_function
from streampod.store.kernels.pointers import call_llvm, cgutils, has_feature, load_as, shuffle, splat, store_at, types

_I32, _I64 = ir.IntType(32), ir.IntType(64)
_X86 = platform.machine().lower() in ("x86_64", "amd64")
_FLUSH_AND_IGNORE_DENORMALS = 0x8040


class _Vectors:
    """Emits operations on vectors of sixteen values."""

    def __init__(self, context: Any, builder: Any, dtype: Any) -> None:
        self.builder, self.bits = builder, dtype.bitwidth
        self.type = ir.VectorType(context.get_value_type(dtype), NODE)
        self.zero = self.type(None)
        # Enough sums to hide the latency of a multiply-add, and few enough to stay in registers.
        self.sums_at_once = (512 if has_feature(context, "avx512f") else 128) // self.bits

    def at(self, base: Any, stride: Any, count: int, offset: int = 0) -> Any:
        return self.builder.gep(base, [self.builder.add(self.builder.mul(stride, _I64(count)), _I64(offset))])

    def load(self, address: Any) -> Any:
        return load_as(self.builder, address, self.type)

    def multiply_add(self, left: Any, right: Any, total: Any) -> Any:
        """An intrinsic, so that the order of the sum is the same wherever the code is inlined."""
        return call_llvm(self.builder, f"fmuladd.v{NODE}f{self.bits}", self.type, left, right, total)

    def products(self, left: Any, stride: Any, rows: int, right: Any, right_stride: Any) -> Iterator[tuple[int, Any]]:
        """Each i, with the sum over j < 16 of `left[i, j] * right[j]`."""
        for start in range(0, rows, self.sums_at_once):
            totals = dict.fromkeys(range(start, min(rows, start + self.sums_at_once)), self.zero)
            for j in range(NODE):
                vector = self.load(self.at(right, right_stride, j))
                for i, total in totals.items():
                    factor = splat(self.builder, self.builder.load(self.at(left, stride, i, j)), NODE)
                    totals[i] = self.multiply_add(factor, vector, total)
            yield from totals.items()

    def squares(self, vectors: Iterable[Any]) -> Any:
        """The sum of the squares of all their values."""
        builder, totals = self.builder, [self.zero] * 2
        for number, vector in enumerate(vectors):
            totals[number % 2] = self.multiply_add(vector, vector, totals[number % 2])
        total = builder.fadd(*totals)
        while half := total.type.count // 2:
            total = builder.fadd(*(shuffle(builder, total, range(first, first + half)) for first in (0, half)))
        return builder.extract_element(total, _I32(0))


def _split_rows(rows: int) -> Any:
    @llvm_function
    def split(_: Any, source: Any, transposed: Any, low: Any, high: Any) -> Any:
        """Transform `rows` runs of 16 values; `low` and `high` each receive (rows, 8)."""

        def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
            vectors = _Vectors(context, builder, source.dtype)
            for i, total in vectors.products(arguments[0], _I64(NODE), rows, arguments[1], _I64(NODE)):
                for first, target in zip((0, ORDER), arguments[2:], strict=True):
                    half = shuffle(builder, total, range(first, first + ORDER))
                    store_at(builder, vectors.at(target, _I64(ORDER), i), half)

        return types.void(source, transposed, low, high), generate

    return split


split_row, split_eight_rows = _split_rows(1), _split_rows(ORDER)


@llvm_function
def split_columns(_: Any, matrix: Any, source: Any, stride: Any, low: Any, high: Any, target_stride: Any) -> Any:
    """`matrix (16, 16) @ source (16, 16)`; `low` and `high` each receive eight rows."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        vectors = _Vectors(context, builder, source.dtype)
        for i, total in vectors.products(arguments[0], _I64(NODE), NODE, arguments[1], arguments[2]):
            store_at(builder, vectors.at(arguments[3 + i // ORDER], arguments[5], i % ORDER), total)

    return types.void(matrix, source, types.intp, low, high, types.intp), generate


def _squares(rows: int) -> Any:
    @llvm_function
    def squares(_: Any, source: Any, stride: Any) -> Any:
        """The sum of the squares of `rows` runs of 16 values."""

        def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            vectors = _Vectors(context, builder, source.dtype)
            return vectors.squares(vectors.load(vectors.at(arguments[0], arguments[1], row)) for row in range(rows))

        return source.dtype(source, types.intp), generate

    return squares


squares_of_4_rows, squares_of_12_rows, squares_of_16_rows = map(_squares, (4, 12, 16))


@llvm_function
def rounding_squares(_: Any, source: Any, factor: Any) -> Any:
    """The sum of the squared distances of 64 values, times `factor`, from the nearest integers."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        vectors = _Vectors(context, builder, source.dtype)

        def offsets(row: int) -> Any:
            values = vectors.load(vectors.at(arguments[0], _I64(NODE), row))
            scaled = builder.fmul(values, splat(builder, arguments[1], NODE))
            return builder.fsub(scaled, call_llvm(builder, f"rint.v{NODE}f{vectors.bits}", vectors.type, scaled))

        return vectors.squares(map(offsets, range(4)))

    return source.dtype(source, source.dtype), generate


@llvm_function
def copy_padded(_: Any, source: Any, count: Any, target: Any) -> Any:
    """Sixteen values, of which those from `count` on are not read, but zero."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        vectors, lanes = _Vectors(context, builder, source.dtype), ir.VectorType(_I32, NODE)(list(range(NODE)))
        wanted = builder.icmp_signed("<", lanes, splat(builder, arguments[1], NODE))
        place = builder.bitcast(arguments[0], vectors.type.as_pointer())
        name = f"masked.load.v{NODE}f{vectors.bits}.p0"
        store_at(builder, arguments[2], call_llvm(builder, name, vectors.type, place, _I32(1), wanted, vectors.zero))

    return types.void(source, types.int32, target), generate


@llvm_function
def subtract_row(_: Any, source: Any, subtracted: Any, target: Any) -> Any:
    """Of sixteen values."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        vectors = _Vectors(context, builder, source.dtype)
        store_at(builder, arguments[2], builder.fsub(*map(vectors.load, arguments[:2])))

    return types.void(source, subtracted, target), generate


@llvm_function
def copy_eight(_: Any, source: Any, target: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        eight = ir.VectorType(context.get_value_type(source.dtype), ORDER)
        store_at(builder, arguments[1], load_as(builder, arguments[0], eight))

    return types.void(source, target), generate


def _control_register(builder: Any, name: str, slot: Any) -> None:
    call_llvm(builder, f"x86.sse.{name}", ir.VoidType(), builder.bitcast(slot, cgutils.voidptr_t))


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
