"""Kernels of the tree transform, on pointers. A node is 16 values along each axis, a block 8.

On a line, they are 128 and 64: see `filters.BUNDLE`.
"""

from typing import Any

import numpy as np

from streampod.bases.legendre.filters import BUNDLE, NODE, ORDER
from streampod.bases.legendre.simd import (
    copy_eight,
    copy_padded,
    split_columns,
    split_eight_rows,
    split_row,
    squares_of_4_rows,
    squares_of_12_rows,
    squares_of_16_rows,
)
from streampod.bases.legendre.tree import EXTENT, FIRST_NODE, NODES, STRIDE
from streampod.store.codec.bits import ones_in
from streampod.store.kernels.marks import inline_kernel, inner_kernel
from streampod.store.kernels.pointers import address, pointer, prefetch

Pointer = Any

SQUARE, TILE, CUBE = ORDER**2, NODE**2, NODE**3
HALF_TILE, MATRIX = TILE // 2, NODE * NODE
# Places in the scratch array.
PADDED, PLANES, HALVES, BLOCKS, ROW_OF_NODES = (n * CUBE for n in range(5))


@inline_kernel
def squares(values: Pointer, count: int) -> float:
    """`count` is a multiple of 64."""
    total = 0.0
    for start in range(0, count, SQUARE):
        total += squares_of_4_rows(pointer(values, start), NODE)
    return total


@inner_kernel
def matrix_of(filters: Pointer, level: Pointer, axis: int, index: int, transposed: int) -> Pointer:
    """`filters` points at one level's matrices, and `level` at its row of the table."""
    return pointer(filters, ((2 * axis + (index == level[NODES + axis] - 1)) * 2 + transposed) * MATRIX)


@inner_kernel
def _split_leading(source: Pointer, stride: int, width: int, matrix: Pointer, low: Pointer, high: Pointer) -> None:
    """Along the first axis of (16, width), into two of (8, width)."""
    for column in range(0, width, NODE):
        split_columns(matrix, pointer(source, column), stride, pointer(low, column), pointer(high, column), width)


@inner_kernel
def _padded_tile(source: Pointer, stride: int, rows: int, columns: int, padded: Pointer) -> None:
    for row in range(NODE):
        copy_padded(pointer(source, row * stride), columns if row < rows else 0, pointer(padded, row * NODE))


@inner_kernel
def transform_bundle(
    source: Pointer, left: int, level: Pointer, filters: Pointer, transposed: int,
    low: Pointer, high: Pointer, scratch: Pointer,
) -> None:  # fmt: skip
    """Eight nodes of a line, into their low and their high halves. The line has `left` values from `source` on."""
    if left < BUNDLE:
        for start in range(0, BUNDLE, NODE):
            copy_padded(pointer(source, start), left - start, pointer(scratch, PADDED + start))
        source = pointer(scratch, PADDED)
    split_eight_rows(source, matrix_of(filters, level, 2, -1, transposed), low, high)
    if left <= BUNDLE:
        last, matrix = (left - 1) // NODE, matrix_of(filters, level, 2, level[NODES + 2] - 1, transposed)
        split_row(pointer(source, last * NODE), matrix, pointer(low, last * ORDER), pointer(high, last * ORDER))


@inline_kernel
def place_block(block: Pointer, axes: int, target: Pointer, plane_stride: int, row_stride: int) -> None:
    for plane in range(ORDER if axes == 3 else 1):
        for row in range(ORDER):
            place = pointer(target, plane * plane_stride + row * row_stride)
            copy_eight(pointer(block, plane * SQUARE + row * ORDER), place)


@inner_kernel
def corner_of(array: Pointer, level: Pointer, edge: int, i: int, j: int, k: int) -> Pointer:
    return pointer(array, edge * (i * level[STRIDE] + j * level[STRIDE + 1] + k))


