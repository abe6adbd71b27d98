"""A box of a level's uniform lattice, from the few blocks on each level that reach into it."""

import numpy as np

from streampod.bases.adaptive.filters import extrapolate, midpoint_weights, predictors
from streampod.bases.adaptive.geometry import Geometry
from streampod.bases.adaptive.grid import distinct, treecodes
from streampod.bases.adaptive.sums import DetailSum
from streampod.bases.adaptive.tree import Layer
from streampod.core.arrays import Floats

TILE_VALUES = 1 << 19

Ranges = tuple[range, ...]


def lattice(geometry: Geometry, source: DetailSum, field: int, level: int, ranges: Ranges) -> Floats:
    """The points `ranges`, which may reach beyond the box: they wrap around, or are extrapolated."""
    order, inside = geometry.order, []
    for line, size, wraps in zip(ranges, geometry.shape(level), geometry.periodic, strict=True):
        low, high = min(line.start, size - order), max(line.stop, order)
        inside.append(line if wraps else range(max(0, low), min(size, high)))
    if level:
        coarse = tuple(predictors(order, line) for line in inside)
        values = lattice(geometry, source, field, level - 1, coarse)
        for axis in reversed(range(geometry.axes)):
            values = _refine(values, axis, coarse[axis], inside[axis], order)
    else:
        values = np.zeros([len(line) for line in inside])
    _add_details(values, geometry, source, field, level, tuple(inside))
    for axis, (line, held) in enumerate(zip(ranges, inside, strict=True)):
        if line != held:
            before, after = max(0, held.start - line.start), max(0, line.stop - held.stop)
            values = np.pad(values, [(before, after) if other == axis else (0, 0) for other in range(values.ndim)])
            extrapolate(values, axis, before, after, order)
            values = values.take(np.arange(len(line)) + line.start - held.start + before, axis)
    return values


def _refine(values: Floats, axis: int, coarse: range, fine: range, order: int) -> Floats:
    out = np.empty((*values.shape[:axis], len(fine), *values.shape[axis + 1 :]))
    lines, refined, parity = np.moveaxis(values, axis, 0), np.moveaxis(out, axis, 0), fine.start % 2
    even, odd = refined[parity::2], refined[1 - parity :: 2]
    even[...] = lines[(fine.start + 1) // 2 - coarse.start :][: len(even)]
    if len(odd):
        stencils = lines[fine.start // 2 + 1 - order // 2 - coarse.start :]
        odd[...] = sum(weight * stencils[shift:][: len(odd)] for shift, weight in enumerate(midpoint_weights(order)))
    return out


def _add_details(values: Floats, geometry: Geometry, source: DetailSum, field: int, level: int, ranges: Ranges) -> None:
    # The last point of a non-periodic axis belongs to the last block.
    last = (1 << level) - 1
    positions = [
        distinct(blocks & last if wraps else blocks.clip(0, last))
        for line, count, wraps in zip(ranges, geometry.intervals, geometry.periodic, strict=True)
        for blocks in [np.arange(line.start // count, line[-1] // count + 1)]
    ]
    wanted = np.sort(treecodes(np.stack(np.meshgrid(*positions), axis=-1).reshape(-1, geometry.axes)))
    details = None
    for codes, some in source.blocks(field, level, wanted):
        if details is None:
            details = np.zeros((len(wanted), *geometry.block_shape))
        details[wanted.searchsorted(codes)] += some
    if details is not None:
        corner = np.array([[line.start for line in ranges]])
        values += Layer(geometry, level, wanted, details).window(corner, tuple(range(len(line)) for line in ranges))[0]
