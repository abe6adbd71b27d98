"""Cutting a dense grid into the blocks of a full tree."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from streampod.bases.adaptive.geometry import Geometry
from streampod.bases.adaptive.grid import Grid, treecodes
from streampod.bases.adaptive.leaves import Snapshot, handed_over
from streampod.bases.adaptive.spill import Workspace
from streampod.bases.adaptive.tree import Tree
from streampod.core.arrays import Box, Floats, box_shape
from streampod.core.series import Layout
from streampod.core.trees import DEEPEST_LEVEL, BlockDomain
from streampod.core.wording import option
from streampod.errors import InputError

BoxReader = Callable[[Box, Floats], float]
"""Fills (1, fields, *box) with a part of one snapshot, and returns its time."""

READ_BYTES = 4 << 20
_USUAL_INTERVALS = 16
_LARGEST_BLOCK = {1: 256, 2: 128, 3: 64}  # intervals a side, by the number of axes


def long_axes(shape: tuple[int, ...]) -> list[int]:
    return [axis for axis, length in enumerate(shape) if length > 1]


def padded_box(box: Box, shape: tuple[int, ...]) -> Box:
    """A box over the long axes of `shape`, as one over all its axes."""
    sides = iter(box)
    return tuple(next(sides) if length > 1 else slice(0, 1) for length in shape)


def fit_blocks(layout: Layout, block_size: tuple[int, ...] | None, order: int, name: str) -> tuple[BlockDomain, int]:
    """The geometry and level of the tree whose leaves tile the grid. An axis of even length is taken as periodic."""
    shape = [layout.shape[axis] for axis in long_axes(layout.shape)]
    spans = [length - length % 2 for length in shape]
    fitting = {
        level: tuple(span >> level for span in spans)
        for level in range(DEEPEST_LEVEL + 1)
        if shape
        and layout.point_order is None
        and all(span % (2 << level) == 0 and order <= span >> level <= _LARGEST_BLOCK[len(shape)] for span in spans)
    }
    if block_size is None:
        usual = [level for level, intervals in fitting.items() if min(intervals) >= _USUAL_INTERVALS]
        levels = usual[-1:] or list(fitting)[:1]
        # Blocks merge only from level 2 on. A larger grid that does not split so far would silently stay as it is.
        if max(fitting, default=0) < 2 and max(spans, default=0) > _USUAL_INTERVALS:
            levels = []
    else:
        wanted = tuple(size - 1 for size in block_size) * (len(shape) if len(block_size) == 1 else 1)
        levels = [level for level, intervals in fitting.items() if wanted in (intervals, intervals[::-1])]
    if not levels:
        sizes = (tuple(count + 1 for count in intervals) for intervals in fitting.values())
        or_blocks = "".join(f", or {option('block_size', size)}" for size in sizes)
        raise InputError(
            f"{name}: a grid of {' × '.join(map(str, layout.shape))} points does not fit the blocks of a cdf wavelet. "
            "Each axis needs 2^J·(Bs−1) points, or one more, with the same J and an odd block size Bs; nothing adapts "
            "unless J is 2 or more. "
            f"Use {option('wavelet', 'legendre')}, which takes any grid{or_blocks}."
        )
    periodic = tuple(length % 2 == 0 for length in shape)
    return BlockDomain(fitting[levels[0]], periodic, _lengths(layout, spans)), levels[0]


def _lengths(layout: Layout, spans: list[int]) -> tuple[float, ...]:
    """From the coordinates, if all are evenly spaced; else the longest side is 1."""
    spacings = []
    for axis in long_axes(layout.shape):
        own = [entry.values for entry in layout.coordinates.values() if entry.axes == (layout.axes[axis],)]
        steps = np.diff(own[0].astype(float)) if own and own[0].dtype.kind in "fiu" else np.zeros(1)
        spacings.append(abs(float(steps.mean())) if np.allclose(steps, steps.mean(), rtol=1e-3, atol=0) else 0.0)
    if not all(spacings):
        spacings = [1 / max(spans)] * len(spans)
    return tuple(spacing * span for spacing, span in zip(spacings, spans, strict=True))


def read_dense(read_box: BoxReader, layout: Layout, label: str, grid: Grid, space: Workspace) -> Snapshot:
    """One snapshot, on the full `grid`, read in rows of blocks."""
    geometry, level = grid.geometry, grid.finest
    fields = [Tree.zeros(grid, space) for _ in layout.fields]
    room = READ_BYTES // (8 * len(fields) * geometry.block_size)
    counts: list[int] = []  # of the blocks in one read, along each axis
    for _ in geometry.intervals:
        counts.insert(0, min(1 << level, 1 << max(1, room).bit_length() - 1))
        room //= counts[0]
    within = np.indices(counts).reshape(geometry.axes, -1).T
    time = math.nan
    for first in itertools.product(*(range(0, 1 << level, count) for count in counts)):
        space.check_stop()
        box = tuple(
            slice(start * n, (start + count - 1) * n + size)
            for start, count, n, size in zip(first, counts, geometry.intervals, geometry.block_shape, strict=True)
        )
        whole = padded_box(box, layout.shape)
        values = np.empty((1, len(fields), *box_shape(whole)), layout.dtype)
        time = read_box(whole, values)
        if not np.isfinite(values).all():
            raise InputError(
                f"{label} holds NaN or Inf, and the cdf wavelets need a value at every point. Use "
                f"{option('wavelet', 'legendre')}, which masks missing points.",
                remedies=["wavelet"],
            )
        places = treecodes(within + first)
        for points, field in zip(fields, values[0], strict=True):
            points.layers[level].blocks[places] = _blocks_of(field.reshape(box_shape(box)), geometry)
    return Snapshot(time, handed_over(fields))


def _blocks_of(values: Any, geometry: Geometry) -> Any:
    windows = np.lib.stride_tricks.sliding_window_view(values, geometry.block_shape)
    return windows[tuple(slice(None, None, n) for n in geometry.intervals)].reshape(-1, *geometry.block_shape)
