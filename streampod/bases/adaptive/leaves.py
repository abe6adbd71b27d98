"""From the leaves of an adaptive input to trees."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streampod.bases.adaptive.curl import curl
from streampod.bases.adaptive.geometry import Geometry
from streampod.bases.adaptive.grid import NO_CODES, Grid, among, around, distinct, treecodes, united
from streampod.bases.adaptive.spill import Workspace
from streampod.bases.adaptive.tree import Tree
from streampod.core.arrays import Bools, Floats, Ints
from streampod.core.trees import Leaves, TreeSeries
from streampod.errors import InputError, blaming_input


class Snapshot(NamedTuple):
    time: float
    fields: Iterator[Tree]  # on one grid, with the point values of the leaves; read as they are asked for


def handed_over(trees: list[Tree]) -> Iterator[Tree]:
    """Empties the list as it goes, so that each tree is freed when its user is done with it."""
    while trees:
        yield trees.pop(0)


def read_trees(series: TreeSeries, index: int, geometry: Geometry, space: Workspace) -> Snapshot:
    """Input `index` of the series, with its vorticity taken if the series asks for that."""
    with blaming_input(series.inputs[index].name):
        leaves = series.leaves(index)
        leaves.require_like(geometry, "the series")
        grid = grid_of(leaves, geometry)

    def read(component: int) -> Tree:
        points = Tree.zeros(grid, space)

        def place(levels: Ints, positions: Ints, values: Floats) -> None:
            space.check_stop()
            codes = treecodes(positions)
            for level in distinct(levels).tolist():
                layer, chosen = points.layers[level], levels == level
                layer.blocks[layer.codes.searchsorted(codes[chosen])] = values[chosen]

        series.read_component(index, component, leaves, place)
        return points

    fields = map(read, range(series.components))
    return Snapshot(leaves.time, handed_over(curl(fields)) if series.derives else fields)


def grid_of(header: Leaves, geometry: Geometry) -> Grid:
    """The file's tree. A pruned one is completed with zero blocks."""
    codes_of_all, axes = treecodes(header.positions), geometry.axes
    leaves = [np.sort(codes_of_all[header.levels == level]) for level in range(header.levels.max() + 1)]
    for level, codes in enumerate(leaves):
        if (np.diff(codes) == 0).any() or _inside(leaves, level, codes, axes).any():
            raise InputError(f"{header.path} has overlapping blocks on level {level}. Replace it, or leave it out.")
    grid = Grid.holding(geometry, leaves)
    if (split := _split_level(grid, leaves)) is not None:
        raise InputError(
            f"{header.path} is not graded: a block on level {split} lies beside one that is two or more levels finer. "
            "Replace it, or leave it out."
        )
    if grid.leaves > len(header.levels):
        padded = Grid.holding(geometry, united(leaves, _absent_neighbours(leaves, geometry)))
        if _split_level(padded, leaves) is None:
            return padded
    return grid


def _inside(leaves: list[Ints], level: int, codes: Ints, axes: int) -> Bools:
    """Which blocks of `level` lie within a coarser leaf."""
    inside = np.zeros(codes.shape, bool)
    for coarser in range(level):
        inside |= among(codes >> axes * (level - coarser), leaves[coarser])
    return inside


def _split_level(grid: Grid, leaves: list[Ints]) -> int | None:
    for level, (blocks, codes) in enumerate(zip(grid.levels, leaves, strict=True)):
        if among(blocks.codes[blocks.parents], codes).any():
            return level
    return None


def _absent_neighbours(leaves: list[Ints], geometry: Geometry) -> list[Ints]:
    """Zero blocks around the leaves, on their own level: coarser ones would interpolate the leaves' values."""
    neighbours, axes = [NO_CODES], geometry.axes
    for level, codes in itertools.islice(enumerate(leaves), 1, None):
        near = distinct(around(geometry, level, codes))
        ungraded = _inside(leaves, level - 1, around(geometry, level - 1, near >> axes), axes).any(axis=1)
        neighbours.append(near[~ungraded & ~_inside(leaves, level, near, axes)])
    return neighbours
