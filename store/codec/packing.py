"""Kernels that round blocks of values and lay them out as chunks. docs/store-format.md defines both layouts."""

from typing import Any

import numpy as np

from streampod.store.codec import golomb
from streampod.store.codec.bits import GROUP, put_word
from streampod.store.kernels.jit import kernel
from streampod.store.kernels.marks import inner_kernel
from streampod.store.kernels.pointers import pointer, prefetch

KEY_PLANES = 8
ROW_BYTES = 16

# The columns of the table that `cut_chunks` fills, and `pack_golomb` completes.
FIRST_ROW, END_ROW, FIRST_BLOCK, END_BLOCK, BLOCKS, SMALLEST_KEY, LARGEST_KEY, END_BYTE = range(8)

_MOST_ROUNDED = 16
_WIDTH = golomb.PLANE_WORDS - 1  # behind a group's planes

Array = np.ndarray


@kernel
def cut_chunks(counts: Array, keys: Array, most_rows: int, most_blocks: int, cuts: Array) -> int:
    """Group short rows into chunks and split long ones; return the number of chunks.

    A long row is cut at its roundest key, so that similar rows are cut alike and a key range decodes little extra.
    """
    chunks = row = block = 0
    while row < len(counts):
        end_row, end = row + 1, block + counts[row]
        while end_row < len(counts) and end_row - row < most_rows and end + counts[end_row] - block <= most_blocks:
            end += counts[end_row]
            end_row += 1
        while block < end:
            stop = end
            if end - block > most_blocks:
                roundest = -1
                for candidate in range(block + (most_blocks + 1) // 2, block + most_blocks + 1):
                    differing = keys[candidate] ^ keys[candidate - 1]
                    if 2 * (differing >> 1) >= roundest:
                        stop, roundest = candidate, differing - (differing & 1)
            cuts[chunks, FIRST_ROW], cuts[chunks, END_ROW] = row, end_row
            cuts[chunks, FIRST_BLOCK], cuts[chunks, END_BLOCK] = block, stop
            chunks += 1
            block = stop
        row = end_row
    return chunks


@kernel
def pack_planes(
    cut: Array, counts: Array, keys: Array, places: Array, values: Array, inverses: Array, steps: Array,
    work: Array, out: Array,
) -> tuple[int, int, int, int]:  # fmt: skip
    """Round `values * inverses[row]` to integers and lay out a chunk of byte planes, ready for zstd.

    Blocks that round to zero are left out. `work` is int64 scratch of blocks * (size + 1).
    Returns (blocks, planes, smallest key, largest key).
    """
    size = values.shape[1]
    rows = cut[END_ROW] - cut[FIRST_ROW]
    most = cut[END_BLOCK] - cut[FIRST_BLOCK]
    stored_counts, stored_steps = out[: 8 * rows].view(np.int64), out[8 * rows : 16 * rows].view(np.float64)
    low, high = pointer(work.view(np.int32), 0), pointer(work.view(np.int32), most * size)
    deltas = pointer(work, most * size)
    kept = previous = 0
    smallest, largest = np.int64(2**63 - 1), np.int64(0)
    bits = np.uint64(0)
    block = cut[FIRST_BLOCK]
    for local in range(rows):
        row = cut[FIRST_ROW] + local
        stored_counts[local], stored_steps[local] = 0, steps[row]
        inverse = inverses[row]
        for _ in range(min(counts[row], cut[END_BLOCK] - block)):
            source = pointer(values, places[block] * size)
            lows, highs = pointer(low, kept * size), pointer(high, kept * size)
            narrow, wide = np.int32(0), np.int32(0)
            for i in range(size):
                scaled = np.rint(source[i] * inverse)
                fits = abs(scaled) < np.float32(2**30)
                whole = np.int32(scaled if fits else scaled - scaled)
                lows[i] = np.int32(whole << 1) ^ np.int32(whole >> 31)
                highs[i] = 0
                narrow = np.int32(narrow | lows[i])
                wide = np.int32(wide | np.int32(not fits))
            used = np.uint64(narrow)
            if wide:
                for i in range(size):
                    long = np.int64(np.rint(source[i] * inverse))
                    zigzag = (long << 1) ^ (long >> 63)
                    lows[i], highs[i] = np.int32(zigzag), np.int32(zigzag >> 32)
                    used |= np.uint64(zigzag)
            if used:
                bits |= used
                deltas[kept], previous = keys[block] - previous, keys[block]
                smallest, largest = min(smallest, previous), max(largest, previous)
                stored_counts[local] += 1
                kept += 1
            block += 1
    planes = 1
    while planes < 8 and bits >> np.uint64(8 * planes):
        planes += 1
    for plane in range(KEY_PLANES):
        target = pointer(out, ROW_BYTES * rows + plane * kept)
        for i in range(kept):
            target[i] = np.uint8(deltas[i] >> (8 * plane))
    for plane in range(planes):
        target = pointer(out, ROW_BYTES * rows + (KEY_PLANES + plane * size) * kept)
        half, shift = (low if plane < 4 else high), np.uint32(8 * (plane & 3))
        for i in range(kept * size):
            target[i] = np.uint8(np.uint32(half[i]) >> shift)
    return kept, planes, int(smallest), int(largest)


@inner_kernel
def _round_groups(values: Array, places: Any, group: int, count: int, inverse: Any, scratch: Any) -> None:
    """The planes of `count` groups, from that `group` of the block `places[0]` on. Each has its room in `scratch`."""
    block, size = 0, values.shape[1]
    for n in range(count):
        source, planes = (
            pointer(values, places[block] * size + group * GROUP),
            pointer(scratch, (n + 1) * golomb.PLANE_WORDS),
        )
        for ahead in range(16 * GROUP, 17 * GROUP, 16):
            prefetch(pointer(source, ahead))
        planes[_WIDTH] = golomb.to_planes(source, inverse, planes)
        block, group = (block + 1, 0) if (group + 1) * GROUP == size else (block, group + 1)


@kernel
def pack_golomb(
    cuts: Array, counts: Array, keys: Array, places: Array, values: Array, inverses: Array, steps: Array,
    work: Array, headers: Array, out: Array,
) -> int:  # fmt: skip
    """As `pack_planes`, for as many of `cuts` as are sure to fit `out`, one after the other. Returns how many."""
    size, scratch, header = values.shape[1], pointer(work, 0), pointer(headers, 0)
    start, groups = 0, size // GROUP
    for number in range(len(cuts)):
        block, end_block = cuts[number, FIRST_BLOCK], cuts[number, END_BLOCK]
        first_row, end_row = cuts[number, FIRST_ROW], cuts[number, END_ROW]
        if start + (end_block - block) * (size // GROUP) * golomb.MOST_GROUP_BYTES + len(headers) > len(out):
            return number
        chunk, end, listed = pointer(out, start), 4, 0
        kept = last_length = 0
        smallest, largest = 2**63 - 1, 0
        for row in range(first_row, end_row):
            put_word(pointer(header, listed + 2), np.float64(steps[row]).view(np.int64))
            row_header, kept_before, last_key = pointer(header, listed), kept, 0
            listed += 10
            stop, made, used = block + min(counts[row], end_block - block), 0, 0
            while block < stop:
                if used == made:  # a few groups at a time, so that the processor can overlap their long chains of steps
                    made, used = min(_MOST_ROUNDED, min(stop - block, max(1, _MOST_ROUNDED // groups)) * groups), 0
                    _round_groups(values, pointer(places, block), 0, made, inverses[row], scratch)
                length = filled = 0
                for group in range(groups):
                    if used == _MOST_ROUNDED:  # within a large block
                        made, used = min(groups - group, _MOST_ROUNDED), 0
                        _round_groups(values, pointer(places, block), group, made, inverses[row], scratch)
                    planes = pointer(scratch, (used + 1) * golomb.PLANE_WORDS)
                    length += golomb.write_group(planes, planes[_WIDTH], scratch, pointer(chunk, end + length))
                    filled, used = filled | planes[_WIDTH], used + 1
                if filled:
                    listed = golomb.write_header(keys[block] - last_key, length - last_length, header, listed)
                    last_key, last_length = keys[block], length
                    smallest, largest = min(smallest, last_key), max(largest, last_key)
                    end += length
                    kept += 1
                block += 1
            row_header[0], row_header[1] = (kept - kept_before) & 255, (kept - kept_before) >> 8
            listed -= 8 * (kept == kept_before)
        for i in range(4):
            chunk[i] = end >> 8 * i & 255
        for i in range(listed):
            chunk[end + i] = header[i]
        start += end + listed
        cuts[number, BLOCKS], cuts[number, END_BYTE] = kept, start
        cuts[number, SMALLEST_KEY], cuts[number, LARGEST_KEY] = smallest, largest
    return len(cuts)
