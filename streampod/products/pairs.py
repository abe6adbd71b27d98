"""The innermost product of 16-bit integers, as LLVM code.

An int32 holds a pair of them. x86 multiplies two pairs and adds the results in one instruction, which makes four times
as many products as float64 does, with no rounding. Every sum must fit 32 bits.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from streampod.store.jit import call_llvm, has_feature, llvm_function, load_as, shuffle, splat, store_at

TILE_ROWS, TILE_COLUMNS = 6, 64

_I16, _I32, _I64 = map(ir.IntType, (16, 32, 64))


def _multiply_add(context: Any, builder: Any, left: Any, right: Any, total: Any) -> Any:
    lanes = total.type.count
    if has_feature(context, "avx512vnni") or (has_feature(context, "avxvnni") and lanes == 8):
        # The saturating form, since LLVM would split the other into two instructions.
        return call_llvm(builder, f"x86.avx512.vpdpwssds.{32 * lanes}", total.type, total, left, right)
    left, right = (builder.bitcast(side, ir.VectorType(_I16, 2 * lanes)) for side in (left, right))
    if has_feature(context, "avx2"):
        name = "x86.avx512.pmaddw.d.512" if lanes == 16 else "x86.avx2.pmadd.wd"
        return builder.add(total, call_llvm(builder, name, total.type, left, right))
    for first in (0, 1):
        halves = (builder.sext(shuffle(builder, side, range(first, 2 * lanes, 2)), total.type) for side in (left, right))
        total = builder.add(total, builder.mul(*halves))
    return total


@llvm_function
def multiply_tile(_: Any, left: Any, stride: Any, right: Any, pairs: Any, out: Any) -> Any:
    """`out (6, 64) = left (6, pairs) @ right (pairs, 64)`, where the rows of `left` are `stride` pairs apart."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        lanes, across = (16, 4) if has_feature(context, "avx512bw") else (8, 2)  # what the registers hold
        vector = ir.VectorType(_I32, lanes)
        rows = [builder.gep(arguments[0], [builder.mul(arguments[1], _I64(i))]) for i in range(TILE_ROWS)]
        totals = [[cgutils.alloca_once(builder, vector) for _ in range(across)] for _ in rows]

        def at(base: Any, offset: int) -> Any:
            return builder.gep(base, [_I64(offset)])

        with cgutils.for_range(builder, _I64(TILE_COLUMNS // (lanes * across))) as strip:
            first = builder.mul(strip.index, _I64(lanes * across))
            for total in sum(totals, []):  # noqa: RUF017
                builder.store(vector(None), total)
            with cgutils.for_range(builder, arguments[3]) as pair:
                line = builder.gep(arguments[2], [builder.add(first, builder.mul(pair.index, _I64(TILE_COLUMNS)))])
                columns = [load_as(builder, at(line, n * lanes), vector) for n in range(across)]
                for row, sums in zip(rows, totals, strict=True):
                    factor = splat(builder, load_as(builder, builder.gep(row, [pair.index]), _I32), lanes)
                    for column, total in zip(columns, sums, strict=True):
                        builder.store(_multiply_add(context, builder, factor, column, builder.load(total)), total)
            target = builder.gep(arguments[4], [first])
            for i, sums in enumerate(totals):
                for n, total in enumerate(sums):
                    store_at(builder, at(target, i * TILE_COLUMNS + n * lanes), builder.load(total))

    return types.void(left, types.intp, right, types.intp, out), generate
