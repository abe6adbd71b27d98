"""Panels: consecutive keys, decoded into a dense matrix that has a row for each snapshot holding any of them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streampod.arrays import Floats, Ints
from streampod.store import codec
from streampod.store.forest import Blocks
from streampod.store.jit import inner_kernel, kernel, pointer

Array = np.ndarray

# The cost of a panel, in multiply-adds: of the Python calls, of each entry of the product, of each value decoded.
CALL_COST, ENTRY_COST, VALUE_COST = 600_000.0, 40.0, 12.0
EXACT_IN_FLOAT32 = 2.0**24


class Columns(NamedTuple):
    """Loaded blocks, sorted into one column for each of some keys."""

    blocks: Blocks
    order: Ints  # entries of `blocks.table`, by key
    rows: Ints  # the row of each of those
    starts: Ints  # column c has `order[starts[c]:ends[c]]`
    ends: Ints
    keys: Ints

    @classmethod
    def of(cls, blocks: Blocks) -> "Columns":
        order = np.argsort(blocks.keys)
        keys = blocks.keys[order]
        starts = np.flatnonzero(np.diff(keys, prepend=-1))
        return cls(
            blocks, order, blocks.rows[order], starts, np.append(starts[1:], len(keys))[: len(starts)], keys[starts]
        )

    def only(self, keys: Ints) -> "Columns":
        """A column for each of `keys` (ascending), empty where no row holds it."""
        before, after = (np.searchsorted(self.keys, keys, side) for side in ("left", "right"))  # type: ignore[call-overload]
        edges = np.append(self.starts, len(self.order))
        return self._replace(starts=edges[before], ends=edges[after], keys=keys)


class Panel(NamedTuple):
    rows: Ints  # ascending
    values: Floats  # (rows, columns * size): the stored integers, not yet multiplied by the rows' steps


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
        self._values = np.empty(most_values)

    def fill(self, columns: Columns, which: range, dtype: type = np.float64) -> Panel:
        blocks = columns.blocks
        starts, ends = columns.starts[which.start : which.stop], columns.ends[which.start : which.stop]
        count, width = int((ends - starts).sum()), len(which) * blocks.size
        slots, entries, targets = np.zeros(len(blocks.steps) + 1, np.int64), *np.empty((2, count), np.int64)
        rows = np.empty(len(blocks.steps), np.int64)
        rows = rows[: _place(columns.order, columns.rows, starts, ends, blocks.size, slots, rows, entries, targets)]
        if len(rows) * width > len(self._values):  # a single column of very many rows
            self._values = np.empty(len(rows) * width)
        flat: Floats = self._values.view(dtype)[: len(rows) * width]
        if count * blocks.size < len(flat):
            flat.fill(0)
        blocks.unpack(entries, targets, flat, np.ones(len(blocks.steps), dtype))
        return Panel(rows, flat.reshape(len(rows), width))

    def fill_exactly(self, columns: Columns, which: range) -> Panel | None:
        """The panel in float32, which BLAS multiplies twice as fast, if no sum of products can be rounded there."""
        first_block = columns.order[min(columns.starts[which.start], len(columns.order) - 1)]
        if columns.blocks.table[first_block, codec.PLANES] > 2:
            return None
        panel = self.fill(columns, which, np.float32)
        return panel if _largest_square(panel.values) < EXACT_IN_FLOAT32 else None


@kernel
def _place(
    order: Array, rows: Array, starts: Array, ends: Array, size: int,
    slots: Array, held: Array, entries: Array, targets: Array,
) -> int:  # fmt: skip
    """Find the rows that hold these columns, and each block's place in the panel. Blocks are listed row by row."""
    for column in range(len(starts)):
        for entry in range(starts[column], ends[column]):
            slots[rows[entry]] += 1
    count = listed = 0
    for row in range(len(held)):
        if slots[row]:
            held[count] = row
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
def _largest_square(values: Array) -> float:
    """The largest sum of squares in a row, or the first that is too large. By Cauchy-Schwarz it bounds every sum."""
    largest = np.float32(0)
    for row in range(len(values)):
        entries, total = pointer(values, row * values.shape[1]), np.float32(0)
        for i in range(values.shape[1]):
            total += entries[i] * entries[i]
        largest = max(largest, total)
        if largest >= EXACT_IN_FLOAT32:
            break
    return float(largest)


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
