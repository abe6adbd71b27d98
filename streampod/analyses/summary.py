"""An analysis in a few lines and one table, for the terminal and the report."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from streampod.core.arrays import Ints

MOST_ROWS = 12


class TextRows(NamedTuple):
    """A table of plain text."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    @classmethod
    def of(cls, columns: Mapping[str, np.ndarray], chosen: Ints | None = None) -> "TextRows":
        """The first few of the `chosen` rows, with numbers to six digits."""
        cells = [values[slice(None) if chosen is None else chosen][:MOST_ROWS].tolist() for values in columns.values()]
        texts = [[cell if isinstance(cell, str) else f"{cell:.6g}" for cell in row] for row in zip(*cells, strict=True)]
        return cls(list(columns), texts)


class Summary(NamedTuple):
    headline: str
    table: TextRows
    remarks: Sequence[str] = ()

    def text(self) -> str:
        lines = [self.table.header, *self.table.rows] if self.table.rows else []
        widths = [max(map(len, column)) + 2 for column in zip(*lines, strict=True)]
        table = "\n".join("".join(map(str.rjust, line, widths)) for line in lines)
        return "\n\n".join(filter(None, [self.headline, table, " ".join(self.remarks)]))


def rows_left_out(count: int) -> list[str]:
    """The remark for a table that has `count` rows in all, if it needs one."""
    return [f"These are the first {MOST_ROWS} of {count:,}; an export as CSV has all."] if count > MOST_ROWS else []
