"""One field on a grid: a layer of blocks for each level, and windows on a level's lattice."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from streampod.bases.adaptive import kernels
from streampod.bases.adaptive.filters import Offsets, extrapolate
from streampod.bases.adaptive.geometry import Geometry
from streampod.bases.adaptive.grid import Grid, among, distinct
from streampod.bases.adaptive.spill import BlockArray, SpilledArray, Workspace
from streampod.core.arrays import Floats, Ints

Stencil = tuple[Offsets, ...]
"""The points of a window along each axis."""


@lru_cache(maxsize=64)
def _frame(geometry: Geometry, stencil: Stencil) -> tuple[Ints, Ints, tuple[int, ...]]:
    """The kernels' `frame` and `offsets`, and the most blocks that a window meets along each axis."""
    absent = 3 - geometry.axes
    lines = ((0,),) * absent + stencil
    intervals, periodic = (1,) * absent + geometry.intervals, (True,) * absent + geometry.periodic
    frame = np.array([intervals, periodic, *([*map(measure, lines)] for measure in (len, min, max))], np.int64)
    offsets = np.zeros((3, max(map(len, lines))), np.int64)
    for row, line in zip(offsets, lines, strict=True):
        row[: len(line)] = line
    return frame, offsets, tuple(-((min(line) - max(line)) // n) + 1 for line, n in zip(lines, intervals, strict=True))


@dataclass(frozen=True, slots=True)
class Layer:
    """Some blocks of one level."""

    geometry: Geometry
    level: int
    codes: Ints  # ascending
    blocks: BlockArray

    def window(self, corners: Ints, stencil: Stencil, out: Floats | None = None) -> Floats:
        """The lattice at each corner plus the stencil. Points that no block owns are zero, or stay as in `out`."""
        frame, offsets, reach = _frame(self.geometry, stencil)
        if out is None:
            out = np.zeros((len(corners), *map(len, stencil)))
        table = np.empty((len(corners), *reach), np.int64)
        kernels.locate(self.codes, self.level, corners, frame, np.empty((3, max(table.shape[1:])), np.int64), table)
        blocks = self.blocks
        if isinstance(blocks, SpilledArray):
            needed = distinct(table[table >= 0])
            blocks, table = blocks[needed], np.where(table < 0, -1, needed.searchsorted(table))
        work = np.empty((7, offsets.shape[1] + 1), np.int64)
        kernels.gather(blocks.reshape(-1), table, self.level, corners, frame, offsets, work, out.reshape(-1))
        return out

    def extended_window(self, corners: Ints, stencil: Stencil, out: Floats | None = None) -> Floats:
        """As `window`, with the points beyond a wall extrapolated."""
        out = self.window(corners, stencil, out)
        geometry = self.geometry
        for axis, line in enumerate(stencil):
            if not geometry.periodic[axis]:
                before = -(corners[:, axis] + line[0])
                after = corners[:, axis] + line[-1] - (geometry.intervals[axis] << self.level)
                for low, high in set(zip(before.clip(0).tolist(), after.clip(0).tolist(), strict=True)) - {(0, 0)}:
                    chosen = (before.clip(0) == low) & (after.clip(0) == high)
                    part = out[chosen]
                    extrapolate(part, axis + 1, low, high, geometry.order)
                    out[chosen] = part
        return out


@dataclass(frozen=True, slots=True)
class Tree:
    """It holds either point values, or details: on each level, the values less their prediction from the one above."""

    grid: Grid
    layers: list[Layer]
    space: Workspace

    @classmethod
    def zeros(cls, grid: Grid, space: Workspace) -> "Tree":
        geometry = grid.geometry
        layers = [
            Layer(geometry, level, codes, space.zeros(len(codes), geometry.block_shape))
            for level, codes in enumerate(grid.codes)
        ]
        return cls(grid, layers, space)

    @property
    def geometry(self) -> Geometry:
        return self.grid.geometry

    def batches(self) -> Iterator[tuple[Layer, slice]]:
        for layer in self.layers:
            for batch in self.geometry.block_batches(len(layer.codes)):
                self.space.check_stop()
                yield layer, batch

    def family_batches(self, count: int) -> Iterator[slice]:
        for batch in self.geometry.family_batches(count):
            self.space.check_stop()
            yield batch

    def add(self, level: int, codes: Ints, values: Floats) -> None:
        """Add to the blocks `codes` (distinct), passing over those that the grid lacks."""
        if level < len(self.layers):
            layer = self.layers[level]
            first = int(layer.codes.searchsorted(codes[0]))
            if np.array_equal(layer.codes[first : first + len(codes)], codes):
                layer.blocks[first : first + len(codes)] += values
            else:
                held = among(codes, layer.codes)
                layer.blocks[layer.codes.searchsorted(codes[held])] += values[held]

    def add_tree(self, other: "Tree", factor: float = 1.0) -> None:
        for layer, batch in other.batches():
            self.add(layer.level, layer.codes[batch], factor * layer.blocks[batch])

    def on(self, grid: Grid) -> "Tree":
        """A copy with the blocks that `grid` has too. Details on a finer grid are still the same field."""
        copy = Tree.zeros(grid, self.space)
        copy.add_tree(self)
        return copy

    def peaks(self) -> Floats:
        """The largest magnitude on each level."""
        peaks = np.zeros(len(self.layers))
        for layer, batch in self.batches():
            values = layer.blocks[batch]
            peaks[layer.level] = max(peaks[layer.level], values.max(), -values.min())
        return peaks

    def block_energies(self) -> list[Floats]:
        """By level, each block's sum of squares times the volume of a cell."""
        energies: list[Floats] = [np.empty(len(layer.codes)) for layer in self.layers]
        for layer, batch in self.batches():
            values = layer.blocks[batch].reshape(batch.stop - batch.start, -1)
            energies[layer.level][batch] = np.vecdot(values, values) * self.geometry.weight(layer.level) ** 2
        return energies

    def magnitude(self) -> float:
        """Of details: the sum of the levels' norms. It bounds the field's norm, and scales its rounding errors."""
        return self.geometry.gain * sum(math.sqrt(energies.sum()) for energies in self.block_energies())
