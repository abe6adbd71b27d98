"""The innermost product of small integers, as LLVM code.

A word of 32 bits holds two int16. x86 multiplies two such words and adds the results in one instruction, which makes
four times as many products as float64 does, with no rounding. Newer processors do the same with four bytes. Every sum
must fit 32 bits.
"""

from itertools import chain
from typing import Any

from llvmlite import ir

from streampod.store.jit import llvm_function
from streampod.store.pointers import call_llvm, cgutils, has_feature, load_as, shuffle, splat, store_at, types

TILE_ROWS, TILE_COLUMNS = 6, 64

_I16, _I32, _I64 = map(ir.IntType, (16, 32, 64))


def _has_vnni(context: Any) -> bool:
    return has_feature(context, "avx512vnni") or has_feature(context, "avxvnni")


@llvm_function
def can_multiply_bytes(_: Any) -> Any:
    def generate(context: Any, *_: Any) -> Any:
        return ir.IntType(1)(_has_vnni(context))

    return types.boolean(), generate


def _multiply_add(context: Any, builder: Any, left: Any, right: Any, total: Any, bytewise: bool) -> Any:
    lanes = total.type.count
    if _has_vnni(context):
        # For pairs the saturating form, since LLVM would split the other into two instructions.
        name = "vpdpbusd" if bytewise else "vpdpwssds"
        return call_llvm(builder, f"x86.avx512.{name}.{32 * lanes}", total.type, total, right, left)
    left, right = (builder.bitcast(side, ir.VectorType(_I16, 2 * lanes)) for side in (left, right))
    if has_feature(context, "avx2"):
        name = "x86.avx512.pmaddw.d.512" if lanes == 16 else "x86.avx2.pmadd.wd"
        return builder.add(total, call_llvm(builder, name, total.type, left, right))
    for first in (0, 1):
        halves = (
            builder.sext(shuffle(builder, side, range(first, 2 * lanes, 2)), total.type) for side in (left, right)
        )
        total = builder.add(total, builder.mul(*halves))
    return total


def _multiplier(bytewise: bool) -> Any:
    @llvm_function
    def multiply(_: Any, left: Any, stride: Any, right: Any, words: Any, out: Any) -> Any:
        """`out (6, 64) = left (6, words) @ right (words, 64)`, where the rows of `left` are `stride` apart."""

        def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
            lanes, across = (16, 4) if has_feature(context, "avx512bw") else (8, 2)  # what the registers hold
            vector = ir.VectorType(_I32, lanes)
            rows = [builder.gep(arguments[0], [builder.mul(arguments[1], _I64(i))]) for i in range(TILE_ROWS)]
            totals = [[cgutils.alloca_once(builder, vector) for _ in range(across)] for _ in rows]

            def at(base: Any, offset: int) -> Any:
                return builder.gep(base, [_I64(offset)])

            with cgutils.for_range(builder, _I64(TILE_COLUMNS // (lanes * across))) as strip:
                first = builder.mul(strip.index, _I64(lanes * across))
                for total in chain(*totals):
                    builder.store(vector(None), total)
                with cgutils.for_range(builder, arguments[3]) as word:
                    line = builder.gep(arguments[2], [builder.add(first, builder.mul(word.index, _I64(TILE_COLUMNS)))])
                    columns = [load_as(builder, at(line, n * lanes), vector) for n in range(across)]
                    for row, sums in zip(rows, totals, strict=True):
                        factor = splat(builder, load_as(builder, builder.gep(row, [word.index]), _I32), lanes)
                        for column, total in zip(columns, sums, strict=True):
                            added = _multiply_add(context, builder, factor, column, builder.load(total), bytewise)
                            builder.store(added, total)
                target = builder.gep(arguments[4], [first])
                for i, sums in enumerate(totals):
                    for n, total in enumerate(sums):
                        store_at(builder, at(target, i * TILE_COLUMNS + n * lanes), builder.load(total))

        return types.void(left, types.intp, right, types.intp, out), generate

    return multiply


multiply_pairs = _multiplier(False)
multiply_bytes = _multiplier(True)
"""Signed bytes on the left, unsigned ones on the right. Only where `can_multiply_bytes()`."""
