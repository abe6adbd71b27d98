"""The memory that a text table takes."""

from collections.abc import Callable
from typing import NamedTuple

Reserve = Callable[[int, int], None]
"""Is told the columns and the rows of a table, before an array for them is made."""

_COLUMN_BYTES = 1000  # its cells in the lines that are split to find the separator; its name and its variable
_RANKING_BYTES = 80  # for each row: copies of its coordinates, their ranks, and its place
_PLACED_BYTES = 16  # its place and its flags
_KEPT_BYTES = 32  # for each row, for the whole job: its coordinates and its place in the order of the points


class TableSizes(NamedTuple):
    """Of one file."""

    file_bytes: int
    columns: int = 0
    rows: int = 0

    @property
    def _values_bytes(self) -> int:
        return 8 * self.columns * self.rows

    @property
    def held_bytes(self) -> int:
        """The values as they lie on the grid, and a copy in which flagged rows are missing."""
        return 2 * self._values_bytes + _PLACED_BYTES * self.rows

    @property
    def decode_bytes(self) -> int:
        """The text is recoded, then parsed and perhaps joined from zones, then dropped while the rows are arranged."""
        recoding = 5 * self.file_bytes // 2
        parsing = self.file_bytes + 2 * self._values_bytes
        ranking = self._values_bytes + _RANKING_BYTES * self.rows
        placing = self._values_bytes + self.held_bytes
        return max(recoding, parsing, ranking, placing) + _COLUMN_BYTES * self.columns

    @property
    def job_bytes(self) -> int:
        """One file is held while another is decoded, and its values are put in the order of the points."""
        return self.decode_bytes + self.held_bytes + self._values_bytes + _KEPT_BYTES * self.rows
