"""VTK files and OpenFOAM cases."""

import gzip
import os

import numpy as np
import pytest
from source_checks import assert_reads, assert_refused, sample
from vtkmodules import vtkCommonCore, vtkIOLegacy, vtkIOXML
from vtkmodules import vtkCommonDataModel as model
from vtkmodules.util.numpy_support import numpy_to_vtk

X, Y, Z = 1 + 0.5 * np.arange(4), 2.0 * np.arange(3), np.array([0.0, 3.0])
POINTS = np.stack(np.meshgrid(Z, Y, X, indexing="ij")[::-1], axis=-1).reshape(-1, 3)
VELOCITY, PRESSURE = sample((2, 3, 2, 3, 4)), sample((2, 1, 2, 3))


def empty_dataset(kind):
    dataset = getattr(model, f"vtk{kind}")()
    if kind == "UnstructuredGrid":
        dataset.InsertNextCell(model.VTK_TETRA, 4, [0, 1, 4, 12])
        dataset.InsertNextCell(model.VTK_LINE, 2, [2, 3])
    else:
        dataset.SetDimensions(4, 3, 2)
    if kind == "ImageData":
        dataset.SetOrigin(1, 0, 0)
        dataset.SetSpacing(0.5, 2, 3)
    elif kind == "RectilinearGrid":
        for axis, values in zip("XYZ", (X, Y, Z), strict=True):
            getattr(dataset, f"Set{axis}Coordinates")(numpy_to_vtk(values))
    else:
        dataset.SetPoints(vtkCommonCore.vtkPoints())
        dataset.GetPoints().SetData(numpy_to_vtk(POINTS))
    return dataset


def write_vtk(folder, kind, suffix):
    for step in range(2):
        dataset = empty_dataset(kind)
        arrays = [(dataset.GetPointData(), "U", VELOCITY[step].reshape(3, -1).T)]
        arrays += [(dataset.GetCellData(), "p", PRESSURE[step].ravel()[: dataset.GetNumberOfCells()])]
        for data, name, values in arrays:
            array = numpy_to_vtk(values, deep=True)
            array.SetName(name)
            data.AddArray(array)
        writer = vtkIOLegacy.vtkDataSetWriter() if suffix == "vtk" else getattr(vtkIOXML, f"vtkXML{kind}Writer")()
        if suffix == "vtk" and step:
            writer.SetFileTypeToBinary()
            writer.SetFileVersion(42)
        writer.SetFileName(str(folder / f"s_{step}.{suffix}"))
        writer.SetInputData(dataset)
        writer.Write()


