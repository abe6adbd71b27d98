"""The paper's adaptation: merge sisters whose details are small, as long as the tree stays graded."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streampod.bases.adaptive.filters import along_each, prediction, predictors, restriction
from streampod.bases.adaptive.grid import NO_CODES, Grid, among, around, distinct
from streampod.bases.adaptive.spill import BlockArray
from streampod.bases.adaptive.transform import level_details, subsample
from streampod.bases.adaptive.tree import Layer, Tree
from streampod.core.arrays import Floats, Ints


@dataclass(frozen=True, slots=True, kw_only=True)
class Threshold:
    eps: float
    norm: str = "L2"  # or "Linfty"
    min_level: int = 1
    max_level: int  # the paper's Jmax: finer blocks always merge

    def limit(self, field_norm: float, level: int, axes: int) -> float:
        """The largest detail that a block on `level` may lose."""
        if self.norm == "Linfty":
            return self.eps * field_norm
        return self.eps * field_norm * (0.1 if axes == 2 else 1.0) * 2 ** (axes * (self.max_level - level) / 2)


def coarsen(fields: Sequence[Tree], norms: Sequence[float], threshold: Threshold) -> Grid:
    """The one grid on which all `fields` are kept. They hold point values, and its leaves get the filtered ones."""
    grid, geometry = fields[0].grid, fields[0].geometry
    kept = grid.codes
    split = NO_CODES  # the blocks of this level that keep their children
    for level in range(grid.finest, min(threshold.min_level, threshold.max_level), -1):
        above = grid.levels[level - 1]
        parents = above.codes[above.parents]
        merging = ~among(parents, distinct(around(geometry, level, split) >> geometry.axes))
        updates = []
        for points, norm in zip(fields, norms, strict=True):
            subsample(points, level)
            candidates = np.flatnonzero(merging)
            largest, update = _filter(points, level, candidates)
            updates.append((candidates, update))
            if level <= threshold.max_level:
                merging[candidates] = largest <= threshold.limit(norm, level, geometry.axes)
        merged = np.flatnonzero(merging)
        for points, (candidates, update) in zip(fields, updates, strict=True):
            for batch in geometry.block_batches(len(merged)):
                changed = merged[batch]
                points.layers[level - 1].blocks[above.parents[changed]] += update[candidates.searchsorted(changed)]
        kept[level] = kept[level][np.repeat(~merging, geometry.sisters)]
        split = parents[~merging]
    return Grid.holding(geometry, kept)


def _filter(points: Tree, level: int, families: Ints) -> tuple[Floats, BlockArray]:
    """For each family, the largest of u - P D u, and what the low-pass filter D adds to every second point.

    D undoes the prediction P, so both follow from the level's details alone, which are zero where it has no blocks.
    """
    geometry, order = points.geometry, points.geometry.order
    largest, updates = np.empty(len(families)), points.space.zeros(len(families), geometry.block_shape)
    if not len(families):
        return largest, updates
    codes = points.layers[level].codes
    details = Layer(geometry, level, codes, points.space.zeros(len(codes), geometry.block_shape))
    level_details(points, level, details.blocks)
    own = [range(2 * count + 1) for count in geometry.intervals]
    coarse = [predictors(order, line) for line in own]
    stencil, low_pass = zip(*(restriction(order, geometry.lifting, line) for line in coarse), strict=True)
    corners = points.grid.family_corners(level)[families]
    for batch in points.family_batches(len(families)):
        window = details.window(corners[batch], stencil)
        smooth = along_each(low_pass, window)
        lost = along_each((prediction(order, line) for line in own), smooth)
        lost -= window[:, *_within(stencil, lost.shape[1:])]
        largest[batch] = np.abs(lost, out=lost).reshape(len(lost), -1).max(axis=1)
        updates[batch] = smooth[:, *_within(coarse, geometry.block_shape)]
    return largest, updates


def _within(stencil: Sequence[range], shape: Sequence[int]) -> list[slice]:
    """Where the points from 0 up to `shape` lie in a window."""
    return [slice(-line.start, size - line.start) for line, size in zip(stencil, shape, strict=True)]
