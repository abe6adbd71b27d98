"""Panels: consecutive keys, decoded into a dense matrix that has a row for each snapshot holding any of them."""

from typing import NamedTuple

import numpy as np

from streampod.core.arrays import Floats, Ints
from streampod.linalg.columns import Columns
from streampod.linalg.integers import LEAST_ROWS
from streampod.store.alignment import aligned_empty
from streampod.store.kernels.jit import kernel
from streampod.store.kernels.pointers import pointer

Array = np.ndarray


class Panel(NamedTuple):
    rows: Ints  # ascending
    values: Array  # (rows, columns * size): the stored integers, not yet multiplied by the rows' steps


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
        suitable = columns.counts[which.start : which.stop].max() >= LEAST_ROWS and columns.blocks.size % 2 == 0
        return self._fill(columns, which, np.int16) if suitable else None

    def spare_bytes(self) -> Array:
        """int8, and untouched by `fill_small`: one for each value of its panel, at least."""
        return self._values[len(self._values) // 2 :].view(np.int8)

    def _fill(self, columns: Columns, which: range, dtype: type) -> Panel | None:
        blocks = columns.blocks
        held, entries, targets = columns.locate(which)
        rows, width = held[:, 0].copy(), len(which) * blocks.size
        if len(rows) * width > len(self._values):  # a single column of very many rows
            self._values = aligned_empty(len(rows) * width, np.float64)
        flat: Floats = self._values.view(dtype)[: len(rows) * width]
        if len(entries) * blocks.size < len(flat):
            flat.view(np.uint8).reshape(len(rows), -1)[held[:, 1] < len(which)] = 0
        return Panel(rows, flat.reshape(len(rows), width)) if blocks.unpack_integers(entries, targets, flat) else None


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
