"""Legacy .vtk files. They are parsed here, because the VTK library crashes on some that are truncated."""

import re
from typing import Any
from urllib.parse import unquote

import numpy as np
from numpy.typing import NDArray

from streampod.errors import InputError
from streampod.sources.contents import damaged
from streampod.sources.file_access import first_bytes
from streampod.sources.formats.vtk.data_set import Arrays, VtkDataSet
from streampod.sources.numerals import load_kernels, parse_stream, split_counted
from streampod.sources.plaintext import decoded, plain_bytes

_TYPES = {
    name: np.dtype(code)
    for code, names in {
        "f4": "float vtktypefloat32",
        "f8": "double vtktypefloat64",
        "i1": "char signed_char vtktypeint8",
        "u1": "unsigned_char vtktypeuint8",
        "i2": "short vtktypeint16",
        "u2": "unsigned_short vtktypeuint16",
        "i4": "int vtkidtype vtktypeint32",
        "u4": "unsigned_int vtktypeuint32",
        "i8": "long vtktypeint64",
        "u8": "unsigned_long vtktypeuint64",
    }.items()
    for name in names.split()
}
_WIDTHS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6, "GLOBAL_IDS": 1, "PEDIGREE_IDS": 1}
_CELL_LISTS = ("VERTICES", "LINES", "POLYGONS", "TRIANGLE_STRIPS", "CELLS")  # in the order that cells are numbered
_ENCODING = re.compile(rb"^[ \t]*(ASCII|BINARY)\s*\n", re.IGNORECASE | re.MULTILINE)
_LINE = re.compile(rb"\s*([^\n]*)\n?")
_METADATA = re.compile(rb"\s*METADATA\b.*?(\n[ \t\r]*\n|\Z)", re.DOTALL)


class _Scanner:
    def __init__(self, path: str) -> None:
        self.path, self._content = path, first_bytes(path, -1)
        if not self._content.startswith(b"# vtk") or b"\n" not in self._content[:4096]:
            self._content = plain_bytes(self._content)
        encoding = _ENCODING.search(self._content, 0, 4096)
        if not encoding or not self._content.lower().startswith(b"# vtk"):
            raise damaged(path, "it does not begin like a VTK data set")
        self.is_binary, self._position = encoding[1].upper() == b"BINARY", encoding.end()
        if not self._content.endswith(b"\n") and not self.is_binary:
            self._content += b"\n"

    def line(self) -> list[str]:
        """The words of the next line that has any."""
        if metadata := _METADATA.match(self._content, self._position):
            self._position = metadata.end()
        match = _LINE.match(self._content, self._position)
        assert match
        self._position = match.end()
        return decoded(match[1]).split()

    def line_if(self, keyword: str) -> list[str]:
        position, words = self._position, self.line()
        if words and words[0].upper() == keyword:
            return words
        self._position = position
        return []

    def skip_strings(self, count: int) -> None:
        """Each is a line or, in a binary file, follows its length, whose top two bits give that length's width."""
        for _ in range(count):
            if self.is_binary:
                width = 8 >> (self._content[self._position] >> 6)
                length = int.from_bytes(self._content[self._position : self._position + width])
                self._position += width + length % (1 << (8 * width - 2))
            else:
                self._position = self._content.index(b"\n", self._position) + 1

    def array(self, count: int, width: int, type_name: str) -> NDArray[Any]:
        if type_name.lower() not in _TYPES:
            raise InputError(
                f"{self.path} is truncated, or has an array of type {type_name}. Save it as VTK XML instead."
            )
        dtype = _TYPES[type_name.lower()]
        if self.is_binary:
            values = np.frombuffer(self._content, dtype.newbyteorder(">"), count * width, self._position)
            self._position += values.nbytes
        else:
            values = np.empty(count * width)
            found, self._position = parse_stream(
                np.frombuffer(self._content, np.uint8), self._position, ord("."), values
            )
            if found < len(values):
                raise damaged(self.path, f"an array ends after {found} of its {len(values)} numbers")
        return values.astype(dtype, copy=False).reshape(count, width) if width > 1 else values.astype(dtype, copy=False)


