"""The innermost product of small integers, as LLVM code.

A word of 32 bits holds two int16. x86 multiplies two such words and adds the results in one instruction, which makes
four times as many products as float64 does, with no rounding. Every sum must fit 32 bits. A word of four bytes doubles
that again, but processors without VNNI add its two pairs apart and in 16 bits, which hold only a short run.
"""

from typing import Any

from llvmlite import ir

from streampod.store.kernels.marks import llvm_function
from streampod.store.kernels.pointers import (
    call_llvm,
    cgutils,
    forbid_unrolling,
    has_feature,
    load_as,
    shuffle,
    splat,
    store_at,
    types,
)

TILE_ROWS, TILE_COLUMNS = 6, 64
SHORT_RUN = 32  # words

_I8, _I16, _I32, _I64 = map(ir.IntType, (8, 16, 32, 64))


def _has_vnni(context: Any) -> bool:
    return has_feature(context, "avx512vnni") or has_feature(context, "avxvnni")


def _has_only_short_sums(context: Any) -> bool:
    return has_feature(context, "avx2") and not _has_vnni(context)


@llvm_function
def byte_limit(_: Any) -> Any:
    """`multiply_bytes` takes values from minus this up to this: 128, or 64 where it works in short runs, or 0."""

    def generate(context: Any, *_: Any) -> Any:
        return _I64(128 if _has_vnni(context) else 64 if _has_only_short_sums(context) else 0)

    return types.int64(), generate


def _sum_pairs(builder: Any, left: Any, right: Any, bytewise: bool) -> Any:
    """The sums of neighbouring products, each twice as wide as a factor. All vectors are typed as words."""
    lanes = left.type.count
    shorts, octets = ir.VectorType(_I16, 2 * lanes), ir.VectorType(_I8, 4 * lanes)
    if bytewise:
        name, factors, sums = "avx512.pmaddubs.w.512" if lanes == 16 else "avx2.pmadd.ub.sw", octets, shorts
    else:
        name, factors, sums = "avx512.pmaddw.d.512" if lanes == 16 else "avx2.pmadd.wd", shorts, left.type
    return call_llvm(builder, f"x86.{name}", sums, builder.bitcast(right, factors), builder.bitcast(left, factors))


def _multiply_add(context: Any, builder: Any, left: Any, right: Any, total: Any, bytewise: bool) -> Any:
    lanes = total.type.count
    if _has_vnni(context):
        # For pairs the saturating form, since LLVM would split the other into two instructions.
        name = "vpdpbusd" if bytewise else "vpdpwssds"
        return call_llvm(builder, f"x86.avx512.{name}.{32 * lanes}", total.type, total, right, left)
    if has_feature(context, "avx2"):
        sums = _sum_pairs(builder, left, right, bytewise)
        return builder.bitcast(builder.add(builder.bitcast(total, sums.type), sums), total.type)
    left, right = (builder.bitcast(side, ir.VectorType(_I16, 2 * lanes)) for side in (left, right))
    for first in (0, 1):
        halves = (
            builder.sext(shuffle(builder, side, range(first, 2 * lanes, 2)), total.type) for side in (left, right)
        )
        total = builder.add(total, builder.mul(*halves))
    return total


def _multiplier(bytewise: bool) -> Any:
    @llvm_function
    def multiply(_: Any, left: Any, stride: Any, right: Any, words: Any, out: Any, columns: Any) -> Any:
        """`out (6, 64) = left (6, words) @ right (words, 64)`, where the rows of `left` are `stride` apart.

        Only the first `columns` need be filled.
        """

        def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
            lanes, across = (16, 4) if has_feature(context, "avx512bw") else (8, 2)  # what the registers hold
            vector = ir.VectorType(_I32, lanes)
            in_short_runs = bytewise and _has_only_short_sums(context)
            rows = [builder.gep(arguments[0], [builder.mul(arguments[1], _I64(i))]) for i in range(TILE_ROWS)]
            totals = {(i, n): cgutils.alloca_once(builder, vector) for i in range(TILE_ROWS) for n in range(across)}

            def add_up(first: Any, start: Any, stop: Any) -> None:
                for total in totals.values():
                    builder.store(vector(None), total)
                with cgutils.for_range(builder, stop, start) as word:
                    line = builder.gep(arguments[2], [builder.add(first, builder.mul(word.index, _I64(TILE_COLUMNS)))])
                    columns = [load_as(builder, builder.gep(line, [_I64(n * lanes)]), vector) for n in range(across)]
                    for i, row in enumerate(rows):
                        factor = splat(builder, load_as(builder, builder.gep(row, [word.index]), _I32), lanes)
                        for n, column in enumerate(columns):
                            total = builder.load(totals[i, n])
                            builder.store(
                                _multiply_add(context, builder, factor, column, total, bytewise), totals[i, n]
                            )
                    last = builder.block
                forbid_unrolling(last)

            with cgutils.for_range_slice(builder, _I64(0), arguments[5], _I64(lanes * across)) as (first, _):
                places = [
                    builder.gep(arguments[4], [builder.add(first, _I64(i * TILE_COLUMNS + n * lanes))])
                    for i, n in totals
                ]
                if in_short_runs:
                    for place in places:
                        store_at(builder, place, vector(None))
                    with cgutils.for_range_slice(builder, _I64(0), arguments[3], _I64(SHORT_RUN)) as (start, _):
                        stop = builder.add(start, _I64(SHORT_RUN))
                        add_up(first, start, call_llvm(builder, "smin.i64", _I64, stop, arguments[3]))
                        for place, total in zip(places, totals.values(), strict=True):
                            widened = _sum_pairs(builder, builder.load(total), vector([0x10001] * lanes), False)
                            store_at(builder, place, builder.add(load_as(builder, place, vector), widened))
                else:
                    add_up(first, _I64(0), arguments[3])
                    for place, total in zip(places, totals.values(), strict=True):
                        store_at(builder, place, builder.load(total))

        return types.void(left, types.intp, right, types.intp, out, types.intp), generate

    return multiply


multiply_pairs = _multiplier(False)
multiply_bytes = _multiplier(True)
"""Signed bytes on the left, unsigned ones on the right. See `byte_limit`."""