@inner_kernel
def list_bands(first: int, axes: int, size: int, free: int, values: Pointer, block_energies: Pointer) -> int:
    """Close up a node's blocks from `first` on, which start at block `free` of `values`, over those that are zero.

    Notes their energies, and returns their record: `free` times 256, plus a bit for each band that stays.
    """
    record, block = free << 8, pointer(values, free * size)
    for band in range(first, 1 << axes):
        block_energies[free] = squares(block, size)
        if block_energies[free] > 0:
            place = pointer(values, free * size)
            for i in range(0, size if address(block) != address(place) else 0, ORDER):
                copy_eight(pointer(block, i), pointer(place, i))
            record, free = record | 1 << band, free + 1
        block = pointer(block, size)
    return record


@inner_kernel
def next_free(record: int) -> int:
    return int((record >> 8) + ones_in(record & 255))


@inner_kernel
def reduce_level(
    source: Pointer, axes: int, level: Pointer, above: Pointer, filters: Pointer, target: Pointer, energies: Pointer,
    negligible: float, strong: float, records: Pointer, free: int, values: Pointer, block_energies: Pointer,
    scratch: Pointer,
) -> tuple[float, int]:  # fmt: skip
    """Write every node's parent coefficients to `target`, and the energy of its details to `energies`.

    A half that is high-passed along one axis is all detail, so its energy is known without transforming it further.
    The loops read the source in the order of memory. Tiles of `negligible` energy count as zero. A node with over
    `strong` will most likely be kept, so its blocks are made while it is in the cache: see `list_bands`. The others'
    records are 0. Returns the energy that counted as zero, and the next free block.
    """
    padded, halves, blocks = pointer(scratch, PADDED), pointer(scratch, HALVES), pointer(scratch, BLOCKS)
    details, row_stride, across = pointer(halves, HALF_TILE), level[STRIDE + 1], level[NODES + 2]
    skipped = 0.0
    if axes == 1:
        for k in range(across):
            line, out = pointer(source, k * BUNDLE), pointer(values, free * SQUARE)
            left = level[EXTENT + 2] - k * BUNDLE
            transform_bundle(line, left, level, filters, 1, pointer(target, k * SQUARE), out, scratch)
            energies[k], records[k] = squares(out, SQUARE), 0
            if energies[k] > strong:
                records[k] = list_bands(1, 1, SQUARE, free, values, block_energies)
                free = next_free(records[k])
        return skipped, free
    for i in range(level[NODES]):
        for j in range(level[NODES + 1]):
            first = (i * level[NODES + 1] + j) * across
            sums, row_records = pointer(energies, first), pointer(records, first)
            rows = level[EXTENT + 1] - NODE * j
            for k in range(across):
                sums[k] = row_records[k] = 0
            for plane in range(NODE if axes == 3 else 1):
                present = NODE * i + plane < level[EXTENT]
                strip = pointer(corner_of(source, level, NODE, i, j, 0), plane * level[STRIDE])
                ahead = pointer(strip, level[STRIDE] if axes == 3 else NODE * row_stride)
                if axes == 3 and plane == NODE - 1:
                    ahead = corner_of(source, level, NODE, i, j + 1, 0)
                for k in range(across):
                    tile, stride, columns = pointer(strip, NODE * k), row_stride, level[EXTENT + 2] - NODE * k
                    if columns < NODE or rows < NODE or not present:
                        _padded_tile(tile, stride, rows if present else 0, columns, padded)
                        tile, stride = padded, NODE
                    along_row = matrix_of(filters, level, 2, k, 1)
                    for line in range(NODE):
                        prefetch(pointer(ahead, k * TILE + line * NODE))
                    low = pointer(scratch, ROW_OF_NODES + (k * NODE + plane) * SQUARE) if axes == 3 else blocks
                    whole = np.float64(squares_of_16_rows(tile, stride)) if tile[0] ** 2 <= negligible else np.nan
                    if whole <= negligible:
                        skipped += whole
                        for n in range(SQUARE):
                            low[n] = 0
                    else:
                        _split_leading(tile, stride, NODE, matrix_of(filters, level, 1, j, 0), halves, details)
                        split_eight_rows(halves, along_row, low, pointer(halves, TILE))
                        sums[k] += squares_of_12_rows(details, NODE)
                        if axes == 2 and sums[k] > strong:
                            out = pointer(values, free * SQUARE)
                            for n in range(SQUARE):
                                out[n] = halves[TILE + n]
                            split_eight_rows(details, along_row, pointer(out, SQUARE), pointer(out, 2 * SQUARE))
                            row_records[k] = list_bands(1, 2, SQUARE, free, values, block_energies)
                            free = next_free(row_records[k])
                    if axes == 2:
                        place_block(low, 2, corner_of(target, above, ORDER, 0, j, k), 0, above[STRIDE + 1])
            for k in range(across if axes == 3 else 0):
                planes = pointer(scratch, ROW_OF_NODES + k * NODE * SQUARE)
                _split_leading(planes, SQUARE, SQUARE, matrix_of(filters, level, 0, i, 0), blocks, halves)
                sums[k] += squares(halves, ORDER * SQUARE)
                place_block(blocks, 3, corner_of(target, above, ORDER, i, j, k), above[STRIDE], above[STRIDE + 1])
                if sums[k] > strong:
                    size, node = ORDER * SQUARE, level[FIRST_NODE] + first + k
                    analyse_node(source, 3, level, filters, node, blocks, pointer(values, (free - 1) * size), scratch)
                    row_records[k] = list_bands(1, 3, size, free, values, block_energies)
                    free = next_free(row_records[k])
    return skipped, free


