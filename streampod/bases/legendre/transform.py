"""Kernels of the tree transform, on pointers. A node is 16 values along each axis, a block 8.

On a line, they are 128 and 64: see `filters.BUNDLE`. Where a kernel takes a `base`, that is subtracted from the source
as it is read. It lies as the source does, or is the source itself where nothing is to be subtracted.
"""

from typing import Any

from streampod.bases.legendre.filters import BUNDLE, NODE, ORDER
from streampod.bases.legendre.simd import (
    copy_eight,
    copy_padded,
    split_columns,
    split_eight_rows,
    split_row,
    squares_of_4_rows,
    subtract_row,
)
from streampod.bases.legendre.tree import EXTENT, FIRST_NODE, NODES, STRIDE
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
def split_leading(source: Pointer, stride: int, width: int, matrix: Pointer, low: Pointer, high: Pointer) -> None:
    """Along the first axis of (16, width), into two of (8, width)."""
    for column in range(0, width, NODE):
        split_columns(matrix, pointer(source, column), stride, pointer(low, column), pointer(high, column), width)


@inline_kernel
def _gather_row(source: Pointer, base: Pointer, count: int, target: Pointer, scratch: Pointer) -> None:
    """Sixteen values, of which those from `count` on are not read, but zero."""
    copy_padded(source, count, target)
    if address(base) != address(source):
        copy_padded(base, count, scratch)
        subtract_row(target, scratch, target)


@inner_kernel
def gather_tile(source: Pointer, base: Pointer, stride: int, rows: int, columns: int, scratch: Pointer) -> Pointer:
    """A contiguous copy, padded with zeros. Rows a power of two apart would evict each other from the cache."""
    tile = pointer(scratch, PADDED)
    if rows < NODE or columns < NODE:
        for row in range(NODE):
            start, count = row * stride, columns if row < rows else 0
            _gather_row(
                pointer(source, start), pointer(base, start), count, pointer(tile, row * NODE), pointer(tile, TILE)
            )
    elif address(base) != address(source):
        for row in range(NODE):
            subtract_row(pointer(source, row * stride), pointer(base, row * stride), pointer(tile, row * NODE))
    else:
        for row in range(NODE):
            for half in (0, ORDER):
                copy_eight(pointer(source, row * stride + half), pointer(tile, row * NODE + half))
    return tile


@inner_kernel
def transform_bundle(
    source: Pointer, base: Pointer, left: int, level: Pointer, filters: Pointer, transposed: int,
    low: Pointer, high: Pointer, scratch: Pointer,
) -> None:  # fmt: skip
    """Eight nodes of a line, into their low and their high halves. The line has `left` values from `source` on."""
    if left < BUNDLE or address(base) != address(source):
        line, spare = pointer(scratch, PADDED), pointer(scratch, PADDED + BUNDLE)
        for start in range(0, BUNDLE, NODE):
            _gather_row(pointer(source, start), pointer(base, start), left - start, pointer(line, start), spare)
        source = line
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
def transform_node(
    node: Pointer, base: Pointer, plane_stride: int, row_stride: int, planes: int, rows: int, columns: int,
    axes: int, first: Pointer, second: Pointer, third: Pointer, parent: Pointer, out: Pointer, scratch: Pointer,
) -> None:  # fmt: skip
    """Apply a matrix along each axis of a node (`third` is given transposed), and write its 2**axes blocks.

    Only `planes`, `rows` and `columns` of the node are read. The last axis has the lowest bit of a block's number.
    Block 0 goes to `parent`, and the others to their places in `out`.
    """
    halves, split_planes = pointer(scratch, HALVES), pointer(scratch, PLANES)
    for plane in range(NODE if axes == 3 else 1):
        tile, under = pointer(node, plane * plane_stride), pointer(base, plane * plane_stride)
        if row_stride != NODE or address(base) != address(node) or min(rows, columns) < NODE or plane >= planes:
            for row in range(NODE if axes == 3 else 0):  # of the next node, which mostly follows
                prefetch(pointer(tile, row * row_stride + 2 * NODE - 1))
                prefetch(pointer(under, row * row_stride + 2 * NODE - 1))
            tile = gather_tile(tile, under, row_stride, rows if plane < planes else 0, columns, scratch)
        split_leading(tile, NODE, NODE, second, halves, pointer(halves, HALF_TILE))
        target, spacing = (pointer(split_planes, plane * SQUARE), NODE * SQUARE) if axes == 3 else (out, SQUARE)
        for half in range(2):
            low = pointer(target, 2 * half * spacing)
            rows_low = parent if axes == 2 and not half else low
            split_eight_rows(pointer(halves, half * HALF_TILE), third, rows_low, pointer(low, spacing))
    for quarter in range(4 if axes == 3 else 0):
        source, low = pointer(split_planes, quarter * NODE * SQUARE), pointer(out, quarter * ORDER * SQUARE)
        split_leading(source, SQUARE, SQUARE, first, low if quarter else parent, pointer(low, CUBE // 2))


@inner_kernel
def node_place(level: Pointer, node: int) -> tuple[int, int, int]:
    number = node - level[FIRST_NODE]
    row = number // level[NODES + 2]
    return row // level[NODES + 1], row % level[NODES + 1], number - row * level[NODES + 2]


@inner_kernel
def analyse_node(
    source: Pointer, base: Pointer, axes: int, level: Pointer, filters: Pointer, node: int,
    parent: Pointer, out: Pointer, scratch: Pointer,
) -> None:  # fmt: skip
    i, j, k = node_place(level, node)
    if axes == 1:
        line, under, left = pointer(source, k * BUNDLE), pointer(base, k * BUNDLE), level[EXTENT + 2] - k * BUNDLE
        transform_bundle(line, under, left, level, filters, 1, parent, pointer(out, SQUARE), scratch)
        return
    transform_node(
        corner_of(source, level, NODE, i, j, k), corner_of(base, level, NODE, i, j, k),
        level[STRIDE], level[STRIDE + 1],
        level[EXTENT] - NODE * i, level[EXTENT + 1] - NODE * j, level[EXTENT + 2] - NODE * k, axes,
        matrix_of(filters, level, 0, i, 0), matrix_of(filters, level, 1, j, 0), matrix_of(filters, level, 2, k, 1),
        parent, out, scratch,
    )  # fmt: skip
