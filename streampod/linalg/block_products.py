"""Kernels that multiply loaded blocks by dense vectors, decoding a few dozen at a time into the cache.

The blocks of one key, from all the rows that hold it, are a small dense matrix. So the work follows what is stored,
however sparse that is.
"""

from typing import Any

import numpy as np
from llvmlite import ir

from streampod.store.codec.unpacking import ROW, read_entries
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
    _: Any, left: Any, row_stride: Any, offsets: Any, right: Any, stride: Any, count: Any, out: Any, targets: Any
) -> Any:
    """`out[targets[i] + k] += left[i * row_stride + offsets[p]] * right[p * stride + k]` for a tile, over p < count."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        bits, rows = left.dtype.bitwidth, range(TILE_ROWS)
        vector = ir.VectorType(context.get_value_type(left.dtype), 8 * TILE_BYTES // bits)
        totals = [cgutils.alloca_once(builder, vector) for _ in rows]
        starts = [builder.gep(arguments[0], [builder.mul(arguments[1], _I64(i))]) for i in rows]
        for total in totals:
            builder.store(vector(None), total)
        with cgutils.for_range(builder, arguments[5]) as term:
            offset, along = builder.load(builder.gep(arguments[2], [term.index])), builder.mul(term.index, arguments[4])
            line = load_as(builder, builder.gep(arguments[3], [along]), vector)
            for start, total in zip(starts, totals, strict=True):
                factor = splat(builder, builder.load(builder.gep(start, [offset])), vector.count)
                name = f"fmuladd.v{vector.count}f{bits}"
                builder.store(call_llvm(builder, name, vector, factor, line, builder.load(total)), total)
            last = builder.block
        forbid_unrolling(last)
        for i, total in enumerate(totals):
            place = builder.gep(arguments[6], [builder.load(builder.gep(arguments[7], [_I64(i)]))])
            store_at(builder, place, builder.fadd(load_as(builder, place, vector), builder.load(total)))

    return types.void(left, types.intp, offsets, right, types.intp, types.intp, out, targets), generate


@kernel
def sort_entries(numbers: Array, cursors: Array, entries: Array) -> None:
    """List the entries by the `numbers` of their keys. `cursors` has where each key's list starts, and then ends."""
    for entry in range(len(numbers)):
        entries[cursors[numbers[entry]]] = entry
        cursors[numbers[entry]] += 1


@inner_kernel
def _decode(
    data: Array, table: Array, factors: Array, size: int, entries: Array, first: int, count: int, batch: Array,
    rows: Pointer, work: Array,
) -> None:  # fmt: skip
    """That many `entries` from `first` on, each times its row's factor, to rows of `batch`. `rows` gets their rows."""
    listed = pointer(entries, first)
    for n in range(count):
        rows[n] = n * batch.shape[1]
    read_entries(
        pointer(data, 0), pointer(table, 0), listed, rows, count, len(entries) - first, pointer(factors, 0), size, 64,
        pointer(work, 0), pointer(batch, 0),
    )  # fmt: skip
    for n in range(count):
        rows[n] = pointer(table, 4 * listed[n])[ROW]


@inner_kernel
def _prefetch_lines(start: Pointer, lanes: int) -> Pointer:
    """A few for each tile, of the next key's sums. Returns where to go on."""
    for line in range(8):
        prefetch(pointer(start, line * lanes))
    return pointer(start, 8 * lanes)


@kernel
def multiply_blocks(
    data: Array, table: Array, factors: Array, size: int, entries: Array, ends: Array, slots: Array,
    combining: bool, vectors: int, by_row: Array, by_key: Array, batch: Array, offsets: Array, work: Array,
) -> None:  # fmt: skip
    """With S the blocks: `by_key += by_row.T @ S` if `combining`, and else `by_row += S @ by_key`.

    The entries of key n end at `ends[n]`, and belong to `by_key[slots[n]]`, or are passed over where that is negative.
    `by_key` is (slots, vectors, size) if `combining`, and else (slots, size, vectors), both padded to whole tiles.
    `by_row` has a last row for what padding gives. `batch` is scratch for whole tiles of rows, and zero beyond `size`.
    `offsets` is scratch for its two sides.
    """
    most, stride, width, lanes = len(batch), batch.shape[1], by_row.shape[1], TILE_BYTES // batch.itemsize
    of_rows, of_terms, values = pointer(offsets, 0), pointer(offsets, most), pointer(batch, 0)
    length = by_key.shape[2]
    for j in range(TILE_ROWS if combining else size):
        of_terms[j] = j * length if combining else j
    for key in range(len(slots)):
        sums = pointer(by_key, slots[key] * by_key.shape[1] * length)
        ahead = pointer(by_key, slots[min(key + 1, len(slots) - 1)] * by_key.shape[1] * length)
        start = ends[key - 1] if key else 0
        batches = (ends[key] - start + most - 1) // most if slots[key] >= 0 else 0
        for left_over in range(batches, 0, -1):  # of even length
            count = (ends[key] - start) // left_over
            _decode(data, table, factors, size, entries, start, count, batch, of_rows, work)
            start += count
            for i in range(min(most, count + TILE_ROWS)):
                of_rows[i] = width * (of_rows[i] if i < count else len(by_row) - 1)
            if combining:
                for j in range(0, size, lanes):
                    for k in range(0, vectors, TILE_ROWS):
                        out, ahead = (
                            pointer(sums, k * length + j),
                            _prefetch_lines(ahead, lanes) if left_over == 1 else ahead,
                        )
                        _add_tile(pointer(by_row, k), 1, of_rows, pointer(values, j), stride, count, out, of_terms)
                continue
            for k in range(0, vectors, lanes):
                for i in range(0, count, TILE_ROWS):
                    left, out = pointer(values, i * stride), pointer(by_row, k)
                    ahead = _prefetch_lines(ahead, lanes) if left_over == 1 else ahead
                    _add_tile(left, stride, of_terms, pointer(sums, k), width, size, out, pointer(of_rows, i))


@kernel
def add_to_census(
    data: Array, table: Array, factors: Array, size: int, entries: Array, ends: Array, slots: Array, squares: Array,
    sums: Array, places: Array, signs: Array, sketch: Array, shared: int, batch: Array, rows: Array, work: Array,
) -> None:  # fmt: skip
    """Add each block's energy to `squares[row]`, and its values to `sums[slot]` and to the row of `sketch`.

    There they come times `signs[n]` from `places[n]` on, and wrap around to the column `shared`. `batch` and `rows` are
    scratch for some blocks, of which the last takes the sums of keys without a slot.
    """
    width, most = sketch.shape[1], len(batch) - 1
    for key in range(len(slots)):
        total, sign = pointer(sums, slots[key] * size) if slots[key] >= 0 else pointer(batch, most * size), signs[key]
        for first in range(ends[key - 1] if key else 0, ends[key], most):
            count = min(most, ends[key] - first)
            _decode(data, table, factors, size, entries, first, count, batch, pointer(rows, 0), work)
            for i in range(count):
                values, energy = pointer(batch, i * size), 0.0
                for j in range(size):
                    energy += values[j] * values[j]
                    total[j] += values[j]
                squares[rows[i]] += energy
                done, place = 0, places[key]
                while width and done < size:
                    source, target = pointer(values, done), pointer(sketch, rows[i] * width + place)
                    for j in range(min(size - done, width - place)):
                        target[j] += np.float32(source[j] * sign)
                    done, place = done + width - place, shared