@inner_kernel
def transform_node(
    node: Pointer, plane_stride: int, row_stride: int, planes: int, rows: int, columns: int,
    axes: int, first: Pointer, second: Pointer, third: Pointer, parent: Pointer, out: Pointer, scratch: Pointer,
) -> None:  # fmt: skip
    """Apply a matrix along each axis of a node (`third` is given transposed), and write its 2**axes blocks.

    Only `planes`, `rows` and `columns` of the node are read. The last axis has the lowest bit of a block's number.
    Block 0 goes to `parent`, and the others to their places in `out`.
    """
    padded, halves, split_planes = pointer(scratch, PADDED), pointer(scratch, HALVES), pointer(scratch, PLANES)
    for plane in range(NODE if axes == 3 else 1):
        tile, stride = pointer(node, plane * plane_stride), row_stride
        if columns < NODE or rows < NODE or plane >= planes:
            _padded_tile(tile, stride, rows if plane < planes else 0, columns, padded)
            tile, stride = padded, NODE
        _split_leading(tile, stride, NODE, second, halves, pointer(halves, HALF_TILE))
        target, spacing = (pointer(split_planes, plane * SQUARE), NODE * SQUARE) if axes == 3 else (out, SQUARE)
        for half in range(2):
            low = pointer(target, 2 * half * spacing)
            rows_low = parent if axes == 2 and not half else low
            split_eight_rows(pointer(halves, half * HALF_TILE), third, rows_low, pointer(low, spacing))
    for quarter in range(4 if axes == 3 else 0):
        source, low = pointer(split_planes, quarter * NODE * SQUARE), pointer(out, quarter * ORDER * SQUARE)
        _split_leading(source, SQUARE, SQUARE, first, low if quarter else parent, pointer(low, CUBE // 2))


@inner_kernel
def node_place(level: Pointer, node: int) -> tuple[int, int, int]:
    number = node - level[FIRST_NODE]
    row = number // level[NODES + 2]
    return row // level[NODES + 1], row % level[NODES + 1], number - row * level[NODES + 2]


@inner_kernel
def analyse_node(
    source: Pointer, axes: int, level: Pointer, filters: Pointer, node: int,
    parent: Pointer, out: Pointer, scratch: Pointer,
) -> None:  # fmt: skip
    i, j, k = node_place(level, node)
    if axes == 1:
        line, left = pointer(source, k * BUNDLE), level[EXTENT + 2] - k * BUNDLE
        transform_bundle(line, left, level, filters, 1, parent, pointer(out, SQUARE), scratch)
        return
    transform_node(
        corner_of(source, level, NODE, i, j, k), level[STRIDE], level[STRIDE + 1],
        level[EXTENT] - NODE * i, level[EXTENT + 1] - NODE * j, level[EXTENT + 2] - NODE * k, axes,
        matrix_of(filters, level, 0, i, 0), matrix_of(filters, level, 1, j, 0), matrix_of(filters, level, 2, k, 1),
        parent, out, scratch,
    )  # fmt: skip