@pytest.mark.parametrize("legacy", [False, True])
@pytest.mark.parametrize(
    ("kind", "suffix"),
    [("ImageData", "vti"), ("RectilinearGrid", "vtr"), ("StructuredGrid", "vts"), ("UnstructuredGrid", "vtu")],
)
def test_vtk(tmp_path, kind, suffix, legacy, capfd):
    write_vtk(tmp_path, kind, "vtk" if legacy else suffix)
    structured = kind != "UnstructuredGrid"
    layout = assert_reads(tmp_path, VELOCITY if structured else VELOCITY.reshape(2, 3, -1), fields=("U",)).layout
    assert layout.fields == ("U_x", "U_y", "U_z")
    assert np.array_equal(np.broadcast_to(layout.coordinates["x"].values, layout.shape).ravel(), POINTS[:, 0])
    if structured:
        centres = assert_reads(tmp_path, PRESSURE, fields=("p",)).layout.coordinates["x"].values
        assert np.allclose(centres, X[:-1] + 0.25)
    else:
        assert [layout.cells[name].tolist() for name in ("connectivity", "offsets", "types")] == [
            [0, 1, 4, 12, 2, 3],
            [0, 4, 6],
            [10, 3],
        ]
        centres = assert_reads(tmp_path, PRESSURE[:, 0, 0, :2], fields=("p",)).layout.coordinates
        assert [centres[axis].values[0] for axis in "xyz"] == POINTS[[0, 1, 4, 12]].mean(axis=0).tolist()
    assert_refused(tmp_path, "several fields", "U")
    for path in sorted(tmp_path.iterdir(), reverse=True):
        for size in range(path.stat().st_size * 3 // 4, 0, -23):
            os.truncate(path, size)
            assert_refused(path, path.name, fields=("U",))
    assert not capfd.readouterr().err


def test_legacy_attributes_of_a_surface(tmp_path):
    (tmp_path / "a.vtk").write_text(
        "# vtk DataFile Version 2.0\n\nASCII\nDATASET POLYDATA\nFIELD f 1\nTIME 1 1 double\n2.5\n"
        "POINTS 3 float\n0 0 0 3 0 0 0 6 0\nMETADATA\nINFORMATION 0\n\nPOLYGONS 1 4\n3 0 1 2\n"
        "CELL_DATA 1\nSCALARS area int\nLOOKUP_TABLE default\n9\n"
        "POINT_DATA 3\nSCALARS wall%20heat double 1\nLOOKUP_TABLE t\n1 2 3\nLOOKUP_TABLE t 1\n0 0 0 1\n"
        "VECTORS U float\n1 2 3 4 5 6 7 8 9"
    )
    assert_reads(tmp_path, [[[1, 2, 3], [1, 4, 7], [2, 5, 8], [3, 6, 9]]], [2.5], fields=("wall heat", "U"))
    assert assert_reads(tmp_path, [[9]], [2.5], fields=("area",)).layout.coordinates["y"].values == [2]


def test_a_collection_gives_files_and_times(tmp_path):
    write_vtk(tmp_path, "ImageData", "vti")
    entries = '<DataSet timestep="0.5" file="s_1.vti"/><DataSet timestep="2" part="0" file="s_0.vti"/>'
    (tmp_path / "s.pvd").write_text(f'<VTKFile type="Collection"><Collection>{entries}</Collection></VTKFile>')
    assert_reads(tmp_path, VELOCITY[::-1], [0.5, 2], fields=("U",))
    (tmp_path / "s_0.vti").unlink()
    assert_refused(tmp_path / "s.pvd", "s_0.vti", fields=("U",))


def foam_list(values, binary):
    values = np.asarray(values)
    if binary:
        return b"%d\n(%s)\n" % (len(values), values.astype("<i4" if values.dtype.kind == "i" else "<f8").tobytes())
    rows = (f"({' '.join(map(str, row))})" if np.ndim(row) else str(row) for row in values.tolist())
    return "\n".join([str(len(values)), "(", *rows, ")\n"]).encode()


def write_foam(path, kind, body, binary=False):
    path.parent.mkdir(parents=True, exist_ok=True)
    header = (
        f"/* Version: 11 */\nFoamFile\n{{\n format {'binary' if binary else 'ascii'};\n class {kind};\n}}\n// * * //\n"
    )
    content = header.encode() + body
    path.write_bytes(gzip.compress(content) if path.suffix == ".gz" else content)


def write_two_cubes(folder, binary):
    points = [(x, y, z) for x in (0.0, 1.0, 2.0) for y, z in ((0, 0), (1, 0), (1, 1), (0, 1))]
    walls = [[4 * c + k, 4 * c + (k + 1) % 4, 4 * c + 4 + (k + 1) % 4, 4 * c + 4 + k] for c in (0, 1) for k in range(4)]
    faces = [[4, 5, 6, 7], [0, 1, 2, 3], [8, 9, 10, 11], *walls]
    write_foam(folder / "points", "vectorField", foam_list(points, binary), binary)
    write_foam(folder / "owner", "labelList", foam_list([0, 0, 1, 0, 0, 0, 0, 1, 1, 1, 1], binary), binary)
    write_foam(folder / "neighbour", "labelList", foam_list([1], binary), binary)
    if binary:
        write_foam(
            folder / "faces",
            "faceCompactList",
            foam_list(range(0, 45, 4), True) + foam_list(np.ravel(faces), True),
            True,
        )
    else:
        write_foam(
            folder / "faces", "faceList", foam_list(faces, False).replace(b"\n(", b"\n4(").replace(b"4(", b"(", 1)
        )


@pytest.mark.parametrize(("binary", "suffix"), [(False, ""), (False, ".gz"), (True, "")])
def test_an_openfoam_case(tmp_path, binary, suffix):
    values = sample((3, 4, 2))
    values[0] = [[1], [2], [3], [0]]
    write_two_cubes(tmp_path / "constant/polyMesh", binary)
    write_foam(tmp_path / "0/U", "volVectorField", b"internalField uniform (1 2 3);")
    write_foam(tmp_path / "0/p", "volScalarField", b"internalField uniform 0;")
    for time, snapshot in zip(("5e-01", "10"), values[1:], strict=True):
        for name, kind, field in (("U", "Vector", snapshot[:3].T), ("p", "Scalar", snapshot[3])):
            body = b"internalField nonuniform List<%s>\n%s;" % (kind.lower().encode(), foam_list(field, binary))
            write_foam(tmp_path / time / (name + suffix), f"vol{kind}Field", body, binary)
    layout = assert_reads(tmp_path, values, [0, 0.5, 10], fields=("U", "p")).layout
    assert np.allclose([layout.coordinates[axis].values for axis in "xy"], [[0.5, 1.5], [0.5, 0.5]])
    assert_refused(tmp_path, "several fields: U, p")
    assert_refused(tmp_path, "no field T", fields=("T",))
    path = tmp_path / f"10/U{suffix}"
    os.truncate(path, path.stat().st_size - 12)
    assert_refused(tmp_path, "10/U", "truncated", fields=("U",))
