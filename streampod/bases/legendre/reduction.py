"""Kernels that take one level of a tree to the next, and find the energy of each node's details on the way.

For `base`, see `transform`.
"""

from typing import Any

import numpy as np

from streampod.bases.legendre.filters import BUNDLE, NODE, ORDER
from streampod.bases.legendre.simd import copy_eight, split_eight_rows, squares_of_12_rows, squares_of_16_rows
from streampod.bases.legendre.transform import (
    BLOCKS,
    HALF_TILE,
    HALVES,
    ROW_OF_NODES,
    SQUARE,
    TILE,
    analyse_node,
    corner_of,
    gather_tile,
    matrix_of,
    place_block,
    split_leading,
    squares,
    transform_bundle,
)
from streampod.bases.legendre.tree import EXTENT, FIRST_NODE, NODES, STRIDE
from streampod.store.codec.bits import ones_in
from streampod.store.kernels.marks import inline_kernel, inner_kernel
from streampod.store.kernels.pointers import address, pointer, prefetch

Pointer = Any

_BLOCK_OF_THREE = ORDER * SQUARE


@inner_kernel
def list_bands(first: int, axes: int, size: int, free: int, values: Pointer, block_energies: Pointer) -> int:
    """Close up a node's blocks from `first` on, which start at block `free` of `values`, over those that are zero.

    Notes their energies, and returns their record: `free` times 256, plus a bit for each band that stays.
    """
    record, block = free << 8, pointer(values, free * size)
    for band in range(first, 1 << axes):
        block_energies[free] = squares(block, size)
        if block_energies[free] != 0:  # NaN must reach the sums too
            place = pointer(values, free * size)
            for i in range(0, size if address(block) != address(place) else 0, ORDER):
                copy_eight(pointer(block, i), pointer(place, i))
            record, free = record | 1 << band, free + 1
        block = pointer(block, size)
    return record


@inner_kernel
def next_free(record: int) -> int:
    return int((record >> 8) + ones_in(record & 255))


@inline_kernel
def _prefetch_run(start: Pointer) -> None:
    """As many values as a tile has."""
    for line in range(NODE):
        prefetch(pointer(start, line * NODE))


@inner_kernel
def reduce_level(
    source: Pointer, base: Pointer, axes: int, level: Pointer, above: Pointer, filters: Pointer, target: Pointer,
    energies: Pointer, negligible: float, strong: float, records: Pointer, free: int, values: Pointer,
    block_energies: Pointer, scratch: Pointer,
) -> tuple[float, int]:  # fmt: skip
    """Write every node's parent coefficients to `target`, and the energy of its details to `energies`.

    A half that is high-passed along one axis is all detail, so its energy is known without transforming it further.
    The loops read the source in the order of memory. Tiles of `negligible` energy count as zero. A node with over
    `strong` will most likely be kept, so its blocks are made while it is in the cache: see `list_bands`. The others'
    records are 0. Returns the energy that counted as zero, and the next free block.
    """
    halves, blocks = pointer(scratch, HALVES), pointer(scratch, BLOCKS)
    details, row_stride, across = pointer(halves, HALF_TILE), level[STRIDE + 1], level[NODES + 2]
    skipped, strong_nodes = 0.0, 0
    if axes == 1:
        for k in range(across):
            line, under, out = pointer(source, k * BUNDLE), pointer(base, k * BUNDLE), pointer(values, free * SQUARE)
            left = level[EXTENT + 2] - k * BUNDLE
            transform_bundle(line, under, left, level, filters, 1, pointer(target, k * SQUARE), out, scratch)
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
            is_dense, strong_nodes = 2 * strong_nodes > across, 0  # as the last row of nodes was: transform all at once
            for k in range(across):
                sums[k] = row_records[k] = 0
            for plane in range(1 if axes == 2 else 0 if is_dense else NODE):
                present = NODE * i + plane < level[EXTENT]
                start = (NODE * i + plane) * level[STRIDE] + NODE * j * row_stride
                ahead = start + (level[STRIDE] if axes == 3 else NODE * row_stride)
                if axes == 3 and plane == NODE - 1:
                    ahead = NODE * (i * level[STRIDE] + (j + 1) * row_stride)
                for k in range(across):
                    tile, under = pointer(source, start + NODE * k), pointer(base, start + NODE * k)
                    stride, columns = row_stride, level[EXTENT + 2] - NODE * k
                    if min(rows, columns) < NODE or not present or address(under) != address(tile):
                        tile, stride = gather_tile(tile, under, stride, rows if present else 0, columns, scratch), NODE
                    _prefetch_run(pointer(source, ahead + k * TILE))
                    along_row = matrix_of(filters, level, 2, k, 1)
                    low = pointer(scratch, ROW_OF_NODES + (k * NODE + plane) * SQUARE) if axes == 3 else blocks
                    whole = np.float64(squares_of_16_rows(tile, stride)) if tile[0] ** 2 <= negligible else np.nan
                    if whole <= negligible:
                        skipped += whole
                        for n in range(SQUARE):
                            low[n] = 0
                    else:
                        if stride != NODE:
                            tile = gather_tile(tile, tile, stride, NODE, NODE, scratch)
                        split_leading(tile, NODE, NODE, matrix_of(filters, level, 1, j, 0), halves, details)
                        if address(base) != address(source):  # only now, since few lines can be under way at once
                            _prefetch_run(pointer(base, ahead + k * TILE))
                        out = pointer(values, free * SQUARE)
                        split_eight_rows(halves, along_row, low, pointer(halves, TILE))
                        sums[k] += squares_of_12_rows(details, NODE)
                        if axes == 2 and sums[k] > strong:
                            for n in range(0, 3 * SQUARE, NODE):
                                prefetch(pointer(out, 6 * SQUARE + n))
                            for n in range(0, SQUARE, ORDER):
                                copy_eight(pointer(halves, TILE + n), pointer(out, n))
                            split_eight_rows(details, along_row, pointer(out, SQUARE), pointer(out, 2 * SQUARE))
                            row_records[k] = list_bands(1, 2, SQUARE, free, values, block_energies)
                            free = next_free(row_records[k])
                    if axes == 2:
                        place_block(low, 2, corner_of(target, above, ORDER, 0, j, k), 0, above[STRIDE + 1])
            for k in range(across if axes == 3 else 0):
                if not is_dense:
                    planes = pointer(scratch, ROW_OF_NODES + k * NODE * SQUARE)
                    split_leading(planes, SQUARE, SQUARE, matrix_of(filters, level, 0, i, 0), blocks, halves)
                    sums[k] += squares(halves, _BLOCK_OF_THREE)
                if is_dense or sums[k] > strong:
                    node, out = level[FIRST_NODE] + first + k, pointer(values, (free - 1) * _BLOCK_OF_THREE)
                    analyse_node(source, base, 3, level, filters, node, blocks, out, scratch)
                    record = list_bands(1, 3, _BLOCK_OF_THREE, free, values, block_energies)
                    sums[k] = 0
                    for place in range(free, next_free(record)):
                        sums[k] += block_energies[place]
                    if sums[k] > strong:
                        row_records[k], free, strong_nodes = record, next_free(record), strong_nodes + 1
                place_block(blocks, 3, corner_of(target, above, ORDER, i, j, k), above[STRIDE], above[STRIDE + 1])
    return skipped, free
