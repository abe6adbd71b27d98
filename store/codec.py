"""Kernels that turn blocks of values into a chunk's bytes and back.

A chunk's content is: the block count of each row (int64), the step of each row (float64), the differences of
successive keys (8 byte planes), and the values as zigzag integers (1 to 8 byte planes).
"""

import numpy as np

from streampod.store.jit import kernel, pointer

KEY_PLANES = 8
ROW_BYTES = 16

# The columns of the table that `list_blocks` fills.
KEY, ROW, OFFSET, STRIDE, PLANES = range(5)
# The columns of the table that `cut_chunks` fills.
FIRST_ROW, END_ROW, FIRST_BLOCK, END_BLOCK = range(4)

Array = np.ndarray


@kernel
def cut_chunks(counts: Array, keys: Array, most_blocks: int, cuts: Array) -> int:
    """Group short rows into chunks and split long ones; return the number of chunks.

    A long row is cut at its roundest key, so that similar rows are cut alike and a key range decodes little extra.
    """
    chunks = row = block = 0
    while row < len(counts):
        end_row, end = row + 1, block + counts[row]
        while end_row < len(counts) and end_row - row < 1024 and end + counts[end_row] - block <= most_blocks:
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
def pack(
    cut: Array, counts: Array, keys: Array, values: Array, inverses: Array, steps: Array, work: Array, out: Array
) -> tuple[int, int, int, int]:
    """Round `values * inverses[row]` to integers and lay out one chunk; blocks that round to zero are left out.

    `work` is int64 scratch of blocks * (size + 1). Returns (blocks, planes, smallest key, largest key).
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
            source, lows, highs = pointer(values, block * size), pointer(low, kept * size), pointer(high, kept * size)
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


@kernel
def list_blocks(
    data: Array, chunks: Array, size: int, positions: Array, rows: Array, keys: Array, table: Array, steps: Array
) -> int:
    """List the blocks of decoded chunks that lie in the half-open ranges `rows` and `keys`; return how many.

    `chunks` has the columns (offset in `data`, first stored row, rows, blocks, planes). `positions` maps stored rows
    to the forest's rows. `steps` receives the step of each row that has blocks.
    """
    found = 0
    for chunk in range(len(chunks)):
        start, first_row, row_count = chunks[chunk, 0], chunks[chunk, 1], chunks[chunk, 2]
        blocks, planes = chunks[chunk, 3], chunks[chunk, 4]
        counts = data[start : start + 8 * row_count].view(np.int64)
        stored_steps = data[start + 8 * row_count : start + 16 * row_count].view(np.float64)
        deltas = pointer(data, start + ROW_BYTES * row_count)
        first_value = start + ROW_BYTES * row_count + KEY_PLANES * blocks
        key = block = 0
        for local in range(row_count):
            row = positions[first_row + local] if first_row + local < len(positions) else -1
            for _ in range(counts[local]):
                delta = 0
                for plane in range(KEY_PLANES):
                    delta |= deltas[plane * blocks + block] << (8 * plane)
                key += delta
                if rows[0] <= row < rows[1] and keys[0] <= key < keys[1]:
                    table[found, KEY], table[found, ROW] = key, row - rows[0]
                    table[found, OFFSET], table[found, STRIDE] = first_value + block * size, blocks * size
                    table[found, PLANES] = planes
                    steps[row - rows[0]] = stored_steps[local]
                    found += 1
                block += 1
    return found


@kernel
def unpack(data: Array, table: Array, entries: Array, targets: Array, factors: Array, size: int, out: Array) -> None:
    """Write block `entries[n]` of `table`, times its row's factor, to the flat array `out` at `targets[n]`."""
    for n in range(len(entries)):
        entry = entries[n]
        stride, planes = table[entry, STRIDE], table[entry, PLANES]
        factor = factors[table[entry, ROW]]
        first, target = pointer(data, table[entry, OFFSET]), pointer(out, targets[n])
        second, third = pointer(first, stride), pointer(first, 2 * stride)
        if planes == 1:
            for i in range(size):
                zigzag = np.int32(first[i])
                target[i] = out.dtype.type(np.int32((zigzag >> 1) ^ -(zigzag & 1))) * factor
        elif planes == 2:
            for i in range(size):
                zigzag = np.int32(np.int32(first[i]) | np.int32(second[i]) << 8)
                target[i] = out.dtype.type(np.int32((zigzag >> 1) ^ -(zigzag & 1))) * factor
        elif planes == 3:
            for i in range(size):
                zigzag = np.int32(np.int32(first[i]) | np.int32(second[i]) << 8 | np.int32(third[i]) << 16)
                target[i] = out.dtype.type(np.int32((zigzag >> 1) ^ -(zigzag & 1))) * factor
        else:
            for i in range(size):
                long = np.uint64(0)
                for plane in range(planes):
                    long |= np.uint64(first[plane * stride + i]) << np.uint64(8 * plane)
                target[i] = (np.int64(long >> np.uint64(1)) ^ -np.int64(long & np.uint64(1))) * factor
