"""Panels: consecutive keys, decoded into a dense matrix that has a row for each snapshot holding any of them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streampod.arrays import Floats, Ints, aligned_empty
from streampod.products.integers import LEAST_ROWS
from streampod.store.forest import Blocks
from streampod.store.jit import inner_kernel, kernel
from streampod.store.pointers import pointer
from streampod.store.unpacking import KEY, ROW

Array = np.ndarray

# The cost of a panel, in multiply-adds: of the Python calls, of each entry of the product, of each value decoded.
CALL_COST, ENTRY_COST, VALUE_COST = 600_000.0, 40.0, 12.0
_SCRAMBLE = 0x9E3779B97F4A7C15 - 2**64


class Columns(NamedTuple):
    """Loaded blocks, sorted into one column for each of some keys."""

    blocks: Blocks
    order: Array  # entries of `blocks.table`, by key
    rows: Array  # the row of each of those
    starts: Ints  # column c has `order[starts[c]:ends[c]]`
    ends: Ints
    keys: Ints

    @classmethod
    def of(cls, blocks: Blocks) -> "Columns":
        """A counting sort, since many blocks share few keys."""
        count = len(blocks.table)
        numbers, order, rows = (np.empty(count, np.int32) for _ in range(3))
        room, distinct = 1 << 10, -1
        while distinct < 0:
            room *= 4
            slots, found = np.full(2 * room, -1, np.int32), np.empty((room, 2), np.int64)
            distinct = _number_keys(blocks.table, slots, found, numbers)
        by_key = np.argsort(found[:distinct, 0])
        keys, counts = found[by_key, 0], found[by_key, 1]
        ends, cursors = np.cumsum(counts), np.empty(distinct, np.int64)
        starts = cursors[by_key] = ends - counts
        _sort_entries(blocks.table, numbers, cursors, order, rows)
        return cls(blocks, order, rows, starts, ends, keys)

    def only(self, keys: Ints) -> "Columns":
        """A column for each of `keys` (ascending), empty where no row holds it."""
        before, after = (np.searchsorted(self.keys, keys, side) for side in ("left", "right"))  # type: ignore[call-overload]
        edges = np.append(self.starts, len(self.order))
        return self._replace(starts=edges[before], ends=edges[after], keys=keys)


@kernel
def _number_keys(table: Array, slots: Array, found: Array, numbers: Array) -> int:
    """Number the keys as they are met, with each one's key and count in `found`. Returns how many; -1 if too many."""
    distinct, number, mask = 0, -1, len(slots) - 1
    for entry in range(len(table)):
        key = table[entry, KEY]
        number += 1  # the guess that this row goes on as an earlier one did
        if number == distinct or found[number, 0] != key:
            slot = key * _SCRAMBLE >> 32 & mask
            while slots[slot] >= 0 and found[slots[slot], 0] != key:
                slot = (slot + 1) & mask
            if slots[slot] < 0:
                if distinct == len(found):
                    return -1
                slots[slot], found[distinct, 0], found[distinct, 1] = distinct, key, 0
                distinct += 1
            number = slots[slot]
        found[number, 1] += 1
        numbers[entry] = number
    return distinct


@kernel
def _sort_entries(table: Array, numbers: Array, cursors: Array, order: Array, rows: Array) -> None:
    for entry in range(len(table)):
        place = cursors[numbers[entry]]
        cursors[numbers[entry]] += 1
        order[place], rows[place] = entry, table[entry, ROW]


class Panel(NamedTuple):
    rows: Ints  # ascending
    values: Array  # (rows, columns * size): the stored integers, not yet multiplied by the rows' steps


def group_columns(left: Columns, right: Columns | int, most_values: int) -> Iterator[range]:
    """Runs of columns that are worth one product each, with at most `most_values` in a panel of either side.

    The product is with the same columns of `right`, or with that many dense vectors.
    """
    other, vectors = (left, right) if isinstance(right, int) else (right, 0)
    ends = np.empty(len(left.keys), np.int64)
    marks = np.full((2, max(len(left.blocks.steps), len(other.blocks.steps))), -1, np.int64)
    count = _group(
        left.rows, left.starts, left.ends, other.rows, other.starts, other.ends,
        vectors, left.blocks.size, most_values, marks, ends,
    )  # fmt: skip
    start = 0
    for end in ends[:count].tolist():
        yield range(start, end)
        start = end


@inner_kernel
def _cost(left: int, right: int, width: int) -> float:
    return CALL_COST + left * right * (width + ENTRY_COST) + (left + right) * width * VALUE_COST


@inner_kernel
def _mark(rows: Array, start: int, end: int, marks: Array, stamp: int) -> int:
    fresh = 0
    for entry in range(start, end):
        fresh += marks[rows[entry]] != stamp
        marks[rows[entry]] = stamp
    return fresh


