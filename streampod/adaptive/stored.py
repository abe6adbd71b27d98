"""Reading a linear combination of a forest's trees. Details add block by block, whatever the trees' grids."""

from collections.abc import Iterator, Sequence

import numpy as np

from streampod.adaptive.geometry import LEVELS, Geometry
from streampod.adaptive.grid import NO_CODES, Grid, among, distinct
from streampod.adaptive.piles import Workspace
from streampod.adaptive.tree import Tree
from streampod.arrays import Floats, Ints
from streampod.store.forest import Blocks, Forest

_LOAD_VALUES = 1 << 17
_KEPT_BYTES = 2 << 20


class Combination:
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
            loads = np.cumsum(chunks["blocks"]) * self._trees.size // _LOAD_VALUES
            for some in np.split(chunks, np.flatnonzero(np.diff(loads)) + 1) if len(chunks) else []:
                blocks = self._trees.load(some, self._rows)
                if wanted is None and len(some) == len(chunks) and self._kept_bytes + len(blocks.data) < _KEPT_BYTES:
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
                firsts = np.flatnonzero(np.diff(codes, prepend=-1))
                if len(firsts) < len(codes):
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
