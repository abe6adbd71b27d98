"""Kernels that multiply loaded blocks by dense vectors, decoding a few dozen at a time into the cache.

The blocks of one key, from all the rows that hold it, are a small dense matrix. So the work follows what is stored,
however sparse that is.
"""

from typing import Any

import numpy as np
from llvmlite import ir

from streampod.store.codec.unpacking import OFFSET, ROW, read_entry
from streampod.store.kernels.jit import kernel
from streampod.store.kernels.marks import inner_kernel, llvm_function
from streampod.store.kernels.pointers import (
    call_llvm,
    cgutils,
    forbid_unrolling,
    load_as,
    pointer,
    prefetch,
    splat,
    store_at,
    types,
)

Array = np.ndarray
Pointer = Any

TILE_ROWS, TILE_BYTES = 6, 64  # the sums that sixteen registers of 256 bits leave room for

_I64 = ir.IntType(64)


@llvm_function
def _add_tile(
    _: Any, left: Any, row_stride: Any, stride: Any, right: Any, offsets: Any, count: Any, out: Any, targets: Any
) -> Any:
    """`out[targets[i] + k] += left[i * row_stride + p * stride] * right[offsets[p] + k]` for a tile, over p < count."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        bits, rows = left.dtype.bitwidth, range(TILE_ROWS)
        vector = ir.VectorType(context.get_value_type(left.dtype), 8 * TILE_BYTES // bits)
        totals = [cgutils.alloca_once(builder, vector) for _ in rows]
        starts = [builder.gep(arguments[0], [builder.mul(arguments[1], _I64(i))]) for i in rows]
        for total in totals:
            builder.store(vector(None), total)
        with cgutils.for_range(builder, arguments[5]) as term:
            offset, along = builder.load(builder.gep(arguments[4], [term.index])), builder.mul(term.index, arguments[2])
            line = load_as(builder, builder.gep(arguments[3], [offset]), vector)
            for start, total in zip(starts, totals, strict=True):
                factor = splat(builder, builder.load(builder.gep(start, [along])), vector.count)
                name = f"fmuladd.v{vector.count}f{bits}"
                builder.store(call_llvm(builder, name, vector, factor, line, builder.load(total)), total)
            last = builder.block
        forbid_unrolling(last)
        for i, total in enumerate(totals):
            place = builder.gep(arguments[6], [builder.load(builder.gep(arguments[7], [_I64(i)]))])
            store_at(builder, place, builder.fadd(load_as(builder, place, vector), builder.load(total)))

    return types.void(left, types.intp, types.intp, right, offsets, types.intp, out, targets), generate


@kernel
def sort_entries(numbers: Array, cursors: Array, entries: Array) -> None:
    """List the entries by the `numbers` of their keys. `cursors` has where each key's list starts, and then ends."""
    for entry in range(len(numbers)):
        entries[cursors[numbers[entry]]] = entry
        cursors[numbers[entry]] += 1


@inner_kernel
def _decode(
    data: Array, table: Array, entries: Array, n: int, factors: Array, size: int, scratch: Pointer, target: Pointer
) -> int:
    """The block `entries[n]`, times its row's factor. Returns that row."""
    if n + 12 < len(entries):  # rows lie far apart, so the processor cannot guess where the next begins
        prefetch(pointer(table, 4 * entries[n + 12]))
        ahead = pointer(data, pointer(table, 4 * entries[n + 4])[OFFSET])
        prefetch(ahead)
        prefetch(pointer(ahead, 64))
    entry = pointer(table, 4 * entries[n])
    read_entry(pointer(data, 0), entry, size, factors[entry[ROW]], 64, scratch, target)
    return int(entry[ROW])


@kernel
def multiply_blocks(
    data: Array, table: Array, factors: Array, size: int, entries: Array, ends: Array, slots: Array,
    combining: bool, by_row: Array, by_key: Array, batch: Array, offsets: Array, work: Array,
) -> None:  # fmt: skip
    """With S the blocks: `by_key += S.T @ by_row` if `combining`, and else `by_row += S @ by_key`.

    The entries of key n end at `ends[n]`, and belong to `by_key[slots[n]]`, or are passed over where that is negative.
    `by_key` is (slots, padded size, vectors), and `by_row` has a last row for what padding gives.
    `batch` is scratch for whole tiles of rows, and zero beyond `size`. `offsets` is scratch for its two sides.
    """
    most, stride, vectors, lanes = len(batch), batch.shape[1], by_row.shape[1], TILE_BYTES // batch.itemsize
    of_rows, of_values, values = pointer(offsets, 0), pointer(offsets, most), pointer(batch, 0)
    for j in range(stride):
        of_values[j] = j * vectors
    for key in range(len(slots)):
        sums = pointer(by_key, slots[key] * stride * vectors)
        for first in range(ends[key - 1] if key else 0, ends[key] if slots[key] >= 0 else 0, most):
            count = min(most, ends[key] - first)
            for i in range(count):
                target = pointer(values, i * stride)
                of_rows[i] = vectors * _decode(data, table, entries, first + i, factors, size, pointer(work, 0), target)
            for i in range(count, min(most, count + TILE_ROWS)):
                of_rows[i] = vectors * (len(by_row) - 1)
            for k in range(0, vectors, lanes):
                rows, columns = pointer(by_row, k), pointer(sums, k)
                if combining:
                    for j in range(0, stride, TILE_ROWS):
                        _add_tile(pointer(values, j), 1, stride, rows, of_rows, count, columns, pointer(of_values, j))
                else:
                    for i in range(0, count, TILE_ROWS):
                        left = pointer(values, i * stride)
                        _add_tile(left, stride, 1, columns, of_values, size, rows, pointer(of_rows, i))


@kernel
def add_to_census(
    data: Array, table: Array, factors: Array, size: int, entries: Array, ends: Array, slots: Array,
    squares: Array, sums: Array, places: Array, signs: Array, sketch: Array, shared: int, block: Array, work: Array,
) -> None:  # fmt: skip
    """Add each block's energy to `squares[row]`, and its values to `sums[slot]` and to the row of `sketch`.

    There they come times `signs[n]` from `places[n]` on, and wrap around to the column `shared`. `block` is scratch
    for two blocks, of which the second takes the sums of keys without a slot.
    """
    width, values = sketch.shape[1], pointer(block, 0)
    for key in range(len(slots)):
        total, sign = pointer(sums, slots[key] * size) if slots[key] >= 0 else pointer(block, size), signs[key]
        for n in range(ends[key - 1] if key else 0, ends[key]):
            row, energy = _decode(data, table, entries, n, factors, size, pointer(work, 0), values), 0.0
            for j in range(size):
                energy += values[j] * values[j]
                total[j] += values[j]
            squares[row] += energy
            done, place = 0, places[key]
            while width and done < size:
                source, target = pointer(values, done), pointer(sketch, row * width + place)
                for j in range(min(size - done, width - place)):
                    target[j] += np.float32(source[j] * sign)
                done, place = done + width - place, shared