@kernel
def _group(
    rows: Array, starts: Array, ends: Array, other_rows: Array, other_starts: Array, other_ends: Array,
    vectors: int, size: int, most_values: int, marks: Array, out: Array,
) -> int:  # fmt: skip
    """Add columns to a panel while that costs no more than a panel of their own, at this one's cost for a column."""
    panels = width = held = other_held = 0
    for column in range(len(starts)):
        own, other_own = ends[column] - starts[column], other_ends[column] - other_starts[column]
        joined = held + _mark(rows, starts[column], ends[column], marks[0], panels)
        other_joined = other_held + _mark(other_rows, other_starts[column], other_ends[column], marks[1], panels)
        if width:
            together = _cost(joined, vectors or other_joined, width + size)
            apart = _cost(held, vectors or other_held, width) + _cost(own, vectors or other_own, size)
            if together > apart or max(joined, other_joined) * (width + size) > most_values:
                out[panels] = column
                panels += 1
                width = 0
                joined = _mark(rows, starts[column], ends[column], marks[0], panels)
                other_joined = _mark(other_rows, other_starts[column], other_ends[column], marks[1], panels)
        held, other_held, width = joined, other_joined, width + size
    if width:
        out[panels] = len(starts)
        panels += 1
    return panels


class PanelBuffer:
    """The memory of one panel at a time."""

    def __init__(self, most_values: int) -> None:
        self._values = aligned_empty(most_values, np.float64)

    def fill(self, columns: Columns, which: range) -> Panel:
        panel = self._fill(columns, which, np.float64)
        assert panel
        return panel

    def fill_small(self, columns: Columns, which: range) -> Panel | None:
        """The panel as int16, if its integers fit and its shape suits `integers`."""
        blocks = int((columns.ends[which.start : which.stop] - columns.starts[which.start : which.stop]).max())
        suitable = blocks >= LEAST_ROWS and columns.blocks.size % 2 == 0
        return self._fill(columns, which, np.int16) if suitable else None

    def spare_bytes(self) -> Array:
        """int8, and untouched by `fill_small`: one for each value of its panel, at least."""
        return self._values[len(self._values) // 2 :].view(np.int8)

    def _fill(self, columns: Columns, which: range, dtype: type) -> Panel | None:
        blocks = columns.blocks
        starts, ends = columns.starts[which.start : which.stop], columns.ends[which.start : which.stop]
        count, width = int((ends - starts).sum()), len(which) * blocks.size
        slots, entries, targets = np.zeros(len(blocks.steps) + 1, np.int64), *np.empty((2, count), np.int64)
        held = np.empty((len(blocks.steps), 2), np.int64)
        held = held[: _place(columns.order, columns.rows, starts, ends, blocks.size, slots, held, entries, targets)]
        rows = held[:, 0].copy()
        if len(rows) * width > len(self._values):  # a single column of very many rows
            self._values = aligned_empty(len(rows) * width, np.float64)
        flat: Floats = self._values.view(dtype)[: len(rows) * width]
        if count * blocks.size < len(flat):
            flat.view(np.uint8).reshape(len(rows), -1)[held[:, 1] < len(which)] = 0
        return Panel(rows, flat.reshape(len(rows), width)) if blocks.unpack_integers(entries, targets, flat) else None


@kernel
def _place(
    order: Array, rows: Array, starts: Array, ends: Array, size: int,
    slots: Array, held: Array, entries: Array, targets: Array,
) -> int:  # fmt: skip
    """Find each row that holds these columns, with how many, and each block's place. Blocks are listed row by row."""
    for column in range(len(starts)):
        for entry in range(starts[column], ends[column]):
            slots[rows[entry]] += 1
    count = listed = 0
    for row in range(len(held)):
        if slots[row]:
            held[count, 0], held[count, 1] = row, slots[row]
            listed, slots[row] = listed + slots[row], listed << 32 | count
            count += 1
    for column in range(len(starts)):
        for entry in range(starts[column], ends[column]):
            slot = slots[rows[entry]]
            slots[rows[entry]] += 1 << 32
            entries[slot >> 32] = order[entry]
            targets[slot >> 32] = ((slot & 0xFFFFFFFF) * len(starts) + column) * size
    return count


@kernel
def add_product(
    out: Array, product: Array, rows: Array, columns: Array, row_steps: Array, column_steps: Array, lower: bool
) -> None:
    """`out[rows[i], columns[j]] += product[i, j] * row_steps[i] * column_steps[j]`; with `lower`, for j <= i only."""
    consecutive = columns[-1] - columns[0] == len(columns) - 1
    steps, places = pointer(column_steps, 0), pointer(columns, 0)
    for i in range(len(rows)):
        source, target = pointer(product, i * len(columns)), pointer(out, rows[i] * out.shape[1])
        step, count = row_steps[i], i + 1 if lower else len(columns)
        if consecutive:
            run = pointer(target, columns[0])
            for j in range(count):
                run[j] += source[j] * (step * steps[j])
        else:
            for j in range(count):
                target[places[j]] += source[j] * (step * steps[j])
