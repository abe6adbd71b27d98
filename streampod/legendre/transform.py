"""Kernels of the tree transform, on pointers. A node is 16 values along each axis, a block 8."""

from typing import Any

import numpy as np

from streampod.legendre.filters import NODE, ORDER
from streampod.legendre.simd import (
    copy_eight,
    split_columns,
    split_eight_rows,
    split_row,
    squares_of_4_rows,
    squares_of_12_rows,
    squares_of_16_rows,
)
from streampod.legendre.tree import CHANNEL_SHIFT, EXTENT, FIRST_NODE, LEVEL_SHIFT, NODES, OFFSET, STRIDE
from streampod.store.bits import ones_in
from streampod.store.jit import inline_kernel, inner_kernel, kernel
from streampod.store.pointers import address, pointer, prefetch

Array = np.ndarray
Pointer = Any

SQUARE, TILE, CUBE = ORDER**2, NODE**2, NODE**3
HALF_TILE, MATRIX = TILE // 2, NODE * NODE
# Places in the scratch array.
PADDED, PLANES, HALVES, BLOCKS, ROW_OF_NODES = (n * CUBE for n in range(5))


@inline_kernel
def squares(values: Pointer, count: int) -> float:
    total = 0.0
    for start in range(0, count - SQUARE + 1, SQUARE):
        total += squares_of_4_rows(pointer(values, start), NODE)
    for i in range(count & -SQUARE, count):
        total += values[i] * values[i]
    return total


@inner_kernel
def _matrix(filters: Pointer, level: Pointer, axis: int, index: int, transposed: int) -> Pointer:
    """`filters` points at one level's matrices, and `level` at its row of the table."""
    return pointer(filters, ((2 * axis + (index == level[NODES + axis] - 1)) * 2 + transposed) * MATRIX)


@inner_kernel
def _split_leading(source: Pointer, stride: int, width: int, matrix: Pointer, low: Pointer, high: Pointer) -> None:
    """Along the first axis of (16, width), into two of (8, width)."""
    for column in range(0, width, NODE):
        split_columns(matrix, pointer(source, column), stride, pointer(low, column), pointer(high, column), width)


@inner_kernel
def _padded_tile(source: Pointer, stride: int, rows: int, columns: int, padded: Pointer) -> None:
    for i in range(TILE):
        padded[i] = 0
    for row in range(min(rows, NODE)):
        for column in range(min(columns, NODE)):
            padded[row * NODE + column] = source[row * stride + column]


@inline_kernel
def _place_block(block: Pointer, axes: int, target: Pointer, plane_stride: int, row_stride: int) -> None:
    for plane in range(ORDER if axes == 3 else 1):
        for row in range(ORDER if axes > 1 else 1):
            place = pointer(target, plane * plane_stride + row * row_stride)
            copy_eight(pointer(block, plane * SQUARE + row * ORDER), place)


@inner_kernel
def _corner(array: Pointer, level: Pointer, edge: int, i: int, j: int, k: int) -> Pointer:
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
    for i in range(level[NODES]):
        for j in range(level[NODES + 1]):
            first = (i * level[NODES + 1] + j) * across
            sums, row_records = pointer(energies, first), pointer(records, first)
            rows = level[EXTENT + 1] - NODE * j
            for k in range(across):
                sums[k] = row_records[k] = 0
            for plane in range(NODE if axes == 3 else 1):
                present = NODE * i + plane < level[EXTENT]
                strip = pointer(_corner(source, level, NODE, i, j, 0), plane * level[STRIDE])
                ahead = pointer(strip, level[STRIDE] if axes == 3 else NODE * row_stride)
                if axes == 3 and plane == NODE - 1:
                    ahead = _corner(source, level, NODE, i, j + 1, 0)
                for k in range(across):
                    tile, stride, columns = pointer(strip, NODE * k), row_stride, level[EXTENT + 2] - NODE * k
                    if columns < NODE or (axes > 1 and rows < NODE) or not present:
                        _padded_tile(tile, stride, rows if present else 0, columns, padded)
                        tile, stride = padded, NODE
                    along_row = _matrix(filters, level, 2, k, 1)
                    if axes == 1:
                        split_row(tile, along_row, pointer(target, ORDER * k), halves)
                        sums[k] = squares(halves, ORDER)
                        continue
                    for line in range(NODE):
                        prefetch(pointer(ahead, k * TILE + line * NODE))
                    low = pointer(scratch, ROW_OF_NODES + (k * NODE + plane) * SQUARE) if axes == 3 else blocks
                    whole = np.float64(squares_of_16_rows(tile, stride)) if tile[0] ** 2 <= negligible else np.nan
                    if whole <= negligible:
                        skipped += whole
                        for n in range(SQUARE):
                            low[n] = 0
                    else:
                        _split_leading(tile, stride, NODE, _matrix(filters, level, 1, j, 0), halves, details)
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
                        _place_block(low, 2, _corner(target, above, ORDER, 0, j, k), 0, above[STRIDE + 1])
            for k in range(across if axes == 3 else 0):
                planes = pointer(scratch, ROW_OF_NODES + k * NODE * SQUARE)
                _split_leading(planes, SQUARE, SQUARE, _matrix(filters, level, 0, i, 0), blocks, halves)
                sums[k] += squares(halves, ORDER * SQUARE)
                _place_block(blocks, 3, _corner(target, above, ORDER, i, j, k), above[STRIDE], above[STRIDE + 1])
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
        if columns < NODE or (axes > 1 and rows < NODE) or plane >= planes:
            _padded_tile(tile, stride, rows if plane < planes else 0, columns, padded)
            tile, stride = padded, NODE
        if axes == 1:
            split_row(tile, third, parent, pointer(out, ORDER))
            return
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
def _node_place(level: Pointer, node: int) -> tuple[int, int, int]:
    number = node - level[FIRST_NODE]
    row = number // level[NODES + 2]
    return row // level[NODES + 1], row % level[NODES + 1], number - row * level[NODES + 2]


