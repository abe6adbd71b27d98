"""How a grid is cut into bricks, each with a tree of its own. This follows from the shape alone."""

import math
from dataclasses import dataclass

import numpy as np

from streampod.arrays import Box, Ints
from streampod.errors import InputError
from streampod.legendre.filters import BUNDLE, NODE, ORDER, level_count

THIN = 4  # an axis up to this length would fill its blocks mostly with zeros, so its slices get separate trees
MOST_CHANNELS = 1 << 14
_WHOLE_VALUES = {1: 1 << 20, 2: 1 << 22, 3: 1 << 22}  # a snapshot up to this size is one brick
_BRICK_VALUES = {1: 1 << 20, 2: 1 << 21, 3: 1 << 21}
_ROW_PREFERENCE = 8  # bricks are this much longer along the last axis, where files are contiguous


@dataclass(frozen=True, slots=True)
class Bricks:
    fields: int
    shape: tuple[int, ...]
    tree_axes: tuple[int, ...]  # the one to three grid axes that the trees span
    edges: tuple[int, ...]  # of a full brick, along every grid axis

    @classmethod
    def choose(cls, fields: int, shape: tuple[int, ...]) -> "Bricks":
        tree_axes = tuple(axis for axis, length in enumerate(shape) if length > THIN) or (int(np.argmax(shape)),)
        if len(tree_axes) > 3:
            raise InputError(
                f"The grid {shape} has more than three axes. Name one with --component-axis, or use --select."
            )
        edges = list(shape)

        def padded() -> int:
            return fields * math.prod(NODE * -(-n // NODE) if a in tree_axes else n for a, n in enumerate(edges))

        if padded() > _WHOLE_VALUES[len(tree_axes)]:
            while padded() > _BRICK_VALUES[len(tree_axes)] and max(edges) > NODE:
                splittable = [axis for axis in tree_axes if edges[axis] > NODE]
                axis = max(splittable, key=lambda a: edges[a] / (_ROW_PREFERENCE if a == tree_axes[-1] else 1))
                edges[axis] = 1 << ((edges[axis] - 1).bit_length() - 1)
        bricks = cls(fields, shape, tree_axes, tuple(edges))
        if bricks.channels > MOST_CHANNELS:
            raise InputError(f"{fields} fields are too many for one job. Treat their axis as one of the grid.")
        return bricks

    @property
    def channels(self) -> int:
        """Trees in a brick: one for each field and each slice of the thin axes."""
        return self.fields * math.prod(n for axis, n in enumerate(self.shape) if axis not in self.tree_axes)

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(-(-length // edge) for length, edge in zip(self.shape, self.edges, strict=True))

    @property
    def parts(self) -> int:
        return math.prod(self.counts)

    @property
    def values(self) -> int:
        """In a full brick."""
        return self.fields * math.prod(self.edges)

    @property
    def block_size(self) -> int:
        return int(ORDER ** max(2, len(self.tree_axes)))

    def blocks_in(self, shape: tuple[int, ...]) -> int:
        """The most that the trees of a brick, or of the whole grid, can hold."""
        if len(self.tree_axes) > 1:
            return self.channels * math.prod(-(-shape[axis] // ORDER) for axis in self.tree_axes)
        length, edge = shape[self.tree_axes[0]], self.edges[self.tree_axes[0]]

        def in_brick(points: int) -> int:
            return 1 + sum(-(-points // (BUNDLE << level)) for level in range(level_count(points))) if points else 0

        return self.channels * (length // edge * in_brick(edge) + in_brick(length % edge))

    def box(self, part: int) -> Box:
        place = np.unravel_index(part, self.counts)
        sides = zip(map(int, place), self.edges, self.shape, strict=True)
        return tuple(slice(i * edge, min((i + 1) * edge, length)) for i, edge, length in sides)

    def parts_in(self, box: Box) -> Ints:
        """The bricks that touch `box`."""
        ranges = [np.arange(s.start // edge, -(-s.stop // edge)) for s, edge in zip(box, self.edges, strict=True)]
        return np.ravel_multi_index(np.ix_(*ranges), self.counts).reshape(-1)

    def to_trees(self, values: np.ndarray) -> np.ndarray:
        """A view of (..., *grid) with the thin axes moved in front of the tree axes."""
        if len(self.tree_axes) == len(self.shape):
            return values
        return np.moveaxis(values, self._from_end(), range(-len(self.tree_axes), 0))

    def from_trees(self, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """A view (fields, *shape) of (fields, points) in the order of `to_trees`."""
        ordered = values.reshape(len(values), *self.to_trees(np.broadcast_to(0, shape)).shape)
        return np.moveaxis(ordered, range(-len(self.tree_axes), 0), self._from_end())

    def _from_end(self) -> list[int]:
        return [axis - len(self.shape) for axis in self.tree_axes]
