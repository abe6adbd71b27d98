"""Text tables with a row for each point: Tecplot, TSI, DaVis, OpenPIV, ParaView CSV and their like."""

import re
from dataclasses import replace

import numpy as np

from streampod.core.arrays import Bools
from streampod.core.names import pattern_of
from streampod.core.series import ReadOptions
from streampod.core.wording import option
from streampod.errors import InputError
from streampod.sources.allowance import Allowance
from streampod.sources.contents import UNNAMED, Contents, Opener, Variable, in_memory
from streampod.sources.file_access import first_bytes
from streampod.sources.formats.text.delimited import TextTable, count_columns, read_delimited, require_text
from streampod.sources.formats.text.lattices import Arrangement, Column, arrange, find_lattice
from streampod.sources.formats.text.table_sizes import TableSizes
from streampod.sources.formats.text.tecplot import count_variables, is_tecplot, read_tecplot
from streampod.sources.numerals import load_kernels
from streampod.sources.plaintext import plain_bytes
from streampod.sources.strided import File
from streampod.sources.text_sizes import count_lines, count_words, counted

_SAMPLE_BYTES = 1 << 17
_WITH_UNITS = re.compile(r"(.+?)\s*[\[(](.*)[\])]|(\w) +(\S+/\S+|[cmuµ]?m|px|pix|pixels?|in|s|Pa|K)")
_COORDINATE = re.compile(
    r"(?:(?:position|pos|coordinate|coord)[ _-]?)?([xyz])(?:[ _-]?(?:position|pos|coordinate|coord)|/\w)?"
    r"|(?:points|coordinates|cellcenters)[:_ ]([012xyz])",
    re.IGNORECASE,
)
_TIME = re.compile(r"t|(?i:time)")
_BOOKKEEPING = re.compile(
    r"(point|cell|node|row|block)?[ _]?(id|index|number)|unnamed.*|timestep|s2n|snr|sig2noise|[ijk]|column_\d+",
    re.IGNORECASE,
)
_VELOCITY_PREFIX = re.compile(r"^velocity (?=[uvw]$)", re.IGNORECASE)
_POSITIVE_IF_VALID = ("chc", "isvalid", "is valid", "valid", "vector type", "vtkvalidpointmask")
_OPENPIV_NAMES = {"x", "y", "u", "v", "flags", "mask", "s2n", "sig2noise"}


def opener(options: ReadOptions) -> Opener:
    """An opener that finds the grid in the first table, and lays the others out alike."""
    load_kernels()
    first: Arrangement | None = None

    def open_file(path: str, allowance: Allowance) -> Contents:
        nonlocal first
        file = File(path)
        table = _read_table(file, allowance)
        contents, arrangement = _contents(path, table, first)
        first = first or arrangement
        sizes = TableSizes(file.size, *table.columns.shape)
        return replace(contents, held_bytes=sizes.held_bytes, decode_bytes=sizes.decode_bytes)

    return open_file


def _read_table(file: File, allowance: Allowance) -> TextTable:
    head = plain_bytes(file.bytes_at(0, min(file.size, _SAMPLE_BYTES)))
    if head.startswith(b"#!TDV"):
        raise InputError(f"{file.path} is binary Tecplot, which is not read. Export it as ASCII.")
    in_tecplot = is_tecplot(head)
    if not in_tecplot:
        require_text(file.path, head)

    def reserve(columns: int, rows: int) -> None:
        known = TableSizes(file.size, columns, rows)  # more rows may follow

        def later() -> int:
            return max(known.job_bytes, _expected_sizes(file, head, in_tecplot).job_bytes)

        allowance.require(file.path, known.decode_bytes, later)

    reserve(0, 0)
    text = plain_bytes(first_bytes(file.path, -1))
    text = text if text.endswith(b"\n") else text + b"\n"
    return read_tecplot(file.path, text, reserve) if in_tecplot else read_delimited(file.path, text, reserve)


