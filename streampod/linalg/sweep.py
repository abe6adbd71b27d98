"""Cutting a forest's chunks into loads that fit a given room."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streampod.core.arrays import Floats, Ints
from streampod.store.forest import ALL_KEYS, TABLE_BYTES, Blocks, Forest
from streampod.store.segments import Table

BLOCK_BYTES = TABLE_BYTES + 56  # with the arrays that sort a block into its panel
ROW_BYTES = 64
_SMALL_LOAD, _FEW_ROWS = 1 << 18, 64


@dataclass(frozen=True, slots=True)
class Slice:
    """Some rows and keys of one part of a forest, with the index entries of their chunks."""

    forest: Forest
    rows: range
    keys: range
    chunks: Table

    @classmethod
    def of(cls, forest: Forest, part: int, rows: range, keys: range) -> "Slice":
        return cls(forest, rows, keys, forest.chunks(part, rows, keys))

    def costs(self) -> Ints:
        """The memory that each chunk takes when loaded."""
        return (
            self.forest.data_bytes(self.chunks) + BLOCK_BYTES * self.chunks["blocks"] + ROW_BYTES * self.chunks["rows"]
        )

    def with_keys(self, keys: range) -> "Slice":
        wanted = (self.chunks["first_key"] < keys.stop) & (self.chunks["last_key"] >= keys.start)
        return Slice(self.forest, self.rows, keys, self.chunks[wanted])

    def row_groups(self, room: int, row_bytes: int = 0) -> list["Slice"]:
        """Runs of rows that each fit `room`, or are one chunk's. Runs with no chunk are left out.

        `row_bytes` more are counted for each row of a run.
        """
        costs = self.costs()
        if costs.sum() + row_bytes * len(self.rows) <= room:
            return [self] if len(costs) else []
        stored = self.forest.rows[self.rows.start : self.rows.stop]
        first = np.searchsorted(stored, self.chunks["row"])
        end = np.searchsorted(stored, self.chunks["row"] + self.chunks["rows"])
        by_first = np.argsort(first, kind="stable")
        firsts, reached = first[by_first], np.maximum.accumulate(end[by_first])
        items = first, end - 1, costs
        if row_bytes:  # in bands of rows, which are an item each
            bands = np.arange(0, len(stored), height := max(1, room // (16 * row_bytes)))
            band_costs = np.full(len(bands), height * row_bytes)
            items = np.append(first, bands), np.append(end - 1, bands), np.append(costs, band_costs)
        groups = []
        for start, stop in _cut(*items, range(len(stored)), room, widen=False):
            near = by_first[reached.searchsorted(start, "right") : firsts.searchsorted(stop)]
            if len(near := np.sort(near[end[near] > start])):
                groups.append(Slice(self.forest, self.rows[start:stop], self.keys, self.chunks[near]))
        return groups

    def load(self, room: np.ndarray | None = None) -> Blocks:
        return self.forest.load(self.chunks, self.rows, self.keys, room)


def key_ranges(slices: list[Slice], room: int) -> Iterator[range]:
    """Ranges that tile the slices' common keys, with chunks that fit `room` together.

    Where the rows are too many for that, a range is about one chunk wide, and the caller takes the rows in groups.
    """
    first, last = (np.concatenate([piece.chunks[name] for piece in slices]) for name in ("first_key", "last_key"))
    costs = np.concatenate([piece.costs() for piece in slices])
    return (range(*cut) for cut in _cut(first, last, costs, slices[0].keys, room, widen=True))


def _cut(first: Ints, last: Ints, costs: Ints, within: range, room: int, widen: bool) -> Iterator[tuple[int, int]]:
    """Cut an axis that holds items from `first` to `last`, so that the items touching each piece fit `room`."""
    by_first, by_last = np.argsort(first), np.argsort(last)
    firsts, lasts = first[by_first], last[by_last]
    begun, ended = (np.concatenate([[0], np.cumsum(costs[order])]) for order in (by_first, by_last))
    inner = np.unique(firsts[(firsts > within.start) & (firsts < within.stop)])
    stops = np.append(inner, within.stop)
    begun_before = begun[np.searchsorted(firsts, stops)]
    straddling = begun_before - ended[np.searchsorted(lasts, stops)]  # loaded twice, if the cut is made there
    start, reached = within.start, 0
    while reached < len(stops):
        behind = ended[np.searchsorted(lasts, start)]
        limit = max(room, int(1.5 * (begun_before[reached] - behind))) if widen else room
        furthest = max(reached, int(np.searchsorted(begun_before, behind + limit, "right")) - 1)
        if furthest < len(stops) - 1:
            nearest = min(furthest, max(reached, int(np.searchsorted(begun_before, behind + limit // 2))))
            furthest -= int(np.argmin(straddling[nearest : furthest + 1][::-1]))
        yield start, int(stops[furthest])
        start, reached = int(stops[furthest]), furthest + 1


def block_energies(forest: Forest) -> Iterator[tuple[int, Blocks, Floats]]:
    """For a forest of few rows, in loads that have all rows of their keys: the part, the blocks and their energies."""
    for part in sorted(forest.part_blocks):
        whole = Slice.of(forest, part, range(len(forest)), ALL_KEYS)
        for keys in key_ranges([whole], _SMALL_LOAD):
            blocks = whole.with_keys(keys).load()
            count, energies = len(blocks.table), np.empty(len(blocks.table))
            for entries in np.array_split(np.arange(count), 1 + count * forest.size // _SMALL_LOAD):
                values = blocks.values(entries)
                energies[entries] = np.einsum("ij,ij->i", values, values)
            yield part, blocks, energies


def row_energies(forest: Forest) -> Floats:
    """The sum of the squares in each row."""
    totals = np.zeros(len(forest))
    for first in range(0, len(forest), _FEW_ROWS):
        some = totals[first : first + _FEW_ROWS]
        for _, blocks, energies in block_energies(forest.subset(first + np.arange(len(some)))):
            some += np.bincount(blocks.rows, energies, len(some))
    return totals
