"""Strips: all rows of a forest over a run of keys, to be combined."""

from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np

from streampod.core.arrays import Floats, Ints
from streampod.linalg import spans
from streampod.linalg.columns import Columns, group_columns
from streampod.linalg.integers import Limbs, work_array
from streampod.linalg.panels import PanelBuffer
from streampod.linalg.plans import SweepPlan
from streampod.linalg.sweep import Slice, key_ranges
from streampod.store.forest import Forest


class Strip:
    """The matrix S with the forest's rows, and a column for each value of each block in `keys`."""

    def __init__(self, reader: "StripReader", groups: list[Slice], part: int, covers: range, keys: Ints) -> None:
        self._reader, self._groups = reader, groups
        self.part, self.keys = part, keys
        self.covers = covers  # the strips' ranges tile the key space
        self.width = len(keys) * reader.forest.size
        self.blocks = 0  # how many the last pass over the panels met

    def _runs(self, vectors: int) -> Iterator[tuple[int, Columns, range, slice]]:
        """For each panel: the first row of its group, what it is filled from, and its place among S's columns."""
        reader, size = self._reader, self._reader.forest.size
        self.blocks = 0
        for group in self._groups:
            columns = reader.columns(group).only(self.keys)
            self.blocks += int(columns.counts.sum())
            for which in group_columns(columns, vectors, reader.plan.panel_bytes // 8):
                reader.check_stop()
                yield group.rows.start, columns, which, slice(which.start * size, which.stop * size)
            del columns

    def _pieces(
        self, first: int, columns: Columns, which: range, vectors: int
    ) -> Iterator[tuple[Ints, Floats, Floats]]:
        rows, values = self._reader.buffer.fill(columns, which)
        steps, most = columns.blocks.steps[rows], max(1, self._reader.plan.panel_bytes // (8 * vectors))
        for start in range(0, len(rows), most):
            some = slice(start, start + most)
            yield rows[some] + first, steps[some], values[some]

    def combine(self, weights: Floats, out: Floats, slack: Floats | None = None) -> None:
        """`out = weights.T @ S`. For speed, each vector may be off by its `slack`, as a root mean square."""
        out.view(np.uint8).fill(0)
        written = 0  # panels come in the order of their columns, then again for further rows
        for first, columns, which, place in self._runs(weights.shape[1]):
            if slack is None or not self._reader.add_by_integers(first, columns, which, weights, slack, out):
                for rows, steps, values in self._pieces(first, columns, which, weights.shape[1]):
                    scaled = weights[rows]
                    scaled *= steps[:, None]
                    if place.start >= written:
                        np.matmul(scaled.T, values, out=out[:, place])
                    else:
                        out[:, place] += scaled.T @ values
                    written = max(written, place.stop)
            written = max(written, place.stop)
            del columns


class StripReader:
    """One worker's memory."""

    def __init__(self, forest: Forest, plan: SweepPlan, check_stop: Callable[[], None] = lambda: None) -> None:
        self.forest, self.plan, self.check_stop = forest, plan, check_stop
        self.buffer = PanelBuffer(plan.panel_bytes // 8)
        self._loaded: tuple[Slice, Columns] | None = None
        self._limbs: Limbs | None = None
        self._work = work_array()

    def columns(self, group: Slice) -> Columns:
        if self._loaded is None or self._loaded[0] is not group:
            self._loaded = None  # freed before the next is made
            self._loaded = group, Columns.of(group.load())
        return self._loaded[1]

    def add_by_integers(
        self, first: int, columns: Columns, which: range, weights: Floats, slack: Floats, out: Floats
    ) -> bool:
        """Add one panel's share of a combination, if it suits `integers`. The weights must not change between calls."""
        limbs, self._limbs = self._limbs, None  # where this fails, BLAS needs their room
        panel = self.buffer.fill_small(columns, which)
        if panel is None or Limbs.size(len(panel.rows), weights.shape[1]) > self.plan.panel_bytes:
            return False
        rows, steps = panel.rows + first, columns.blocks.steps[panel.rows]
        if not (limbs and np.array_equal(limbs.rows, rows) and np.array_equal(limbs.steps, steps)):
            del limbs
            limbs = Limbs.of(weights, rows, steps)
        share = len(columns.blocks.steps) / len(self.forest)  # the errors of the groups of rows add up
        if limbs.add_combination(panel.values, slack * share, out, which.start * self.forest.size, self._work):
            self._limbs = limbs
        return self._limbs is not None

    def strips(self, span: spans.Span, most_keys: int) -> Iterator[Strip]:
        for part, keys in spans.parts_within(span, self.forest.part_blocks):
            whole = Slice.of(self.forest, part, range(len(self.forest)), keys)
            for some_keys in key_ranges([whole], self.plan.load_bytes):
                groups = whole.with_keys(some_keys).row_groups(self.plan.load_bytes)
                held = np.empty(0, np.int64)
                for group in reversed(groups):  # which leaves the first loaded
                    self.check_stop()
                    held = np.union1d(held, self.columns(group).keys)
                edges = [some_keys.start, *held[most_keys::most_keys].tolist(), some_keys.stop]
                for number, covers in enumerate(pairwise(edges)):
                    yield Strip(self, groups, part, range(*covers), held[number * most_keys :][:most_keys])
