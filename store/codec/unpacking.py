"""Kernels that find the blocks of loaded chunks, and write out their values."""

from typing import Any

import numpy as np

from streampod.store.codec import golomb
from streampod.store.codec.bits import GROUP, word_at
from streampod.store.codec.packing import KEY_PLANES, ROW_BYTES
from streampod.store.codec.planes import expand_8, expand_16
from streampod.store.kernels.jit import kernel
from streampod.store.kernels.marks import inner_kernel
from streampod.store.kernels.pointers import pointer, prefetch

GOLOMB = 0
"""The number of byte planes that marks a Golomb chunk."""

# The columns of the table that `list_blocks` fills.
# A form is GOLOMB, or the number of byte planes plus 16 times the distance between them.
KEY, ROW, OFFSET, FORM = range(4)

_MOST_WAITING = 16
_WAITING_ROW, _WAITING_TARGET, _WAITING_WIDTH = range(golomb.PLANE_WORDS - 3, golomb.PLANE_WORDS)  # behind the planes

Array = np.ndarray
Pointer = Any


@kernel
def list_blocks(
    data: Array, chunks: Array, size: int, positions: Array, rows: Array, keys: Array, table: Array, steps: Array
) -> int:
    """List the blocks of loaded chunks that lie in the half-open ranges `rows` and `keys`; return how many.

    `chunks` has the columns (offset in `data`, first stored row, rows, blocks, planes). `positions` maps stored rows
    to the forest's rows. `steps` receives the step of each row that has blocks.
    """
    found, least, beyond = 0, keys[0], keys[1]
    for number in range(len(chunks)):
        start, first_row, row_count = chunks[number, 0], chunks[number, 1], chunks[number, 2]
        blocks, planes, chunk = chunks[number, 3], chunks[number, 4], pointer(data, start)
        if planes == GOLOMB:
            form, place, offset, length = GOLOMB, word_at(chunk) & 0xFFFFFFFF, start + 4, 0
        else:
            form, place, length = 16 * blocks * size + planes, ROW_BYTES * row_count, size
            offset = start + place + KEY_PLANES * blocks
        key = 0
        for local in range(row_count):
            if planes == GOLOMB:
                key, count, step = 0, word_at(pointer(chunk, place)) & 0xFFFF, word_at(pointer(chunk, place + 2))
                place += 10 if count else 2
            else:
                count, step = word_at(pointer(chunk, 8 * local)), word_at(pointer(chunk, 8 * (row_count + local)))
            row = positions[first_row + local] if first_row + local < len(positions) else -1
            wanted, found_before = rows[0] <= row < rows[1], found
            for _ in range(count):
                if planes == GOLOMB:
                    gap, growth, place = golomb.read_header(chunk, place)
                    length += growth
                else:
                    gap = 0
                    for plane in range(KEY_PLANES):
                        gap |= np.int64(chunk[plane * blocks + place]) << (8 * plane)
                    place += 1
                key += gap
                if wanted and least <= key < beyond:
                    entry = pointer(table, 4 * found)
                    entry[KEY], entry[ROW], entry[OFFSET], entry[FORM] = key, row - rows[0], offset, form
                    found += 1
                offset += length
            if found > found_before:
                steps[row - rows[0]] = np.int64(step).view(np.float64)
    return found


@inner_kernel
def _read_planes(first: Pointer, stride: int, planes: int, size: int, factor: Any, target: Pointer) -> None:
    second, third = pointer(first, stride), pointer(first, 2 * stride)
    if planes == 1:
        for i in range(size):
            zigzag = np.int32(first[i])
            target[i] = np.int32((zigzag >> 1) ^ -(zigzag & 1)) * factor
    elif planes == 2:
        for i in range(size):
            zigzag = np.int32(np.int32(first[i]) | np.int32(second[i]) << 8)
            target[i] = np.int32((zigzag >> 1) ^ -(zigzag & 1)) * factor
    elif planes == 3:
        for i in range(size):
            zigzag = np.int32(np.int32(first[i]) | np.int32(second[i]) << 8 | np.int32(third[i]) << 16)
            target[i] = np.int32((zigzag >> 1) ^ -(zigzag & 1)) * factor
    else:
        for i in range(size):
            long = np.uint64(0)
            for plane in range(planes):
                long |= np.uint64(first[plane * stride + i]) << np.uint64(8 * plane)
            target[i] = (np.int64(long >> np.uint64(1)) ^ -np.int64(long & np.uint64(1))) * factor


@inner_kernel
def _expand(waiting: Pointer, count: int, widest: int, factors: Pointer, out: Pointer) -> None:
    """The groups that `read_entries` has queued."""
    for n in range(count):
        planes = pointer(waiting, n * golomb.PLANE_WORDS)
        factor, target = factors[planes[_WAITING_ROW]], pointer(out, planes[_WAITING_TARGET])
        if widest <= 8:
            expand_8(planes, factor, target)
        elif widest <= 16:
            expand_16(planes, factor, target)
        else:
            golomb.from_planes(planes, planes[_WAITING_WIDTH], factor, target)


@inner_kernel
def read_entries(
    data: Pointer, table: Pointer, entries: Pointer, targets: Pointer, count: int, listed: int, factors: Pointer,
    size: int, most_bits: int, scratch: Pointer, out: Pointer,
) -> bool:  # fmt: skip
    """Write the first `count` of the `listed` entries of `table`, each times its row's factor, to `out[targets[n]]`.

    Gives up, returning False, at a block of over `most_bits`. Reading a group's planes and expanding them are two long
    chains of steps. Each is done for several groups in turn, so that the processor can overlap them.
    """
    waiting = widest = 0
    for n in range(count):
        if n + 16 < listed:  # rows lie far apart, so the processor cannot guess where the next begins
            prefetch(pointer(table, 4 * entries[n + 16]))
            ahead = pointer(data, pointer(table, 4 * entries[n + 8])[OFFSET])
            prefetch(ahead)
            prefetch(pointer(ahead, 64))
            prefetch(pointer(ahead, 128))
        entry = pointer(table, 4 * entries[n])
        source, form, row = pointer(data, entry[OFFSET]), entry[FORM], entry[ROW]
        if form != GOLOMB:
            if 8 * (form & 15) > most_bits:
                return False
            _read_planes(source, form >> 4, form & 15, size, factors[row], pointer(out, targets[n]))
            continue
        for target in range(targets[n], targets[n] + size, GROUP):
            planes = pointer(scratch, waiting * golomb.PLANE_WORDS)
            width, length = golomb.read_group(source, planes)
            if width > most_bits:
                return False
            planes[_WAITING_ROW], planes[_WAITING_TARGET], planes[_WAITING_WIDTH] = row, target, width
            source, waiting, widest = pointer(source, length), waiting + 1, max(widest, width)
            if waiting == _MOST_WAITING:
                _expand(scratch, waiting, widest, factors, out)
                waiting = widest = 0
    _expand(scratch, waiting, widest, factors, out)
    return True


@kernel
def unpack(
    data: Array, table: Array, entries: Array, targets: Array, factors: Array, size: int, work: Array, out: Array
) -> bool:
    """Write block `entries[n]` of `table`, times its row's factor, to the flat array `out` at `targets[n]`.

    `out` is float64, or int16 with factors of 1. Gives up, returning False, at a block that may not fit that.
    """
    return bool(
        read_entries(
            pointer(data, 0), pointer(table, 0), pointer(entries, 0), pointer(targets, 0), len(entries), len(entries),
            pointer(factors, 0), size, 8 * out.itemsize, pointer(work, 0), pointer(out, 0),
        )
    )  # fmt: skip
