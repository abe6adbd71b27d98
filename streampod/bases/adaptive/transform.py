"""Between point values and details, and blocks with their ghost nodes.

A level's lattice holds the values of all leaves on it or below it, and elsewhere the prediction from the level above.
"""

from collections.abc import Iterator

import numpy as np

from streampod.bases.adaptive.filters import along_each, by_sister, prediction, predictors, split_families
from streampod.bases.adaptive.geometry import Geometry
from streampod.bases.adaptive.spill import BlockArray
from streampod.bases.adaptive.tree import Stencil, Tree
from streampod.core.arrays import Floats, Ints


def family_stencil(geometry: Geometry, block: Stencil) -> Stencil:
    """The points `block` of both sisters along each axis, one after the other."""
    return tuple(
        (*line, *(point + count for point in line)) for line, count in zip(block, geometry.intervals, strict=True)
    )


def _predict(points: Tree, level: int, corners: Ints, stencil: Stencil) -> Floats:
    """For families on `level`. Grading makes sure that the level above has every block that this reads."""
    order = points.geometry.order
    coarse = points.layers[level - 1].extended_window(corners >> 1, tuple(predictors(order, line) for line in stencil))
    return along_each((prediction(order, line) for line in stencil), coarse)


def _predicted_blocks(points: Tree, level: int) -> Iterator[tuple[slice, Floats]]:
    geometry, corners = points.geometry, points.grid.family_corners(level)
    stencil = family_stencil(geometry, tuple(map(range, geometry.block_shape)))
    for batch in points.family_batches(len(corners)):
        yield geometry.children(batch), split_families(_predict(points, level, corners[batch], stencil))


def subsample(points: Tree, level: int) -> None:
    """Give the parents of the blocks on `level` every second point of their children."""
    geometry, parents = points.geometry, points.grid.levels[level - 1].parents
    halves = tuple(slice(0, count, 2) for count in geometry.intervals)
    every_second = tuple(range(0, 2 * count, 2) for count in geometry.block_shape)
    layer, corners = points.layers[level], points.grid.family_corners(level)
    for batch in points.family_batches(len(parents)):
        if all(geometry.periodic):  # a strided copy is much faster than a window
            values = np.empty((batch.stop - batch.start, *geometry.block_shape))
            sisters = by_sister(values)
            sisters[...] = layer.blocks[geometry.children(batch)][:, *halves].reshape(sisters.shape)
        else:
            values = layer.window(corners[batch], every_second)
        points.layers[level - 1].blocks[parents[batch]] = values


def fill_parents(points: Tree) -> Tree:
    """Complete a tree of which only the leaves are set."""
    for level in range(points.grid.finest, 0, -1):
        subsample(points, level)
    return points


def level_details(points: Tree, level: int, out: BlockArray) -> None:
    geometry, corners = points.geometry, points.grid.levels[level].corners
    for blocks, predicted in _predicted_blocks(points, level):
        details = np.subtract(points.layers[level].blocks[blocks], predicted, out=predicted)
        for axis, count in enumerate(geometry.intervals):
            if not geometry.periodic[axis]:  # away from the wall, the last point is the neighbour's
                np.moveaxis(details, axis + 1, 1)[corners[blocks, axis] + count < count << level, -1] = 0
        out[blocks] = details


def to_details(points: Tree) -> Tree:
    """In place. Only the leaves need be set."""
    for level in range(points.grid.finest, 0, -1):
        subsample(points, level)
        level_details(points, level, points.layers[level].blocks)
    return points


def to_points(details: Tree) -> Tree:
    """In place."""
    for level in range(1, len(details.layers)):
        for blocks, predicted in _predicted_blocks(details, level):
            details.layers[level].blocks[blocks] += predicted
    return details


def with_ghosts(points: Tree, level: int, ghosts: int) -> Iterator[tuple[slice, Floats]]:
    """The level's blocks, in batches: all their points from 0 to Bs - 1, and `ghosts` more on each side."""
    geometry, layer = points.geometry, points.layers[level]
    block = tuple(range(-ghosts, count + ghosts + 1) for count in geometry.intervals)
    if level == 0:
        yield slice(0, 1), layer.extended_window(points.grid.levels[0].corners, block)
        return
    stencil, corners = family_stencil(geometry, block), points.grid.family_corners(level)
    for batch in points.family_batches(len(corners)):
        predicted = _predict(points, level, corners[batch], stencil)
        yield geometry.children(batch), split_families(layer.extended_window(corners[batch], stencil, predicted))
