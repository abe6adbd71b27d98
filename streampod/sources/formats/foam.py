"""OpenFOAM's fields, as text or binary, plain or gzipped: the values in the cells, as a list of points."""

import os
import re
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from streampod.core.names import another_field
from streampod.core.series import Coordinate, ReadOptions
from streampod.core.wording import option
from streampod.errors import InputError
from streampod.sources.allowance import Allowance
from streampod.sources.contents import COMPONENT, Contents, Opener, damaged, in_memory, vector_components
from streampod.sources.file_access import require_content
from streampod.sources.formats.foam_cases import foam_file, foam_times
from streampod.sources.formats.foam_sizes import FoamRoom, with_room_to_spare
from streampod.sources.numerals import load_kernels, read_stream, split_counted

_WIDTHS = {b"Scalar": 1, b"SphericalTensor": 1, b"Vector": 3, b"SymmTensor": 6, b"Tensor": 9}
_MESH_FILES = ("points", "faces", "owner", "neighbour")
_HEADER = re.compile(rb"FoamFile\s*\{(.*?)\}", re.DOTALL)
_INTERNAL = re.compile(rb"^\s*internalField\s+(?:uniform\s+([^;]*);|nonuniform\s)", re.MULTILINE)
_LIST = re.compile(rb"(?<![\w.])(\d+)\s*([({])")


class _FoamFile:
    """Its lists are read in turn."""

    def __init__(self, path: str, room: FoamRoom) -> None:
        self.path, self._room = path, room
        self.text = room.load(path)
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
            stored = np.frombuffer(self.text, dtype, count * width, self._position)
            self._room.add_numbers(len(stored))
            values = stored.astype(np.float64)
            self._position += size * len(values)
        elif repeated:
            entry = self._literal(self.text[self._position : self.text.index(b"}", self._position)])
            self._room.add_numbers(count * len(entry))
            values = np.tile(entry, count)
        else:
            values = self._numbers(count * width)
            if len(values) < count * width:
                raise damaged(self.path, f"a list ends after {len(values)} of its {count * width} numbers")
        if not repeated and not self.text[self._position : self._position + 64].lstrip().startswith(b")"):
            raise damaged(self.path, "a list does not end where its length says")
        return values.reshape(count, width)

    def _numbers(self, most: int) -> NDArray[np.float64]:
        values, _, self._position = read_stream(self.text, self._position, ord("."), most, self._room.add_numbers)
        return values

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
        sizes, points = split_counted(self._numbers(len(self.text)), count)  # all that there are
        return np.append(0, np.cumsum(sizes)), points


def opener(options: ReadOptions) -> Opener:
    """An opener for a case's field files. It reads the mesh once."""
    load_kernels()
    centres: dict[str, dict[str, Coordinate]] = {}  # by case, of which a series has one

    def open_file(path: str, allowance: Allowance) -> Contents:
        name, case = os.path.basename(path).removesuffix(".gz"), os.path.dirname(os.path.dirname(path))
        require_content(path)
        room = FoamRoom(allowance, path, [path])
        if case not in centres:
            centres[case] = _centres(case, allowance)
        coordinates, values = centres[case], _FoamFile(path, room).field()
        count = len(coordinates["x"].values) if coordinates else None
        if values.ndim == 1:
            cells = count or _cell_count(case, name, allowance)
            room.add_numbers(cells * len(values))
            values = np.tile(values, (cells, 1))
        variable = in_memory(values, axes=("point", COMPONENT), components=vector_components(name, values.shape[1]))
        contents = Contents(
            path=path,
            variables={name: variable},
            gridded=True,
            held_bytes=values.nbytes,
            decode_bytes=with_room_to_spare(room.decode_bytes),
        )
        return replace(contents, coordinates=coordinates) if count == len(values) else contents

    return open_file


def _cell_count(case: str, name: str, allowance: Allowance) -> int:
    """With no mesh at hand, from the last time."""
    path = foam_file(foam_times(case)[-1][1], name)
    values = np.empty(0)
    if path:
        values = _FoamFile(path, FoamRoom(allowance, path, [path])).field()
    if values.ndim == 1:
        raise InputError(
            f"{case} has no constant/polyMesh, and {name} is uniform, so its size is unknown. Add the mesh."
        )
    return len(values)


def _centres(case: str, allowance: Allowance) -> dict[str, Coordinate]:
    """From the field C, if it was written; else each cell's mean face centre, which is exact for even cells."""
    folders = [os.path.join(case, "constant"), *(folder for _, folder in foam_times(case))]
    written = next(filter(None, (foam_file(folder, "C") for folder in folders)), None)
    mesh_folder = os.path.join(case, "constant", "polyMesh")
    mesh = list(filter(None, (foam_file(mesh_folder, name) for name in _MESH_FILES)))
    subject, centres = f"the mesh of {case}", np.empty(0)
    if written:
        centres = _FoamFile(written, FoamRoom(allowance, subject, [written], is_mesh=True)).field()
    if centres.shape[1:] != (3,) and len(mesh) == len(_MESH_FILES):  # C may also be a concentration
        room = FoamRoom(allowance, subject, mesh, is_mesh=True)
        centres = _mean_face_centres(*(_FoamFile(path, room) for path in mesh))
    allowance.require(subject, centres.nbytes, once=True)  # only these stay
    if centres.shape[1:] != (3,):
        return {}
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
