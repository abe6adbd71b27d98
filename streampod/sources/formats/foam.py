"""OpenFOAM's fields, as text or binary, plain or gzipped: the values in the cells, as a list of points."""

import gzip
import os
import re
from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from streampod.core.names import another_field
from streampod.core.series import Coordinate, ReadOptions
from streampod.core.wording import option
from streampod.errors import InputError
from streampod.sources.contents import COMPONENT, Contents, Opener, damaged, in_memory, vector_components
from streampod.sources.file_access import first_bytes
from streampod.sources.formats.foam_cases import foam_file, foam_times
from streampod.sources.numerals import load_kernels, parse_stream, split_counted

_WIDTHS = {b"Scalar": 1, b"SphericalTensor": 1, b"Vector": 3, b"SymmTensor": 6, b"Tensor": 9}
_HEADER = re.compile(rb"FoamFile\s*\{(.*?)\}", re.DOTALL)
_INTERNAL = re.compile(rb"^\s*internalField\s+(?:uniform\s+([^;]*);|nonuniform\s)", re.MULTILINE)
_LIST = re.compile(rb"(?<![\w.])(\d+)\s*([({])")


class _FoamFile:
    """Its lists are read in turn."""

    def __init__(self, path: str) -> None:
        self.path = path
        content = first_bytes(path, -1)
        self.text = (gzip.decompress(content) if path.endswith(".gz") else content) + b"\n"
        header = _HEADER.search(self.text)
        if not header:
            raise damaged(path, "it has no FoamFile header")
        self.header, self._position = header[1], header.end()
        self.is_binary = bool(re.search(rb"format\s+binary", self.header))

    def next_list(self, width: int = 1, number_type: str = "scalar") -> NDArray[np.float64]:
        """The next list, as (entries, width). `number_type` is scalar or label."""
        count, repeated = self._open_list()
        if self.is_binary and not repeated:
            bits = re.search(rf"{number_type}=(\d+)".encode(), self.header)
            size = int(bits[1]) // 8 if bits else {"scalar": 8, "label": 4}[number_type]
            dtype = f"{'>' if b'MSB' in self.header else '<'}{'f' if number_type == 'scalar' else 'i'}{size}"
            values = np.frombuffer(self.text, dtype, count * width, self._position).astype(np.float64)
            self._position += size * len(values)
        elif repeated:
            values = np.tile(self._literal(self.text[self._position : self.text.index(b"}", self._position)]), count)
        else:
            values = np.empty(count * width)
            found, self._position = parse_stream(np.frombuffer(self.text, np.uint8), self._position, ord("."), values)
            if found < len(values):
                raise damaged(self.path, f"a list ends after {found} of its {len(values)} numbers")
        if not repeated and not self.text[self._position : self._position + 64].lstrip().startswith(b")"):
            raise damaged(self.path, "a list does not end where its length says")
        return values.reshape(count, width)

    def _open_list(self) -> tuple[int, bool]:
        start = _LIST.search(self.text, self._position)
        if not start:
            raise damaged(self.path, "its list of values is missing")
        self._position = start.end()
        return int(start[1]), start[2] == b"{"

    @staticmethod
    def _literal(text: bytes) -> NDArray[np.float64]:
        return np.array(text.strip(b"() \t\r\n").split(), np.float64)

    def field(self) -> NDArray[np.float64]:
        """(cells, components), or just (components,) if it is uniform."""
        field_class = re.search(rb"class\s+vol(\w+)Field", self.header)
        internal = _INTERNAL.search(self.text, self._position)
        if not field_class or field_class[1] not in _WIDTHS:
            raise InputError(
                f"{self.path} is no field of cell values (volScalarField and the like). Choose {another_field()}.",
                remedies=["fields"],
            )
        if not internal or b"$" in (internal[1] or b""):
            raise InputError(
                f"{self.path} has no internalField of plain numbers. If it is the initial condition, leave it out "
                f"with {option('select', 'time=1:')} and else write it again.",
                remedies=["select"],
            )
        self._position = internal.end()
        return self.next_list(_WIDTHS[field_class[1]]) if internal[1] is None else self._literal(internal[1])

    def faces(self) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """Where each face's points begin and end in the list of all, and that list."""
        if b"faceCompactList" in self.header:
            offsets, points = (self.next_list(number_type="label").ravel().astype(np.intp) for _ in range(2))
            return offsets, points
        count, _ = self._open_list()
        text = np.frombuffer(self.text, np.uint8)
        numbers = np.empty(np.count_nonzero(text <= ord(" ")) + count)
        numbers = numbers[: parse_stream(text, self._position, ord("."), numbers)[0]]
        sizes, points = split_counted(numbers, count)
        return np.append(0, np.cumsum(sizes)), points


def opener(options: ReadOptions) -> Opener:
    """An opener for a case's field files. It reads the mesh once."""
    load_kernels()
    case_centres = lru_cache(maxsize=1)(_centres)

    def open_file(path: str) -> Contents:
        name, case = os.path.basename(path).removesuffix(".gz"), os.path.dirname(os.path.dirname(path))
        coordinates, file = case_centres(case), _FoamFile(path)
        values = file.field()
        count = len(coordinates["x"].values) if coordinates else None
        if values.ndim == 1:
            values = np.tile(values, (count or _cell_count(case, name), 1))
        variable = in_memory(values, axes=("point", COMPONENT), components=vector_components(name, values.shape[1]))
        # The first time is often uniform, so its size tells nothing: allow 24 characters a number, twice.
        contents = Contents(
            path=path,
            variables={name: variable},
            gridded=True,
            held_bytes=values.nbytes,
            decode_bytes=8 * values.nbytes,
        )
        return replace(contents, coordinates=coordinates) if count == len(values) else contents

    return open_file


def _cell_count(case: str, name: str) -> int:
    """With no mesh at hand, from the last time."""
    path = foam_file(foam_times(case)[-1][1], name)
    values = _FoamFile(path).field() if path else np.empty(0)
    if values.ndim == 1:
        raise InputError(
            f"{case} has no constant/polyMesh, and {name} is uniform, so its size is unknown. Add the mesh."
        )
    return len(values)


def _centres(case: str) -> dict[str, Coordinate]:
    """From the field C, if it was written; else each cell's mean face centre, which is exact for even cells."""
    folders = [os.path.join(case, "constant"), *(folder for _, folder in foam_times(case))]
    written = next(filter(None, (foam_file(folder, "C") for folder in folders)), None)
    mesh = [
        foam_file(os.path.join(case, "constant", "polyMesh"), name)
        for name in ("points", "faces", "owner", "neighbour")
    ]
    centres = _FoamFile(written).field() if written else np.empty(0)
    if centres.shape[1:] != (3,):  # C may also be a concentration
        if not all(mesh):
            return {}
        centres = _mean_face_centres(*(_FoamFile(path) for path in mesh if path))
    return {name: Coordinate(("point",), centres[:, axis].copy()) for axis, name in enumerate("xyz")}


def _mean_face_centres(points: _FoamFile, faces: _FoamFile, *sides: _FoamFile) -> NDArray[np.float64]:
    offsets, corners = faces.faces()
    owners, neighbours = (side.next_list(number_type="label").ravel().astype(np.intp) for side in sides)
    cells = np.append(owners, neighbours)
    columns = []
    for values in points.next_list(3).T:
        middles = np.add.reduceat(values[corners], offsets[:-1]) / np.diff(offsets)
        columns.append(np.bincount(cells, np.append(middles, middles[: len(neighbours)])) / np.bincount(cells))
    return np.stack(columns, axis=1)