def _expected_sizes(file: File, head: bytes, in_tecplot: bool) -> TableSizes:
    """Those of a table that is too large to be read."""
    if in_tecplot:
        columns = max(1, count_variables(head))
        return TableSizes(file.size, columns + 1, counted(file.path, count_words) // columns)  # with one for the time
    rows = counted(file.path, count_lines) + 1
    if file.size // rows > _SAMPLE_BYTES // 8:
        return TableSizes(file.size, counted(file.path, count_words) // max(1, rows - 1), rows)
    start = max(0, file.size - _SAMPLE_BYTES) // 4 * 4  # at a whole character of any encoding
    tail = plain_bytes(file.bytes_at(start, file.size - start)) + b"\n"
    return TableSizes(file.size, count_columns(file.path, tail), rows)


def _contents(path: str, table: TextTable, first: Arrangement | None) -> tuple[Contents, Arrangement | None]:
    notices: list[str] = []
    is_davis = table.preamble.lstrip().lower().startswith("#davis")
    headings = _davis_headings(table) if is_davis and not table.names else table.names
    if headings and _heads_a_matrix(headings):
        kept = [place for place, heading in enumerate(headings) if heading and place not in table.labels]
        table, headings = replace(table, columns=table.columns[kept], labels=[]), None
    if headings is None and (headings := _implied_headings(table)):
        notices.append(f"The tables have no header. Their columns are taken as {', '.join(headings)}.")
    if headings is None:
        values = np.delete(table.columns, table.labels, axis=0).T
        values = values[:, 0] if values.shape[1] == 1 else values
        if values.ndim == 2 and 3 * values.shape[1] < min(len(values), 30):
            notices.append("All columns are taken as values. If some are coordinates, add a header such as x y u v.")
        return Contents(path=path, variables={UNNAMED: in_memory(values)}, unnamed=True, notices=notices), None
    if table.labels:
        notices.append(f"Columns of text are passed over: {', '.join(headings[place] for place in table.labels)}.")
    columns, units = _named_columns(path, headings, table)
    times = columns.pop("time", None)
    positions = {name: columns.pop(name) for name in "xyz" if name in columns}
    if times is not None and not positions and len(np.unique(times)) == len(times) > 1:
        probes = np.stack([values for name, values in columns.items() if not _BOOKKEEPING.fullmatch(name)], axis=1)
        variables = {UNNAMED: in_memory(probes, axes=("time", "point")), "time": in_memory(times, axes=("time",))}
        return Contents(path=path, variables=variables, unnamed=True), None
    for name, values in positions.items():
        if not np.isfinite(values).all():
            row = np.argmin(np.isfinite(values)) + 1
            raise InputError(f"{path}: row {row} of the data has no number for the coordinate {name}. Mend that row.")
    frames = _frames(path, times, positions)
    count = table.columns.shape[1] // frames
    arrangement = arrange({name: values[:count] for name, values in positions.items()}, count, table.shape, first)
    invalid = _invalid_rows(columns, is_davis, notices)

    def variable(name: str, values: Column, auxiliary: bool) -> Variable:
        placed = arrangement.place(values.reshape(frames, count) if frames > 1 else values)
        axes = ("time",) * (frames > 1) + arrangement.axes
        return in_memory(placed, axes=axes, attributes={"units": units[name]}, auxiliary=auxiliary)

    variables = {}
    for name, values in columns.items():
        auxiliary = bool(_BOOKKEEPING.fullmatch(name)) or name.lower() in _POSITIVE_IF_VALID
        if invalid is not None and not auxiliary and name.lower() not in ("flags", "mask"):
            variables[f"raw/{name}"] = variable(name, values, auxiliary=True)
            values = np.where(invalid, np.nan, values)
        variables[name] = variable(name, values, auxiliary)
    if times is not None and frames > 1:
        variables["time"] = in_memory(times[::count], axes=("time",), attributes={"units": units["time"]})
    contents = Contents(
        path=path,
        variables=variables,
        time=np.nan if times is None else times[0],
        notices=notices,
        gridded=True,
        coordinates=arrangement.coordinates,
        coordinate_units={name: units[name] for name in arrangement.coordinates},
    )
    return contents, arrangement


def _heads_a_matrix(headings: list[str]) -> bool:
    """The columns are only numbered, as 0, 1, 2 or as many like p1, p2, and may follow an index with no name."""
    named = headings[not headings[0] :]
    return all(map(str.isdigit, named)) or (len(named) > 9 and len(set(map(pattern_of, named))) == 1)


def _davis_headings(table: TextTable) -> list[str] | None:
    """#DaVis 8.1.2 2D-vector 8 205 324 "position" "mm" "position" "mm" "velocity" "m/s" """
    width = len(table.columns)
    if "vector" not in table.preamble or width not in (4, 6):
        return None
    quoted = re.findall(r'"([^"]*)"', table.preamble)
    length, speed = (quoted[1], quoted[-1]) if len(quoted) > 3 else ("", "")
    return [f"{name} [{length}]" for name in "xyz"[: width // 2]] + [
        f"{name} [{speed}]" for name in "uvw"[: width // 2]
    ]


def _implied_headings(table: TextTable) -> list[str] | None:
    """Leading columns that fill a grid are its coordinates. Without them the table is one array."""
    width = len(table.columns)
    for count in (2, 3):
        lattice = count < width < 10 and find_lattice(dict(zip("xyz", table.columns[:count], strict=False)))
        if lattice and len(lattice.shape) == count:
            # x y z u v w in one plane
            count += count == 2 and width >= 6 and np.ptp(table.columns[2]) == 0
            fields = ["value"] if width == count + 1 else list("uvw"[: min(count, width - count)])
            return [*"xyz"[:count], *fields, *(f"column_{k + 1}" for k in range(count + len(fields), width))]
    return None


def _named_columns(path: str, headings: list[str], table: TextTable) -> tuple[dict[str, Column], dict[str, str]]:
    columns, units = {}, {}
    for place, heading in enumerate(headings):
        if place in table.labels:
            continue
        parts = _WITH_UNITS.fullmatch(heading := " ".join(heading.split()))
        name, unit = (parts[1] or parts[3], parts[2] or parts[4] or "") if parts else (heading, "")
        name = _VELOCITY_PREFIX.sub("", name) or f"column_{place + 1}"
        if coordinate := _COORDINATE.fullmatch(name):
            name = (coordinate[1] or coordinate[2]).lower().translate(str.maketrans("012", "xyz"))
        name = "time" if _TIME.fullmatch(name) else name
        if name in columns:
            raise InputError(f"{path} has two columns for {name}, the second headed {heading!r}. Rename or remove one.")
        columns[name], units[name] = table.columns[place], unit
    return columns, units


def _frames(path: str, times: Column | None, positions: dict[str, Column]) -> int:
    """How many snapshots follow each other in the table."""
    if times is None or np.all(times == times[0]):
        return 1
    count = int(np.argmax(times != times[0]))
    if not count or len(times) % count or np.ptp(times.reshape(-1, count), axis=1).any():
        raise InputError(
            f"{path} has a column of times, but not as many rows for each. Sort it by time, or rename that."
        )
    if any(np.ptp(values.reshape(-1, count), axis=0).any() for values in positions.values()):
        raise InputError(f"{path} lists other points at different times. Sort it by time, then by the coordinates.")
    return len(times) // count


def _invalid_rows(columns: dict[str, Column], is_davis: bool, notices: list[str]) -> Bools | None:
    by_name = {name.lower(): values for name, values in columns.items()}
    rules = {f"{name} is not positive": ~(by_name[name] > 0) for name in _POSITIVE_IF_VALID if name in by_name}
    if {"u", "v"} <= by_name.keys() <= _OPENPIV_NAMES:
        rules |= {f"{name} is not 0": abs(by_name[name]) > 0 for name in ("flags", "mask") if name in by_name}
    if is_davis and not rules:
        rules["all components are 0"] = ~np.any(list(columns.values()), axis=0)
    if not rules:
        return None
    example = option("fields", [f"raw/{next(iter(columns))}"])
    notices.append(f"Rows count as missing where {' or '.join(rules)}. To keep them, use {example} and so on.")
    return np.any(list(rules.values()), axis=0)
