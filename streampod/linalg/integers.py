"""Products of panels whose integers are small, which is most of a dense store. They beat BLAS, and are exact."""

from typing import Any, NamedTuple

import numpy as np

from streampod.core.arrays import Ints
from streampod.linalg.int_gemm import SHORT_RUN, TILE_COLUMNS, TILE_ROWS, byte_limit, multiply_bytes, multiply_pairs
from streampod.store.alignment import aligned_empty
from streampod.store.kernels.jit import kernel
from streampod.store.kernels.marks import inner_kernel
from streampod.store.kernels.pointers import pointer, prefetch

Array = np.ndarray

LEAST_ROWS = 40  # fewer would leave a tile mostly empty
MOST_BLAS_THREADS = 2  # these kernels have one thread, so BLAS wins where it has more than this

_RUN_OF_COLUMNS = 2048  # the length of one sum
_LARGEST_SUM = 0.99 * 2.0**31  # the norms that are tested against it have been rounded
_SHORT_SQUARES = 12 << 10  # of the 2**15 that a short sum holds; the rest is for the offset
_TILE = TILE_ROWS * TILE_COLUMNS


def work_array() -> Array:
    """A tile of sums, and the columns that make it."""
    return aligned_empty(_TILE + TILE_COLUMNS * _RUN_OF_COLUMNS // 2, np.int32)


class Packed(NamedTuple):
    """A panel, ready for `add_correlation`."""

    words: Array  # int32 (rows, words), each of two int16 or four int8
    sums: Ints  # of each row, if they are int8; else empty


def packed(panels: list[Array], rooms: list[Array]) -> list[Packed] | None:
    """int16 panels in the narrowest type that holds them all, using the int8 `rooms`. None if a sum may overflow."""
    narrow = []
    for values, room in zip(panels, rooms, strict=True):
        sums = np.empty(len(values), np.int64)
        if values.shape[1] % 4 == 0 and _narrow(values, room, sums):
            narrow.append(Packed(room[: values.size].view(np.int32).reshape(len(values), -1), sums))
    if len(narrow) == len(panels):
        return narrow
    # By Cauchy-Schwarz, no product of two rows exceeds the larger one's square.
    fit = all(_largest_row_square(values) < _LARGEST_SUM for values in panels)
    return [Packed(values.view(np.int32), np.empty(0, np.int64)) for values in panels] if fit else None


@kernel
def _narrow(values: Array, out: Array, sums: Array) -> bool:
    """Whether the values suit `multiply_bytes`."""
    width, limit = values.shape[1], byte_limit()
    length = _RUN_OF_COLUMNS if limit == 128 else 4 * SHORT_RUN
    for row in range(len(values) if limit else 0):
        source, target, total, used = pointer(values, row * width), pointer(out, row * width), 0, np.uint16(0)
        for start in range(0, width, length):
            run, narrow, partial = pointer(source, start), pointer(target, start), np.int32(0)
            for i in range(min(length, width - start)):
                narrow[i], partial = run[i], np.int32(partial + run[i])
                used = np.uint16(used | np.uint16(run[i] + limit))
            if limit < 128 and not _fits_short_sums(run, min(length, width - start), partial):
                return False
            total += int(partial)
        if used >= 2 * limit:
            return False
        sums[row] = total
    return bool(limit)


@inner_kernel
def _fits_short_sums(run: Any, count: int, total: int) -> bool:
    """For the first and the second pairs of the words: with b as small as a, `|a @ (b + 64)| < 2**15`."""
    second = squares = second_squares = np.int32(0)
    for i in range(count):
        value = np.int32(run[i])
        chosen = np.int32(value & -np.int32(np.int32(i) >> 1 & 1))
        second, squares = np.int32(second + chosen), np.int32(squares + value * value)
        second_squares = np.int32(second_squares + chosen * value)
    return bool(
        max(squares - second_squares, second_squares) < _SHORT_SQUARES
        and max(abs(total - second), abs(second)) <= (2**15 - _SHORT_SQUARES) // 64
    )


@kernel
def _largest_row_square(values: Array) -> float:
    largest, width = np.float32(0), values.shape[1]
    for row in range(len(values)):
        for start in range(0, width, _RUN_OF_COLUMNS):
            run, total = pointer(values, row * width + start), np.float32(0)
            for i in range(min(_RUN_OF_COLUMNS, width - start)):
                total += np.float32(run[i]) * np.float32(run[i])
            largest = max(largest, total)
        if largest >= _LARGEST_SUM:
            break
    return float(largest)


@kernel
def add_correlation(
    out: Array, left: Array, left_sums: Array, right: Array, rows: Array, columns: Array,
    row_steps: Array, column_steps: Array, lower: bool, work: Array,
) -> None:  # fmt: skip
    """`out[rows[i], columns[j]] += left[i] @ right[j] * row_steps[i] * column_steps[j]`; with `lower`, for j <= i.

    The sides are `Packed`. Bytes on the right must be unsigned, so they get an offset, which the sums take out again.
    """
    width, sums, block = left.shape[1], pointer(work, 0), pointer(work, _TILE)
    bytewise = byte_limit() > 0 and len(left_sums) > 0
    flipped, lowered = (0x80808080 - 2**32, (128 - byte_limit()) * 0x01010101) if bytewise else (0, 0)
    for start in range(0, width, _RUN_OF_COLUMNS // 2):
        words = min(_RUN_OF_COLUMNS // 2, width - start)
        for first in range(0, len(right), TILE_COLUMNS):
            count = min(TILE_COLUMNS, len(right) - first)
            for piece in range(0, words, 32):
                for j in range(count):
                    source, target = pointer(right, (first + j) * width + start), pointer(block, j)
                    prefetch(pointer(source, piece + 64))
                    prefetch(pointer(source, piece + 80))
                    for word in range(piece, min(words, piece + 32)):
                        target[word * TILE_COLUMNS] = (source[word] ^ flipped) - lowered
            steps, places = pointer(column_steps, first), pointer(columns, first)
            consecutive = places[count - 1] - places[0] == count - 1
            for top in range(first if lower else 0, len(left), TILE_ROWS):
                shifted = min(top, len(left) - TILE_ROWS)  # the last tile overlaps the one before
                needed = min(count, shifted + TILE_ROWS - first) if lower else count
                for i in range(top, shifted + TILE_ROWS if consecutive else 0):
                    for j in range(0, needed + 7, 8):
                        prefetch(pointer(out, rows[i] * out.shape[1] + places[0] + j))
                if bytewise:
                    multiply_bytes(pointer(left, shifted * width + start), width, block, words, sums, needed)
                else:
                    multiply_pairs(pointer(left, shifted * width + start), width, block, words, sums, needed)
                for i in range(top, shifted + TILE_ROWS):
                    line, entries = pointer(sums, (i - shifted) * TILE_COLUMNS), pointer(out, rows[i] * out.shape[1])
                    step, wanted = row_steps[i], min(count, i + 1 - first) if lower else count
                    excess = float(byte_limit() * left_sums[i]) if bytewise and not start else 0.0
                    if consecutive:
                        entries = pointer(entries, places[0])
                        for j in range(wanted):
                            entries[j] += (line[j] - excess) * (step * steps[j])
                    else:
                        for j in range(wanted):
                            entries[places[j]] += (line[j] - excess) * (step * steps[j])
