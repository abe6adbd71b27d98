"""Compiled loops: treecodes, and moving values between blocks and windows of a level's lattice.

A treecode has one digit for each level, coarsest first. A digit has one bit for each axis, the first axis highest.
`locate`, `gather` and `add_sisters` always see three axes; a grid with fewer has leading axes of one point.
"""

import numpy as np

from streampod.store.kernels.jit import kernel
from streampod.store.kernels.marks import inner_kernel
from streampod.store.kernels.pointers import pointer

Array = np.ndarray
# The rows of `frame`, which has a column for each of the three axes.
INTERVALS, PERIODIC, WIDTH, LOWEST, HIGHEST = range(5)


@inner_kernel
def spread(position: int, axes: int) -> int:
    """Move bit b of `position` to bit b * axes."""
    code = shift = 0
    while position > 0:
        code |= (position & 1) << shift
        position >>= 1
        shift += axes
    return code


@kernel
def encode(positions: Array, codes: Array) -> None:
    axes = positions.shape[1]
    for block in range(len(codes)):
        code = 0
        for axis in range(axes):
            code = code << 1 | spread(positions[block, axis], axes)
        codes[block] = code


@kernel
def decode(codes: Array, positions: Array) -> None:
    axes = positions.shape[1]
    for block in range(len(codes)):
        for axis in range(axes):
            rest, position, bit = codes[block] >> (axes - 1 - axis), 0, 0
            while rest > 0:
                position |= (rest & 1) << bit
                rest >>= axes
                bit += 1
            positions[block, axis] = position


@kernel
def surround(positions: Array, level: int, periodic: Array, near: Array) -> None:
    """Fill `near[block]` with the treecodes at the 3^d moves of -1, 0 or 1 along each axis, which stop at a wall."""
    axes, last = positions.shape[1], (1 << level) - 1
    for block in range(len(positions)):
        for move in range(near.shape[1]):
            code, rest = 0, move
            for axis in range(axes):
                position = positions[block, axis] + rest % 3 - 1
                position = position & last if periodic[axis] else min(max(position, 0), last)
                code, rest = code << 1 | spread(position, axes), rest // 3
            near[block, move] = code


@inner_kernel
def owner(point: int, intervals: int, periodic: int, level: int) -> int:
    """The position of the block that owns a lattice point, before wrapping."""
    return point // intervals - (1 if not periodic and point == intervals << level else 0)


@kernel
def locate(codes: Array, level: int, corners: Array, frame: Array, bits: Array, table: Array) -> None:
    """Fill `table[window]` with the indices in `codes` of the blocks that the window meets, or -1.

    `bits` is scratch: three rows as long as a window's longest side in the table.
    """
    axes = corners.shape[1]
    for window in range(len(corners)):
        for axis in range(3):
            corner = corners[window, axis + axes - 3] if axis + axes >= 3 else 0
            first = owner(corner + frame[LOWEST, axis], frame[INTERVALS, axis], frame[PERIODIC, axis], level)
            last = owner(corner + frame[HIGHEST, axis], frame[INTERVALS, axis], frame[PERIODIC, axis], level)
            for slot in range(bits.shape[1]):
                position = (first + slot) & ((1 << level) - 1)
                inside = first + slot <= last and (frame[PERIODIC, axis] != 0 or position == first + slot)
                bits[axis, slot] = spread(position, axes) << (2 - axis) if inside else -1
        for i in range(table.shape[1]):
            for j in range(table.shape[2]):
                for k in range(table.shape[3]):
                    code, low, high = bits[0, i] | bits[1, j] | bits[2, k], 0, len(codes)
                    while code >= 0 and low < high:
                        middle = (low + high) >> 1
                        if codes[middle] < code:
                            low = middle + 1
                        else:
                            high = middle
                    table[window, i, j, k] = low if low < len(codes) and codes[low] == code else -1


@kernel
def gather(
    blocks: Array, table: Array, level: int, corners: Array, frame: Array, offsets: Array, work: Array, out: Array
) -> None:
    """Copy the points `corner + offsets` that some block owns to the flat array `out`, and leave the others.

    `work` is scratch: seven rows, each one longer than those of `offsets`.
    """
    axes = corners.shape[1]
    rows = frame[INTERVALS, 1] + 1 - frame[PERIODIC, 1]
    columns = frame[INTERVALS, 2] + 1 - frame[PERIODIC, 2]
    size = (frame[INTERVALS, 0] + 1 - frame[PERIODIC, 0]) * rows * columns
    slots, places, starts = work[:3], work[3:6], work[6]
    for window in range(len(corners)):
        for axis in range(3):
            corner = corners[window, axis + axes - 3] if axis + axes >= 3 else 0
            intervals, periodic = frame[INTERVALS, axis], frame[PERIODIC, axis]
            first = owner(corner + frame[LOWEST, axis], intervals, periodic, level)
            for i in range(frame[WIDTH, axis]):
                position = owner(corner + offsets[axis, i], intervals, periodic, level)
                slots[axis, i], places[axis, i] = position - first, corner + offsets[axis, i] - position * intervals
        runs = 0  # of points that are consecutive in one block along the last axis
        for k in range(frame[WIDTH, 2]):
            if k == 0 or slots[2, k] != slots[2, k - 1] or places[2, k] != places[2, k - 1] + 1:
                starts[runs] = k
                runs += 1
        starts[runs] = frame[WIDTH, 2]
        for i in range(frame[WIDTH, 0]):
            for j in range(frame[WIDTH, 1]):
                line = ((window * frame[WIDTH, 0] + i) * frame[WIDTH, 1] + j) * frame[WIDTH, 2]
                within = (places[0, i] * rows + places[1, j]) * columns
                for run in range(runs):
                    start = starts[run]
                    block = table[window, slots[0, i], slots[1, j], slots[2, start]]
                    if block >= 0:
                        source = pointer(blocks, block * size + within + places[2, start])
                        target = pointer(out, line + start)
                        for k in range(starts[run + 1] - start):
                            target[k] = source[k]


@kernel
def pick(values: Array, places: Array, out: Array) -> None:
    """Each row of `out` gets the entries `places` of that row of `values`, and then zeros."""
    for row in range(len(values)):
        source, target = pointer(values, row * values.shape[1]), pointer(out, row * out.shape[1])
        for i in range(len(places)):
            target[i] = source[places[i]]
        for i in range(len(places), out.shape[1]):
            target[i] = 0.0


@kernel
def add_sisters(blocks: Array, places: Array, families: Array) -> float:
    """Add each block to its part of a family, given by `places` as (family, digit); return the sum of the products."""
    _, planes, rows, columns = blocks.shape
    total = 0.0
    for block in range(len(blocks)):
        family, digit = places[block, 0], places[block, 1]
        for i in range(planes):
            for j in range(rows):
                line = (family * families.shape[1] + (digit >> 2) * planes + i) * families.shape[2]
                line += (digit >> 1 & 1) * rows + j
                source = pointer(blocks, ((block * planes + i) * rows + j) * columns)
                target = pointer(families, line * families.shape[3] + (digit & 1) * columns)
                for k in range(columns):
                    total += source[k] * target[k]
                    target[k] += source[k]
    return total
