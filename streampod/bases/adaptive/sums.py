"""Reading a linear combination of a forest's trees. Details add block by block, whatever the trees' grids."""

from collections.abc import Iterator, Sequence

import numpy as np

from streampod.bases.adaptive.geometry import LEVELS, Geometry, batches
from streampod.bases.adaptive.grid import NO_CODES, Grid, among, distinct
from streampod.bases.adaptive.spill import Workspace
from streampod.bases.adaptive.tree import Tree
from streampod.core.arrays import Floats, Ints
from streampod.store.forest import Blocks, Forest

_LOAD_VALUES = 1 << 18
_KEPT_BYTES = 2 << 20
_NEAR_LEVELS = 4


class DetailSum:
    """`sum(weights[n] * trees[rows[n]])`."""

    def __init__(self, geometry: Geometry, trees: Forest, rows: Ints | Sequence[int], weights: Floats | None = None):
        self._geometry, self._trees = geometry, trees
        chosen = np.asarray(rows, np.int64)
        self._rows = range(int(chosen.min()), int(chosen.max()) + 1) if len(chosen) else range(0)
        self._weights = np.zeros(len(self._rows))
        np.add.at(self._weights, chosen - self._rows.start, 1.0 if weights is None else weights)
        self._stored_rows = trees.rows[self._rows.start + np.flatnonzero(self._weights)]
        self._kept: dict[int, Blocks] = {}  # small parts, which `codes` has decoded and `blocks` will want
        self._kept_bytes = 0

    def _load(self, part: int, wanted: Ints | None = None) -> Iterator[Blocks]:
        if part in self._kept:
            yield self._kept[part]
        elif part in self._trees.part_blocks:
            chunks = self._trees.chunks(part, self._rows)
            chunks = chunks[_any_within(self._stored_rows, chunks["row"], chunks["row"] + chunks["rows"] - 1)]
            if wanted is not None:
                chunks = chunks[_any_within(wanted, chunks["first_key"], chunks["last_key"])]
            for batch in batches(
                len(chunks), _LOAD_VALUES // (self._trees.size * int(chunks["blocks"].max(initial=1)))
            ):
                blocks = self._trees.load(chunks[batch], self._rows)
                if (
                    wanted is None
                    and batch == slice(0, len(chunks))
                    and self._kept_bytes + len(blocks.data) < _KEPT_BYTES
                ):
                    self._kept[part] = blocks
                    self._kept_bytes += len(blocks.data)
                yield blocks

    def codes(self, field: int) -> list[Ints]:
        """By level, the blocks that any of the trees has."""
        codes = [NO_CODES] * LEVELS
        for level in range(LEVELS):
            for blocks in self._load(field * LEVELS + level):
                codes[level] = distinct(codes[level], blocks.keys[self._weights[blocks.rows] != 0])
        return codes

    def coarse_peaks(self) -> Floats:
        """Each tree's largest stored value far above the finest level, where one can exceed the tree's norm by much."""
        peaks, finest = np.zeros(len(self._rows)), max((part % LEVELS for part in self._trees.part_blocks), default=0)
        for part in (part for part in self._trees.part_blocks if part % LEVELS <= finest - _NEAR_LEVELS):
            for blocks in self._load(part):
                np.maximum.at(peaks, blocks.rows, abs(blocks.values(np.arange(len(blocks.keys)))).max(axis=1))
        return peaks

    def blocks(self, field: int, level: int, wanted: Ints | None = None) -> Iterator[tuple[Ints, Floats]]:
        """Distinct treecodes and their details, in batches that add up; only of the blocks `wanted` (ascending)."""
        for blocks in self._load(field * LEVELS + level, wanted):
            used = self._weights[blocks.rows] != 0
            entries = np.flatnonzero(used if wanted is None else used & among(blocks.keys, wanted))
            if len(entries):
                entries = entries[np.argsort(blocks.keys[entries], kind="stable")]
                values, codes = np.empty((len(entries), blocks.size)), blocks.keys[entries]
                factors = blocks.steps / self._geometry.weight(level) * self._weights
                blocks.unpack(entries, np.arange(len(entries)) * blocks.size, values.reshape(-1), factors)
                if len(self._stored_rows) > 1:
                    firsts = np.flatnonzero(np.diff(codes, prepend=-1))
                    codes, values = codes[firsts], np.add.reduceat(values, firsts)
                yield codes, values.reshape(-1, *self._geometry.block_shape)

    def details(self, field: int, space: Workspace, grid: Grid | None = None) -> Tree:
        """On `grid`, by default the smallest that holds the field."""
        tree = Tree.zeros(grid or Grid.holding(self._geometry, self.codes(field)), space)
        for level in range(len(tree.layers)):
            for codes, values in self.blocks(field, level):
                space.check_stop()
                tree.add(level, codes, values)
        return tree


def _any_within(ascending: Ints, firsts: Ints, lasts: Ints) -> Ints:
    return np.flatnonzero(ascending.searchsorted(firsts) < ascending.searchsorted(lasts, side="right"))