@inner_kernel
def analyse_node(
    source: Pointer, axes: int, level: Pointer, filters: Pointer, node: int,
    parent: Pointer, out: Pointer, scratch: Pointer,
) -> None:  # fmt: skip
    i, j, k = _node_place(level, node)
    transform_node(
        _corner(source, level, NODE, i, j, k), level[STRIDE], level[STRIDE + 1],
        level[EXTENT] - NODE * i, level[EXTENT + 1] - NODE * j, level[EXTENT + 2] - NODE * k, axes,
        _matrix(filters, level, 0, i, 0), _matrix(filters, level, 1, j, 0), _matrix(filters, level, 2, k, 1),
        parent, out, scratch,
    )  # fmt: skip


@kernel
def synthesise(
    keys: Array, values: Array, axes: int, levels: Array, filters: Array, node_keys: Array, nodes: Array,
    pyramid: Array, scratch: Array, out: Array,
) -> None:  # fmt: skip
    """Turn sparse blocks (ascending keys) into `out`: (channels, the brick padded to whole nodes), all float64."""
    count, size = len(levels) - 1, values.shape[1]
    work = pointer(scratch, 0)
    blocks, assembled = pointer(work, BLOCKS), pointer(work, ROW_OF_NODES)
    cursor = 0
    for channel in range(len(out)):
        for n in range(len(node_keys)):
            number = count - 1 - (node_keys[n] >> LEVEL_SHIFT)
            level, above, matrices = (
                pointer(levels[number], 0),
                pointer(levels[number + 1], 0),
                pointer(filters[number], 0),
            )
            i, j, k = _node_place(level, nodes[n])
            for index in range(size << axes):
                assembled[index] = 0
            if n:
                parent = _corner(pointer(pyramid, above[OFFSET]), above, ORDER, i, j, k)
                for plane in range(ORDER if axes == 3 else 1):
                    for row in range(ORDER if axes > 1 else 1):
                        source = pointer(parent, plane * above[STRIDE] + row * above[STRIDE + 1])
                        copy_eight(source, pointer(assembled, plane * TILE + row * NODE))
            key = channel << CHANNEL_SHIFT | node_keys[n]
            while cursor < len(keys) and keys[cursor] < key + (1 << axes):
                band = keys[cursor] - key
                corner = ORDER * ((band >> 2) * TILE + (band >> 1 & 1) * NODE + (band & 1))
                _place_block(pointer(values, cursor * size), axes, pointer(assembled, corner), TILE, NODE)
                cursor += 1
            transform_node(
                assembled, TILE, NODE, NODE, NODE, NODE, axes,
                _matrix(matrices, level, 0, i, 1), _matrix(matrices, level, 1, j, 1), _matrix(matrices, level, 2, k, 0),
                blocks, blocks, work,
            )  # fmt: skip
            row_stride = NODE * level[NODES + 2]
            plane_stride = NODE * level[NODES + 1] * row_stride
            target = pointer(pyramid, level[OFFSET]) if number else pointer(out, channel * out.shape[1])
            for band in range(1 << axes):
                corner = (
                    (2 * i + (band >> 2)) * plane_stride + (2 * j + (band >> 1 & 1)) * row_stride + 2 * k + (band & 1)
                )
                _place_block(
                    pointer(blocks, band * size), axes, pointer(target, ORDER * corner), plane_stride, row_stride
                )
