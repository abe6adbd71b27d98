"""Loaded blocks as the columns of a sparse matrix, and the runs of columns that are worth one product."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streampod.core.arrays import Ints
from streampod.store.codec.bits import wrapping_product
from streampod.store.codec.unpacking import KEY, ROW
from streampod.store.forest import Blocks
from streampod.store.kernels.jit import kernel
from streampod.store.kernels.marks import inner_kernel

Array = np.ndarray

# The cost of a panel, in multiply-adds: of the Python calls, of each entry of the product, of each value decoded.
CALL_COST, ENTRY_COST, VALUE_COST = 600_000.0, 40.0, 12.0
_FULL = 0.9  # a column that this share of the rows hold is taken to have them all, which saves listing them
_SCRAMBLE = 0x9E3779B97F4A7C15 - 2**64

# The columns of `Columns.table`. A full column has no list of rows.
NUMBER, COUNT, FIRST_LISTED, END_LISTED = range(4)
# The columns of `Columns.stretches`: entries of one row with ascending keys, and how far they have been used.
FIRST_ENTRY, END_ENTRY, OWNER, CURSOR, NUMBER_AT_CURSOR = range(5)


class Columns(NamedTuple):
    """One column for each of `keys`. The keys that the blocks have are numbered, in ascending order."""

    blocks: Blocks
    keys: Ints
    table: Ints  # NUMBER is that of the column's key
    numbers: Array  # of the key of each entry of `blocks.table`
    places: Ints  # for each number, its column or -1
    listed_rows: Array
    stretches: Ints
    reached: Ints  # the number that the cursors stand at

    @classmethod
    def of(cls, blocks: Blocks) -> "Columns":
        keys, counts, numbers, stretch_count = number_keys(blocks)
        by_key, distinct = np.argsort(keys), len(keys)
        keys, counts = keys[by_key], counts[by_key]
        listed = np.where(counts < _FULL * len(blocks.steps), counts, 0)
        ends, places, ranks = np.cumsum(listed), np.arange(distinct), np.empty(distinct, np.int64)
        table, ranks[by_key] = np.column_stack([places, counts, ends - listed, ends]), places
        rows, stretches = np.empty(listed.sum(), np.int32), np.empty((stretch_count, 5), np.int64)
        _list_rows(blocks.table, ranks, np.where(listed, ends - listed, -1), numbers, rows, stretches)
        return cls(blocks, keys, table, numbers, places, rows, stretches, np.zeros(1, np.int64))

    def only(self, keys: Ints) -> "Columns":
        """From what `of` gave: the columns of some of its keys, which ascend."""
        numbers, places = np.searchsorted(self.keys, keys), np.full(len(self.keys), -1)
        places[numbers] = np.arange(len(keys))
        return self._replace(keys=keys, table=self.table[numbers], places=places)

    @property
    def counts(self) -> Ints:
        """How many rows hold each column."""
        return self.table[:, COUNT]

    def locate(self, which: range) -> tuple[Ints, Ints, Ints]:
        """The rows that hold any of these columns, each with how many; the entries; and their places in a panel."""
        first, last = self.table[which.start, NUMBER], self.table[which.stop - 1, NUMBER]
        slots, held = np.zeros(len(self.blocks.steps), np.int64), np.empty((len(self.blocks.steps), 2), np.int64)
        entries, targets = np.empty((2, self.counts[which.start : which.stop].sum()), np.int64)
        rows = _locate(
            self.numbers, self.places, self.stretches, first < self.reached[0], first, last + 1,
            which.start, len(which), self.blocks.size, slots, held, entries, targets,
        )  # fmt: skip
        self.reached[0] = first
        return held[:rows], entries, targets


def number_keys(blocks: Blocks) -> tuple[Ints, Ints, Array, int]:
    """The keys as they are met, and how many blocks each has; the number of each entry's key; how many stretches."""
    numbers, room, distinct = np.empty(len(blocks.table), np.int32), 1 << 11, -1
    while distinct < 0:
        room *= 2
        slots, found = np.full(2 * room, -1, np.int32), np.empty((room, 2), np.int64)
        distinct, stretches = _number_keys(blocks.table, slots, found, numbers)
    return found[:distinct, 0].copy(), found[:distinct, 1].copy(), numbers, stretches


@kernel
def _number_keys(table: Array, slots: Array, found: Array, numbers: Array) -> tuple[int, int]:
    """Number the keys as they are met, with each one's key and count in `found`.

    Returns how many there are, or -1 if too many, and how many stretches.
    """
    distinct, stretches, number, mask = 0, 0, -1, len(slots) - 1
    for entry in range(len(table)):
        key = table[entry, KEY]
        stretches += _starts_stretch(table, entry)
        number += 1  # the guess that this row goes on as an earlier one did
        if number == distinct or found[number, 0] != key:
            slot = wrapping_product(key, _SCRAMBLE) >> 32 & mask
            while slots[slot] >= 0 and found[slots[slot], 0] != key:
                slot = (slot + 1) & mask
            if slots[slot] < 0:
                if distinct == len(found):
                    return -1, 0
                slots[slot], found[distinct, 0], found[distinct, 1] = distinct, key, 0
                distinct += 1
            number = slots[slot]
        found[number, 1] += 1
        numbers[entry] = number
    return distinct, stretches


