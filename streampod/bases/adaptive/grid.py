"""The shape of a graded tree: which blocks exist on each level."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streampod.bases.adaptive import kernels
from streampod.bases.adaptive.geometry import Geometry
from streampod.core.arrays import Bools, Ints

NO_CODES: Ints = np.empty(0, np.int64)


def treecodes(positions: Ints) -> Ints:
    """Of blocks whose integer positions are the rows of `positions`."""
    codes = np.empty(len(positions), np.int64)
    kernels.encode(np.ascontiguousarray(positions, np.int64), codes)
    return codes


def positions_of(codes: Ints, axes: int) -> Ints:
    positions = np.empty((len(codes), axes), np.int64)
    kernels.decode(np.ascontiguousarray(codes), positions)
    return positions


def around(geometry: Geometry, level: int, codes: Ints) -> Ints:
    """For each block, the 3^d blocks of its level that it touches or is. Beyond a wall, the block at the wall."""
    near = np.empty((len(codes), 3**geometry.axes), np.int64)
    kernels.surround(positions_of(codes, geometry.axes), level, np.array(geometry.periodic), near)
    return near


def among(codes: Ints, ascending: Ints) -> Bools:
    if not len(ascending):
        return np.zeros(codes.shape, bool)
    return np.asarray(ascending.take(ascending.searchsorted(codes), mode="clip") == codes)


def distinct(*codes: Ints) -> Ints:
    """The union, ascending. Sorting is several times faster than the hashing in `np.unique`."""
    ordered = np.sort(np.concatenate([part.ravel() for part in codes]))
    first = np.ones(len(ordered), bool)
    first[1:] = ordered[1:] != ordered[:-1]
    return ordered[first]


@dataclass(frozen=True, slots=True)
class Level:
    """The blocks of one level, leaves or not. The children of block `parents[i]` are family i of the next level."""

    codes: Ints  # ascending
    corners: Ints  # each block's first point, on the level's lattice
    parents: Ints  # the indices of the blocks that have children
    bordering: Ints  # the indices of the leaves that touch finer blocks

    @property
    def is_leaf(self) -> Bools:
        leaf = np.ones(len(self.codes), bool)
        leaf[self.parents] = False
        return leaf


@dataclass(frozen=True, slots=True)
class Grid:
    """A tree that fills the box and is graded: a block with children has all its neighbours."""

    geometry: Geometry
    levels: list[Level]

    @classmethod
    def holding(cls, geometry: Geometry, wanted: Sequence[Ints], min_level: int = 0) -> "Grid":
        """The smallest grid with the blocks `wanted[level]`, and no leaf above `min_level`."""
        finest = max([min_level, *(level for level, codes in enumerate(wanted) if len(codes))])
        levels: list[Level] = []
        split = needed = NO_CODES
        for level in range(finest, -1, -1):
            touched = distinct(around(geometry, level, split))
            needed = distinct(touched, wanted[level]) if level < len(wanted) else touched
            if level == min_level:
                needed = np.arange(geometry.sisters**level)
            above = distinct(needed >> geometry.axes)
            codes = (above[:, None] * geometry.sisters + np.arange(geometry.sisters)).ravel() if level else needed
            corners = positions_of(codes, geometry.axes) * np.array(geometry.intervals)
            bordering = touched[~among(touched, split)]
            levels.append(Level(codes, corners, codes.searchsorted(split), codes.searchsorted(bordering)))
            split = above
        return cls(geometry, levels[::-1])

    @property
    def finest(self) -> int:
        return len(self.levels) - 1

    @property
    def codes(self) -> list[Ints]:
        return [level.codes for level in self.levels]

    @property
    def leaves(self) -> int:
        return sum(len(level.codes) - len(level.parents) for level in self.levels)

    def family_corners(self, level: int) -> Ints:
        return np.ascontiguousarray(self.levels[level].corners[:: self.geometry.sisters])


def united(*grids: Sequence[Ints]) -> list[Ints]:
    """The union of several lists of treecodes by level."""
    return [distinct(*codes) for codes in itertools.zip_longest(*grids, fillvalue=NO_CODES)]
