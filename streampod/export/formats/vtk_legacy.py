"""VTK's legacy binary format, which takes any grid under one suffix."""

from typing import BinaryIO
from urllib.parse import quote

from streampod.export.formats.vtk_arrays import array_name, channels_of, fill_cells, fill_channels, fill_points
from streampod.export.job import WriteJob
from streampod.export.labelled import UNPRINTABLE, Names
from streampod.export.markup import spaced
from streampod.export.mesh import GridType, Mesh
from streampod.export.raw import RawArray
from streampod.export.spec import SIGNATURE

_TYPES = ("STRUCTURED_POINTS", "RECTILINEAR_GRID", "STRUCTURED_GRID", "UNSTRUCTURED_GRID")  # by `GridType`


def write_legacy(job: WriteJob) -> None:
    mesh, channels = Mesh(job.layout), channels_of(job, Names(illegal=UNPRINTABLE))
    with job.targets.claim(job.target).open("wb") as file:
        version = "5.1" if mesh.kind == GridType.UNSTRUCTURED else "3.0"
        file.write(f"# vtk DataFile Version {version}\n{SIGNATURE}\nBINARY\nDATASET {_TYPES[mesh.kind]}\n".encode())
        _write_geometry(file, mesh)
        file.write(f"POINT_DATA {mesh.points}\nFIELD FieldData {job.count * len(channels)}\n".encode())
        slots = [
            [
                _array(
                    file,
                    f"{quote(array_name(job, place, own), safe='')} {len(own.fields)} {mesh.points} double",
                    (*mesh.shape, len(own.fields)),
                )
                for own in channels
            ]
            for place in range(job.count)
        ]
        fill_channels(job, mesh, channels, lambda place, own, box, values: slots[place][own].__setitem__(box, values))


def _array(file: BinaryIO, heading: str, shape: tuple[int, ...], dtype: str = ">f8") -> RawArray:
    file.write(f"{heading}\n".encode())
    array = RawArray.reserve(file, shape, dtype)
    file.write(b"\n")
    return array


def _write_geometry(file: BinaryIO, mesh: Mesh) -> None:
    if mesh.kind != GridType.UNSTRUCTURED:
        file.write(f"DIMENSIONS {spaced(mesh.shape[::-1])}\n".encode())
    if mesh.kind == GridType.UNIFORM:
        file.write(f"ORIGIN {spaced(mesh.origin)}\nSPACING {spaced(mesh.spacing)}\n".encode())
    elif mesh.kind == GridType.STRETCHED:
        for letter, line in zip("XYZ", mesh.lines, strict=True):
            _array(file, f"{letter}_COORDINATES {len(line)} double", line.shape)[()] = line
    else:
        fill_points(mesh, _array(file, f"POINTS {mesh.points} double", (*mesh.shape, 3)).__setitem__)
    if mesh.kind == GridType.UNSTRUCTURED:
        count, corners = mesh.cell_sizes
        offsets = _array(file, f"CELLS {count + 1} {corners}\nOFFSETS vtktypeint64", (count + 1,), ">i8")
        connectivity = _array(file, "CONNECTIVITY vtktypeint64", (corners,), ">i8")
        fill_cells(mesh, connectivity, offsets, _array(file, f"CELL_TYPES {count}", (count,), ">i4"))