@inner_kernel
def _starts_stretch(table: Array, entry: int) -> bool:
    return entry == 0 or table[entry, ROW] != table[entry - 1, ROW] or table[entry, KEY] < table[entry - 1, KEY]


@kernel
def _list_rows(table: Array, ranks: Array, cursors: Array, numbers: Array, rows: Array, stretches: Array) -> None:
    """Renumber the keys by their `ranks`, list the rows of those with a cursor, and find the stretches."""
    stretch = -1
    for entry in range(len(table)):
        number = numbers[entry] = ranks[numbers[entry]]
        if cursors[number] >= 0:
            rows[cursors[number]] = table[entry, ROW]
            cursors[number] += 1
        if _starts_stretch(table, entry):
            stretch += 1
            stretches[stretch, FIRST_ENTRY] = stretches[stretch, CURSOR] = entry
            stretches[stretch, OWNER], stretches[stretch, NUMBER_AT_CURSOR] = table[entry, ROW], number
        stretches[stretch, END_ENTRY] = entry + 1


@kernel
def _locate(
    numbers: Array, places: Array, stretches: Array, rewind: bool, first: int, end: int, first_column: int, width: int,
    size: int, slots: Array, held: Array, entries: Array, targets: Array,
) -> int:  # fmt: skip
    """For the keys numbered from `first` up to `end`. Panels mostly follow each other, so cursors save a search."""
    found = 0
    for stretch in stretches:
        if rewind:
            stretch[CURSOR], stretch[NUMBER_AT_CURSOR] = stretch[FIRST_ENTRY], -1
        if stretch[NUMBER_AT_CURSOR] >= end:
            continue
        entry, stop, row, found_before = stretch[CURSOR], stretch[END_ENTRY], stretch[OWNER], found
        while entry < stop and numbers[entry] < first:
            entry += 1
        stretch[CURSOR], stretch[NUMBER_AT_CURSOR] = entry, numbers[entry] if entry < stop else len(places)
        while entry < stop and numbers[entry] < end:
            if places[numbers[entry]] >= 0:
                entries[found], targets[found] = entry, row << 32 | places[numbers[entry]] - first_column
                found += 1
            entry += 1
        slots[row] += found - found_before
    count = 0
    for row in range(len(slots)):
        if slots[row]:
            held[count, 0], held[count, 1], slots[row] = row, slots[row], count
            count += 1
    for n in range(found):
        targets[n] = (slots[targets[n] >> 32] * width + (targets[n] & 0xFFFFFFFF)) * size
    return count


def group_columns(left: Columns, right: Columns, most_values: int) -> Iterator[range]:
    """Runs of columns that are worth one product each, with at most `most_values` in a panel of either side."""
    ends = np.empty(len(left.keys), np.int64)
    marks, other_marks = (np.full(len(side.blocks.steps), -1, np.int64) for side in (left, right))
    count = _group(
        left.table, left.listed_rows, marks, right.table, right.listed_rows, other_marks,
        left.blocks.size, most_values, ends,
    )  # fmt: skip
    start = 0
    for end in ends[:count].tolist():
        yield range(start, end)
        start = end


@inner_kernel
def _cost(left: int, right: int, width: int) -> float:
    return CALL_COST + left * right * (width + ENTRY_COST) + (left + right) * width * VALUE_COST


@inner_kernel
def _joined(held: int, column: Array, rows: Array, marks: Array, stamp: int) -> int:
    """The rows of a panel that has `held`, marked with `stamp`, once it has this column too."""
    if held == len(marks) or column[FIRST_LISTED] == column[END_LISTED]:
        return len(marks)
    for entry in range(column[FIRST_LISTED], column[END_LISTED]):
        held += marks[rows[entry]] != stamp
        marks[rows[entry]] = stamp
    return held


@kernel
def _group(
    table: Array, rows: Array, marks: Array, other_table: Array, other_rows: Array, other_marks: Array,
    size: int, most_values: int, out: Array,
) -> int:  # fmt: skip
    """Add columns to a panel while that costs no more than a panel of their own, at this one's cost for a column."""
    panels = width = held = other_held = 0
    for column in range(len(table)):
        own, other_own = table[column], other_table[column]
        joined = _joined(held, own, rows, marks, panels)
        other_joined = _joined(other_held, other_own, other_rows, other_marks, panels)
        if width:
            together = _cost(joined, other_joined, width + size)
            apart = _cost(held, other_held, width) + _cost(own[COUNT], other_own[COUNT], size)
            if together > apart or max(joined, other_joined) * (width + size) > most_values:
                out[panels] = column
                panels += 1
                width = 0
                joined = _joined(0, own, rows, marks, panels)
                other_joined = _joined(0, other_own, other_rows, other_marks, panels)
        held, other_held, width = joined, other_joined, width + size
    if width:
        out[panels] = len(table)
        panels += 1
    return panels