def read_legacy(path: str) -> VtkDataSet:
    """The whole data set of a .vtk file, text or binary."""
    load_kernels()
    cursor, mesh = _Scanner(path), VtkDataSet()
    arrays, count = mesh.overall, 0
    placement, cell_lists = {"ORIGIN": np.zeros(3), "SPACING": np.ones(3)}, {}
    while words := cursor.line():
        keyword, *rest = words[0].upper().replace("ASPECT_RATIO", "SPACING"), *words[1:]
        if keyword == "DIMENSIONS":
            mesh.dimensions = tuple(map(int, rest))
        elif keyword in placement:
            placement[keyword] = np.array(rest, np.float64)
        elif keyword.endswith("_COORDINATES") and keyword[0] in "XYZ":
            mesh.lines[keyword[0].lower()] = cursor.array(int(rest[0]), 1, rest[1])
        elif keyword == "POINTS":
            mesh.points = cursor.array(int(rest[0]), 3, rest[1])
        elif keyword in _CELL_LISTS:
            cell_lists[keyword] = _cell_list(cursor, int(rest[0]), int(rest[1]))
        elif keyword == "CELL_TYPES":
            mesh.cells["types"] = cursor.array(int(rest[0]), 1, "int").astype(np.uint8)
        elif keyword in ("POINT_DATA", "CELL_DATA"):
            arrays, count = mesh.at_points if keyword == "POINT_DATA" else mesh.at_cells, int(rest[0])
        elif keyword != "DATASET":
            arrays |= _data_arrays(cursor, keyword, rest, count)
    if mesh.points is None and not mesh.lines:
        axes = zip("xyz", *placement.values(), mesh.dimensions, strict=True)
        mesh.lines = {name: origin + spacing * np.arange(length) for name, origin, spacing, length in axes}
    if lists := [cell_lists[keyword] for keyword in _CELL_LISTS if keyword in cell_lists]:
        sizes, corners = map(np.concatenate, zip(*lists, strict=True))
        mesh.cells |= {"connectivity": corners.astype(np.int64), "offsets": np.append(0, np.cumsum(sizes))}
    return mesh


def _cell_list(cursor: _Scanner, count: int, length: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """The number of each cell's points, and those points."""
    if words := cursor.line_if("OFFSETS"):  # since version 5
        return np.diff(cursor.array(count, 1, words[1])), cursor.array(length, 1, cursor.line()[1])
    return split_counted(cursor.array(length, 1, "int"), count)


def _data_arrays(cursor: _Scanner, keyword: str, words: list[str], count: int) -> Arrays:
    name, colours = unquote(words[0]), "unsigned_char" if cursor.is_binary else "float"
    if keyword == "FIELD":
        arrays = {}
        for entry in (cursor.line() for _ in range(int(words[1]))):
            if entry[3:] == ["string"]:
                cursor.skip_strings(int(entry[1]) * int(entry[2]))
            elif entry != ["NULL_ARRAY"]:
                arrays[unquote(entry[0])] = cursor.array(int(entry[2]), int(entry[1]), entry[3])
        return arrays
    if keyword == "SCALARS":
        cursor.line_if("LOOKUP_TABLE")
        return {name: cursor.array(count, int([*words, "1"][2]), words[1])}
    if keyword in _WIDTHS:
        return {name: cursor.array(count, _WIDTHS[keyword], words[1])}
    if keyword == "TEXTURE_COORDINATES":
        return {name: cursor.array(count, int(words[1]), words[2])}
    if keyword == "COLOR_SCALARS":
        return {name: cursor.array(count, int(words[1]), colours) * (1 if cursor.is_binary else 255)}
    if keyword == "LOOKUP_TABLE":
        cursor.array(int(words[1]), 4, colours)
        return {}
    raise damaged(cursor.path, f"{keyword[:30]!r} stands where a keyword should")
