"""Tecplot's text format, which TSI Insight's .vec files also use."""

import math
import re
from collections.abc import Callable

import numpy as np

from streampod.errors import InputError
from streampod.sources.formats.text.delimited import TextTable, fault_at
from streampod.sources.formats.text.table_sizes import Reserve
from streampod.sources.numerals import read_stream
from streampod.sources.plaintext import decoded

_VARIABLES = re.compile(rb"\bVARIABLES\s*=", re.IGNORECASE)
_DATA_LINE = re.compile(rb"^[ \t]*(?:[+-]?(?:\.?\d|nan))", re.IGNORECASE | re.MULTILINE)
_ZONE_LINE = re.compile(rb"\n[ \t]*ZONE\b", re.IGNORECASE)
_QUOTED = re.compile(r'"[^"\n]*"')
_KEYWORD = re.compile(r"\b(ZONE|DATASETAUXDATA|VARAUXDATA|TITLE|FILETYPE|TEXT|GEOMETRY)\b", re.IGNORECASE)
_SETTING = re.compile(r"\b(\w+)\s*=\s*([^\s,;]+)")
_UNSUPPORTED = re.compile(r"CELLCENTERED|VARSHARELIST|PASSIVEVARLIST|\bD\s*=", re.IGNORECASE)


def is_tecplot(text: bytes) -> bool:
    """Whether VARIABLES and a ZONE stand above the first numbers."""
    data = _DATA_LINE.search(text, 0, 1 << 16)
    head = text[: data.start() if data else 1 << 16]
    return bool(_VARIABLES.search(head) and re.search(rb"\bZONE\b", head, re.IGNORECASE))


def count_variables(head: bytes) -> int:
    """The width of a table, from the first lines of a file that `is_tecplot`."""
    data = _DATA_LINE.search(head)
    return len(_variable_names(decoded(head[: data.start() if data else None])))


def read_tecplot(path: str, text: bytes, reserve: Reserve) -> TextTable:
    """The table in a Tecplot file. Several zones become runs of rows, told apart by a column of their times."""
    names: list[str] = []
    zones: list[np.ndarray] = []
    times, shapes, position, rows = [], set(), 0, 0

    def reserve_zone(count: int) -> None:
        reserve(len(names) + 1, rows + count // max(1, len(names)))

    while data := _DATA_LINE.search(text, position):
        head = re.sub(r"(?m)^\s*#.*", "", decoded(text[position : data.start()]))
        names = names or _variable_names(head)
        unquoted = _QUOTED.sub('""', head)
        if refused := _UNSUPPORTED.search(unquoted):
            raise InputError(
                f"{path} uses {refused[0]}, which is not read. Export every variable at the nodes of each zone."
            )
        settings = {key.upper(): value.upper() for key, value in _SETTING.findall(unquoted)}
        columns, shape, position = _zone(path, text, data.start(), len(names), settings, reserve_zone)
        zones.append(columns)
        rows += columns.shape[1]
        shapes.add(shape)
        times.append(float(settings.get("SOLUTIONTIME", "nan")))
        following = _ZONE_LINE.search(text, position)
        is_mesh = "N" in settings or "NODES" in settings  # its cells follow
        if not is_mesh and (
            extra := _DATA_LINE.search(text, position + 1, following.start() if following else len(text))
        ):
            raise fault_at(path, text, extra.start(), "the zone has more values than its header says. Mend I, J and K.")
        position = following.start() if following else len(text)
    if not zones:
        raise InputError(f"{path} is truncated: it has a header but no values. Write it again, or leave it out.")
    if len(zones) > 1 and (len(shapes) > 1 or np.isnan(times).any() or len(set(times)) < len(times)):
        raise InputError(
            f"{path} has {len(zones)} zones that are not one grid at different SOLUTIONTIMEs. Export one zone a file."
        )
    zone_rows, columns = zones[0].shape[1], zones[0] if len(zones) == 1 else np.concatenate(zones, axis=1)
    zones.clear()  # or there would be three copies
    if not np.isnan(times[0]) and "time" not in map(str.lower, names):
        names, columns = [*names, "time"], np.vstack([columns, np.repeat(times, zone_rows)])
    return TextTable(names=names, columns=columns, shape=shapes.pop())


def _variable_names(head: str) -> list[str]:
    masked = _QUOTED.sub(lambda quoted: "_" * len(quoted[0]), head)
    start = re.split(r"(?i)(\bVARIABLES\s*=)", masked, maxsplit=1)
    first = len(start[0]) + len(start[1])
    keyword = _KEYWORD.search(masked, first)
    listed = head[first : keyword.start() if keyword else None]
    return [quoted or bare for quoted, bare in re.findall(r"""["']([^"']*)["']|([^\s,;]+)""", listed)]


def _zone(
    path: str, text: bytes, start: int, width: int, settings: dict[str, str], reserve: Callable[[int], None]
) -> tuple[np.ndarray, tuple[int, ...] | None, int]:
    """The columns, the declared shape, and the position after the values. `reserve` is told their count first."""
    sizes = [int(settings[key]) for key in ("K", "J", "I", "N", "NODES") if key in settings]
    shape = (tuple(size for size in sizes if size > 1) or (1,)) if sizes else None
    declared = width * (math.prod(shape) if shape else text.count(b"\n", start))
    first_line = text[start : text.index(b"\n", start)]
    decimal = "," if len(first_line.split()) == width and re.search(rb"\d,\d", first_line) else "."
    values, count, end = read_stream(text, start, ord(decimal), declared, reserve)
    if count % width or (count < declared and (shape or text[end:].strip())):
        cause = "the file is truncated" if end >= len(text) else "a number is expected"
        advice = f"{cause}, after {count} of the zone's {declared} values. Mend it, or leave it out."
        raise fault_at(path, text, end, advice)
    in_blocks = "BLOCK" in settings.get("F", "") + settings.get("DATAPACKING", "")
    return values[:count].reshape(width, -1) if in_blocks else values[:count].reshape(-1, width).T, shape, end
