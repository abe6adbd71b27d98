"""VTK's XML formats with raw appended arrays, and ParaView's collections of them."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from streampod.errors import InputError
from streampod.export.formats.vtk_arrays import array_name, channels_of, fill_cells, fill_channels, fill_points
from streampod.export.job import WriteJob
from streampod.export.labelled import UNPRINTABLE, Names
from streampod.export.markup import PROLOGUE, as_text, spaced
from streampod.export.mesh import GridType, Mesh
from streampod.export.raw import RawArray

_SUFFIXES = (".vti", ".vtr", ".vts", ".vtu")  # by `GridType`
_TYPES = ("ImageData", "RectilinearGrid", "StructuredGrid", "UnstructuredGrid")
_NUMBER_TYPES = {"<f8": "Float64", "<i8": "Int64", "u1": "UInt8"}


class _Appendix:
    """The arrays behind the XML, in the order in which they were declared."""

    def __init__(self) -> None:
        self._arrays: list[tuple[tuple[int, ...], str, int]] = []
        self._offset = 0

    def declare(self, name: str, shape: tuple[int, ...], dtype: str = "<f8") -> str:
        """An array of several axes has its components along the last."""
        size = np.dtype(dtype).itemsize * math.prod(shape)
        element = (
            f'<DataArray type="{_NUMBER_TYPES[dtype]}" Name="{as_text(name)}" format="appended" '
            f'NumberOfComponents="{shape[-1] if len(shape) > 1 else 1}" offset="{self._offset}"/>\n'
        )
        self._arrays.append((shape, dtype, size))
        self._offset += 8 + size
        return element

    def reserve(self, file: BinaryIO) -> list[RawArray]:
        file.write(b'<AppendedData encoding="raw">\n_')
        arrays = []
        for shape, dtype, size in self._arrays:
            file.write(size.to_bytes(8, "little"))
            arrays.append(RawArray.reserve(file, shape, dtype))
        file.write(b"\n</AppendedData>\n</VTKFile>\n")
        return arrays


def write_xml(job: WriteJob) -> None:
    mesh, kind = Mesh(job.layout), GridType(_SUFFIXES.index(job.target.suffix.lower()))
    if kind < mesh.kind:
        raise InputError(
            f"{job.target}: the grid is {mesh.kind.name.lower()}, which {_SUFFIXES[kind]} cannot hold. "
            f"Use {_SUFFIXES[mesh.kind]}, or .pvd, which chooses by itself."
        )
    _write_file(job, job.targets.claim(job.target), mesh, kind, range(job.count), step=False)


def write_collection(job: WriteJob) -> None:
    """A time step for each entry, in a folder beside the target."""
    mesh, folder = Mesh(job.layout), job.target.with_name(f"{job.target.stem}_steps")
    path, temporary = job.targets.claim(job.target), job.targets.claim(folder, folder=True)
    with path.open("w", encoding="utf-8") as file:
        file.write(f'{PROLOGUE}<VTKFile type="Collection" version="1.0">\n<Collection>\n')
        for place, time in enumerate(job.spec.step_values().tolist()):
            name = f"{job.spec.entry_name(place)}{_SUFFIXES[mesh.kind]}"
            _write_file(job, temporary / name, mesh, mesh.kind, [place], step=True)
            file.write(f'<DataSet timestep="{time}" file="{as_text(folder.name)}/{name}"/>\n')
        file.write("</Collection>\n</VTKFile>\n")


def _write_file(job: WriteJob, path: Path, mesh: Mesh, kind: GridType, places: Sequence[int], step: bool) -> None:
    appendix, channels = _Appendix(), channels_of(job, Names(illegal=UNPRINTABLE))
    arrays = "".join(
        appendix.declare(own.name if step else array_name(job, place, own), (*mesh.shape, len(own.fields)))
        for place in places
        for own in channels
    )
    whole, piece, geometry = _geometry(mesh, kind, appendix)
    with path.open("wb") as file:
        file.write(
            f'{PROLOGUE}<VTKFile type="{_TYPES[kind]}" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
            f"<{_TYPES[kind]}{whole}>\n<Piece {piece}>\n<PointData>\n{arrays}</PointData>\n{geometry}</Piece>\n"
            f"</{_TYPES[kind]}>\n".encode()
        )
        slots = appendix.reserve(file)
        rest = slots[len(places) * len(channels) :]
        if kind == GridType.STRETCHED:
            for slot, line in zip(rest, mesh.lines, strict=True):
                slot[()] = line
        elif kind > GridType.STRETCHED:
            fill_points(mesh, rest[0].__setitem__)
        if kind == GridType.UNSTRUCTURED:
            fill_cells(mesh, *rest[1:], leading_zero=False)

        def assign(place: int, channel: int, box: Any, values: np.ndarray) -> None:
            slots[(place - places[0]) * len(channels) + channel][box] = values

        fill_channels(job, mesh, channels, assign, places)


def _geometry(mesh: Mesh, kind: GridType, appendix: _Appendix) -> tuple[str, str, str]:
    """The attributes of the data set and of its piece, and the piece's elements."""
    extent = spaced(bound for length in mesh.shape[::-1] for bound in (0, length - 1))
    whole, piece = f' WholeExtent="{extent}"', f'Extent="{extent}"'
    if kind == GridType.UNIFORM:
        return f'{whole} Origin="{spaced(mesh.origin)}" Spacing="{spaced(mesh.spacing)}"', piece, ""
    if kind == GridType.STRETCHED:
        names = (name or letter for name, letter in zip(mesh.names, "xyz", strict=True))
        lines = "".join(appendix.declare(name, line.shape) for name, line in zip(names, mesh.lines, strict=True))
        return whole, piece, f"<Coordinates>\n{lines}</Coordinates>\n"
    points = f"<Points>\n{appendix.declare('Points', (*mesh.shape, 3))}</Points>\n"
    if kind == GridType.CURVILINEAR:
        return whole, piece, points
    count, corners = mesh.cell_sizes
    lists = (("connectivity", (corners,), "<i8"), ("offsets", (count,), "<i8"), ("types", (count,), "u1"))
    cells = "".join(appendix.declare(*entry) for entry in lists)
    return "", f'NumberOfPoints="{mesh.points}" NumberOfCells="{count}"', f"{points}<Cells>\n{cells}</Cells>\n"
