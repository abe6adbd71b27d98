"""VTK's legacy binary format, which takes any grid under one suffix."""

from typing import BinaryIO
from urllib.parse import quote

from streampod.export.delivery import Delivery
from streampod.export.labelled import UNPRINTABLE, Names
from streampod.export.markup import spaced
from streampod.export.mesh import Kind, Mesh
from streampod.export.product import SIGNATURE
from streampod.export.raw import RawArray
from streampod.export.vtk_arrays import array_name, channels_of, fill_cells, fill_channels, fill_points

_TYPES = ("STRUCTURED_POINTS", "RECTILINEAR_GRID", "STRUCTURED_GRID", "UNSTRUCTURED_GRID")  # by `Kind`


def write_legacy(delivery: Delivery) -> None:
    mesh, channels = Mesh(delivery.layout), channels_of(delivery, Names(illegal=UNPRINTABLE))
    with delivery.targets.claim(delivery.target).open("wb") as file:
        version = "5.1" if mesh.kind == Kind.UNSTRUCTURED else "3.0"
        file.write(f"# vtk DataFile Version {version}\n{SIGNATURE}\nBINARY\nDATASET {_TYPES[mesh.kind]}\n".encode())
        _write_geometry(file, mesh)
        file.write(f"POINT_DATA {mesh.points}\nFIELD FieldData {delivery.count * len(channels)}\n".encode())
        slots = [
            [
                _array(
                    file,
                    f"{quote(array_name(delivery, place, own), safe='')} {len(own.fields)} {mesh.points} double",
                    (*mesh.shape, len(own.fields)),
                )
                for own in channels
            ]
            for place in range(delivery.count)
        ]
        fill_channels(
            delivery, mesh, channels, lambda place, own, box, values: slots[place][own].__setitem__(box, values)
        )


def _array(file: BinaryIO, heading: str, shape: tuple[int, ...], dtype: str = ">f8") -> RawArray:
    file.write(f"{heading}\n".encode())
    array = RawArray.reserve(file, shape, dtype)
    file.write(b"\n")
    return array


def _write_geometry(file: BinaryIO, mesh: Mesh) -> None:
    if mesh.kind != Kind.UNSTRUCTURED:
        file.write(f"DIMENSIONS {spaced(mesh.shape[::-1])}\n".encode())
    if mesh.kind == Kind.UNIFORM:
        file.write(f"ORIGIN {spaced(mesh.origin)}\nSPACING {spaced(mesh.spacing)}\n".encode())
    elif mesh.kind == Kind.STRETCHED:
        for letter, line in zip("XYZ", mesh.lines, strict=True):
            _array(file, f"{letter}_COORDINATES {len(line)} double", line.shape)[()] = line
    else:
        fill_points(mesh, _array(file, f"POINTS {mesh.points} double", (*mesh.shape, 3)).__setitem__)
    if mesh.kind == Kind.UNSTRUCTURED:
        count, corners = mesh.cell_sizes
        offsets = _array(file, f"CELLS {count + 1} {corners}\nOFFSETS vtktypeint64", (count + 1,), ">i8")
        connectivity = _array(file, "CONNECTIVITY vtktypeint64", (corners,), ">i8")
        fill_cells(mesh, connectivity, offsets, _array(file, f"CELL_TYPES {count}", (count,), ">i4"))
