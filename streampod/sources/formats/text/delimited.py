"""Rows of numbers under an optional header, with whatever separator and decimal mark."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streampod.core.wording import option
from streampod.errors import InputError
from streampod.sources.formats.text.table_sizes import Reserve
from streampod.sources.numerals import BLANKS, WORDS, parse_rows
from streampod.sources.plaintext import decoded
from streampod.sources.text_sizes import count_words

_NUMERAL = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?")
_NUMBER_LIKE = re.compile(r"[(+-]?[\d.,'\s]+([eE][+-]?\d+)?([)%-]|\s*[^\W\d][^\s\d]*\d?|\s*°\w?)?")
_ERROR_CELL = re.compile(rb"\n#[A-Z/0]+[!?]")  # a spreadsheet's #VALUE! is no comment
_SEPARATORS = ("\t", ";", ",", "|", " ")
_SAMPLED_LINES = 6
_LONG_LINE_BYTES = 1 << 14  # splitting longer ones into Python's strings takes memory that counts
_MOST_HEADER_LINES = 1000
# What a comma between thousands could not look like.
_DECIMAL_COMMA = re.compile(rb"(?<!\d)0,\d|,\d{1,2}(?!\d)|,\d{4}|\d{4},\d|,\d+[eE]")
_UNITS_APART = re.compile(r'"[^"]*"|\S+(?:\s+[\[(][^\])]*[\])])?')
_COORDINATE_WORD = re.compile(r"\W*(x|points\W?0)\b", re.IGNORECASE)


@dataclass(slots=True, kw_only=True)
class TextTable:
    """The numbers of a text file, by column."""

    names: list[str] | None
    columns: NDArray[np.float64]  # (columns, rows)
    preamble: str = ""
    labels: list[int] = field(default_factory=list)  # the columns that hold text
    shape: tuple[int, ...] | None = None  # of the grid, where the file declares it


class _Dialect(NamedTuple):
    separator: str
    is_label: list[bool]  # for each column
    has_decimal_comma: bool
    ends_empty: bool


def fault_at(path: str, text: bytes, position: int, cause: str) -> InputError:
    """The error for the line of `text` in which `position` lies."""
    position = min(position, len(text) - 1)
    start, end = text.rfind(b"\n", 0, position) + 1, text.index(b"\n", position)
    number = text.count(b"\n", 0, start) + 1
    return InputError(f"{path}, line {number} ({decoded(text[start:end]).strip()[:100]!r}): {cause}")


def require_text(path: str, head: bytes) -> None:
    """Refuse a file whose first bytes are not text."""
    if b"\0" in head[:256]:
        raise InputError(
            f"{path} is no text, and in no other format that streampod knows. "
            f"Convert it or leave it out; raw binary needs {option('shape')} and {option('dtype')}.",
            remedies=["shape", "dtype"],
        )


def count_columns(path: str, tail: bytes) -> int:
    """The width of a table, from its last lines."""
    return len(_dialect(path, _last_lines(tail)).is_label)


def read_delimited(path: str, text: bytes, reserve: Reserve) -> TextTable:
    """The table in `text`, which ends with a line feed."""
    text = text if text.isascii() else text.replace("−".encode(), b"-")
    if b"#" in text and (error_cell := _ERROR_CELL.search(text)):
        raise fault_at(path, text, error_cell.end(), "a spreadsheet's error stands for a number. Mend the line.")
    last_lines = _last_lines(text)
    if len(longest := max(last_lines, key=len, default=b"")) > _LONG_LINE_BYTES:
        reserve(count_words(longest), len(last_lines))
    dialect = _dialect(path, last_lines)
    start, above = _body_start(text, dialect)
    decimal = "."
    if dialect.has_decimal_comma or (dialect.separator != "," and not any(dialect.is_label)):
        comma = text.find(b",", start)
        if comma >= 0 and (dialect.has_decimal_comma or text.find(b".", start) < 0):
            if not _DECIMAL_COMMA.search(text, start):
                advice = "its comma may mark decimals or thousands. Save the file with decimal points."
                raise fault_at(path, text, comma, advice)
            decimal = ","
    width = len(dialect.is_label)
    most_rows = min(text.count(b"\n", start), (len(text) - start) // width) + 1  # each cell ends with a byte
    reserve(width, most_rows)
    out = np.empty((width, most_rows))
    separator = BLANKS if dialect.separator == " " else ord(dialect.separator)
    rows, fault = parse_rows(
        np.frombuffer(text, np.uint8), start, separator, ord(decimal), np.array(dialect.is_label), out
    )
    if fault >= 0:
        raise fault_at(
            path,
            text,
            fault,
            f"expected {width} numbers like -1234{decimal}5, as in the other rows. "
            "If the file is truncated, write it again; else mend the line, or start it with #.",
        )
    # Separators at the end of each line make no column.
    filled = width
    while filled > 1 and np.isnan(out[filled - 1, :rows]).all():
        filled -= 1
    names = _header(above, dialect.separator, range(filled, width + 1))
    out = out[: len(names) if names else filled if dialect.ends_empty else width]
    labels = [column for column, is_label in enumerate(dialect.is_label[: len(out)]) if is_label]
    return TextTable(names=names, columns=out[:, :rows], preamble="\n".join(above), labels=labels)


def _lines(text: bytes, start: int) -> Iterator[tuple[int, str]]:
    while start < len(text):
        end = text.index(b"\n", start)
        yield start, decoded(text[start:end]).strip("\r")
        start = end + 1


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [cell.strip('"') for cell in _UNITS_APART.findall(line)]
    cells = (
        next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if '"' in line else line.split(separator)
    )
    return [cell.strip() for cell in cells]


def _is_number(cell: str) -> bool:
    return bool(_NUMERAL.fullmatch(cell)) or cell.lower() in WORDS


def _last_lines(text: bytes) -> list[bytes]:
    """Some with numbers, which are data whatever stands above them. The very last may be cut short."""
    lines: list[bytes] = []
    end = len(text) - 1
    while end > 0 and len(lines) < _SAMPLED_LINES:
        start = text.rfind(b"\n", 0, end)
        line, end = text[start + 1 : end], start
        if re.search(rb"\d|nan", line, re.IGNORECASE) and not line.lstrip().startswith(b"#"):
            lines.append(line)
    return lines


def _dialect(path: str, last_lines: list[bytes]) -> _Dialect:
    lines = [decoded(line).strip("\r") for line in last_lines]

    def merit(rows: list[list[str]]) -> int:
        """Cutting 1,5;2,5 at the commas also gives two numbers, but leaves text."""
        return sum(2 if _is_number(cell) else -1 for row in rows for cell in row if cell)

    trials = {sep: [_cells(line, sep) for line in lines] for sep in _SEPARATORS if sep == " " or sep in "".join(lines)}
    if (
        "," in trials
        and all(_is_number(cell) for row in trials[" "] for cell in row)
        and max(map(len, trials[" "])) > 1
    ):
        del trials[","]
    elif "," in trials and all(_is_number(cell) or not cell for row in trials[","] for cell in row):
        trials = {",": trials[","]}
    separator = max(trials, key=lambda separator: merit(trials[separator]))
    if separator == "\t" and merit(trials["\t"]) == merit(trials[" "]) and len(set(map(len, trials["\t"]))) > 1:
        separator = " "  # tabs that only align
    rows = [row for row in trials[separator] if _is_data(row)]
    if not rows:
        raise InputError(
            f"{path} holds no rows of numbers, and is in no other format that streampod knows. "
            f"Leave it out; raw binary needs {option('shape')} and {option('dtype')}, and a list of files needs "
            f"{option('lists')}.",
            remedies=["shape", "dtype", "lists"],
        )
    lengths = [len(row) for row in rows]
    rows = [row for row in rows if len(row) == max(lengths, key=lambda length: (lengths.count(length), length))]
    is_label = [all(map(_is_label, column)) for column in zip(*rows, strict=True)]
    has_decimal_comma = any("," in cell and _is_number(cell) for row in rows for cell in row)
    return _Dialect(separator, is_label, has_decimal_comma, ends_empty=not any(row[-1] for row in rows))


def _is_label(cell: str) -> bool:
    """1,234.5 and 5 mm are numbers that cannot be read, and must not be passed over as text."""
    return bool(cell) and not _is_number(cell) and not _NUMBER_LIKE.fullmatch(cell)


def _is_data(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return 2 * sum(map(_is_number, filled)) > len(filled)


def _body_start(text: bytes, dialect: _Dialect) -> tuple[int, list[str]]:
    """Where the first row of data begins, and the lines above it."""
    above: list[str] = []
    for start, line in _lines(text, 0):
        cells = _cells(line, dialect.separator)
        numbers = sum(map(_is_number, cells))
        # A row with a slip in it still counts, so that it is reported and not taken for a title.
        is_row = _is_data(cells) and (2 * numbers >= len(dialect.is_label) or len(cells) == len(dialect.is_label))
        is_row = is_row and not _numbers_the_columns(cells, text, start + len(line))
        if (is_row and not line.lstrip().startswith(("#", "%"))) or len(above) > _MOST_HEADER_LINES:
            return start, above
        above.append(line)
    return len(text), above


def _numbers_the_columns(cells: list[str], text: bytes, end: int) -> bool:
    """pandas heads unnamed columns 0, 1, 2, with a word or nothing above the index. `end` is that of the line."""
    has_index = not _is_number(cells[0])
    if len(cells) < 3 or any(cell != str(place) for place, cell in enumerate(cells[has_index:])):
        return False
    # Without an index it could be a row of data, unless the rows below are not written as whole numbers.
    below = next((line for _, line in _lines(text, text.index(b"\n", end) + 1)), "")
    return has_index or 2 * below.count(".") > len(cells)


def _header(above: list[str], separator: str, widths: range) -> list[str] | None:
    """The line with a name for each column. Titles may stand above it, and units below."""
    candidates = []
    for line in reversed(above):
        line = line.lstrip("#% ")
        for cells in (_cells(line, each) for each in (separator, *_SEPARATORS)):
            while len(cells) > widths[0] and not cells[-1]:
                cells.pop()
            if len(cells) in widths and 2 * sum(map(bool, cells)) > len(cells):
                candidates.append([cell.lstrip("# ") for cell in cells])
                break
    with_coordinates = [cells for cells in candidates if any(map(_COORDINATE_WORD.match, cells))]
    return next(iter(with_coordinates or candidates), None)
