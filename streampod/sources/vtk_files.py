"""VTK's legacy and XML files, through the VTK library. Axes are z, y, x, without those of length one."""

import math
import os
import re
import threading
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streampod.errors import InputError, import_extra
from streampod.sources.contents import COMPONENT, Contents, Variable, damaged, in_memory, vector_components
from streampod.sources.formats import Opener
from streampod.sources.kinds import first_bytes
from streampod.sources.plaintext import plain_bytes
from streampod.sources.protocol import Coordinate, ReadOptions

_XML_TYPE = re.compile(rb"<VTKFile[^>]*?\stype=.(P?(?:ImageData|PolyData|(?:Rectilinear|Structured|Unstructured)Grid))")
_MESSAGES_LOCK = threading.Lock()  # VTK reports faults through one object for the whole process


def _library(module: str) -> Any:
    return import_extra(f"vtkmodules.{module}", "vtk", "Reading VTK files")


def _to_numpy(array: Any) -> NDArray[Any]:
    return _library("util.numpy_support").vtk_to_numpy(array)


def opener(options: ReadOptions) -> Opener:
    return partial(_open, fields=options.fields)


def _open(path: str, fields: Sequence[str]) -> Contents:
    dataset = _load(path)
    at_points, at_cells = _arrays(dataset.GetPointData()), _arrays(dataset.GetCellData())
    wanted = {field.lower() for field in fields}
    named_at_points, named_at_cells = (wanted.intersection(map(str.lower, each)) for each in (at_points, at_cells))
    use_cells = not named_at_points and bool(named_at_cells or all(name.startswith("vtk") for name in at_points))
    grids = {cells: _grid(dataset, cells) for cells in (not use_cells, use_cells)}
    variables = {
        name: _variable(name, values, grid)
        for cells, grid in grids.items()
        for name, values in (at_cells if cells else at_points).items()
    }
    times = [
        values for name, values in _arrays(dataset.GetFieldData()).items() if name.lower() in ("timevalue", "time")
    ]
    size = 1024 * dataset.GetActualMemorySize() + 48 * dataset.GetNumberOfPoints() * dataset.IsA("vtkPointSet")
    return Contents(
        path=path,
        variables=variables,
        time=float(times[0].flat[0]) if times and times[0].size == 1 else math.nan,
        held_bytes=size,
        decode_bytes=2 * size + 4 * os.path.getsize(path),
        gridded=True,
        coordinates=_coordinates(dataset, grids[use_cells], use_cells),
        cells=_cells(dataset) if dataset.IsA("vtkUnstructuredGrid") and not use_cells else {},
        may_move=bool(dataset.IsA("vtkPointSet")),
    )


def _load(path: str) -> Any:
    head = first_bytes(path, 4096)
    if xml := _XML_TYPE.search(head):
        reader = getattr(_library("vtkIOXML"), f"vtkXML{xml[1].decode()}Reader")()
    elif (head := plain_bytes(head)).lower().startswith(b"# vtk"):
        reader = _library("vtkIOLegacy").vtkDataSetReader()
        for kind in ("Scalars", "Vectors", "Normals", "Tensors", "Fields"):
            getattr(reader, f"ReadAll{kind}On")()
        if re.search(rb"(?im)^\s*ASCII\s*$", head):
            # The library fills an array with rubbish when the text just ends, but objects to a word in its place.
            text = plain_bytes(first_bytes(path, -1)) + b"\nFIELD end 0\n"
            reader.ReadFromInputStringOn()
            reader.SetBinaryInputString(text, len(text))
    else:
        raise damaged(path, "it does not begin like a VTK data set")
    reader.SetFileName(path)
    core = _library("vtkCommonCore")
    with _MESSAGES_LOCK:
        # A truncated file is only reported, and its arrays are left with whatever was in memory.
        messages, usual = core.vtkStringOutputWindow(), core.vtkOutputWindow.GetInstance()
        core.vtkOutputWindow.SetInstance(messages)
        core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_OFF)
        try:
            reader.Update()
            dataset = reader.GetOutputDataObject(0)
        finally:
            core.vtkOutputWindow.SetInstance(usual)
            core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_INFO)
    if complaint := messages.GetOutput().strip():
        raise damaged(path, re.sub(r"^vtk\w+ \(\w+\): ", "", complaint.splitlines()[:2][-1])[:200])
    if dataset is None or not dataset.GetNumberOfPoints():
        raise InputError(f"{path} holds no points. Write it again, or leave it out.")
    return dataset


def _arrays(data: Any) -> dict[str, NDArray[Any]]:
    arrays = filter(None, map(data.GetArray, range(data.GetNumberOfArrays())))
    return {array.GetName() or "data": _to_numpy(array) for array in arrays if not array.IsA("vtkBitArray")}


def _grid(dataset: Any, cells: bool) -> dict[str, int]:
    """The length of each axis."""
    if not hasattr(dataset, "GetExtent"):
        return {"point": dataset.GetNumberOfCells() if cells else dataset.GetNumberOfPoints()}
    extent, names = dataset.GetExtent(), "ijk" if dataset.IsA("vtkPointSet") else "xyz"
    spans = {names[axis]: extent[2 * axis + 1] - extent[2 * axis] for axis in (2, 1, 0)}
    return {name: span + (not cells) for name, span in spans.items() if span} or {names[0]: 1}


def _variable(name: str, values: NDArray[Any], grid: dict[str, int]) -> Variable:
    shape = (*grid.values(), *values.shape[1:])
    components = vector_components(name, values.shape[-1]) if values.ndim > 1 else ()
    return in_memory(values.reshape(shape), axes=(*grid, COMPONENT)[: len(shape)], components=components)


def _coordinates(dataset: Any, grid: dict[str, int], cells: bool) -> dict[str, Coordinate]:
    if dataset.IsA("vtkPointSet"):
        if cells:
            centres = _library("vtkFiltersCore").vtkCellCenters()
            centres.SetInputData(dataset)
            centres.CopyArraysOff()
            centres.Update()
            dataset = centres.GetOutput()
        points = _to_numpy(dataset.GetPoints().GetData()).T.astype(np.float64, order="C")
        return {name: Coordinate(tuple(grid), points[axis].reshape(*grid.values())) for axis, name in enumerate("xyz")}
    coordinates = {}
    for name in grid:
        axis = "xyz".index(name)
        if dataset.IsA("vtkRectilinearGrid"):
            values = _to_numpy(getattr(dataset, f"Get{name.upper()}Coordinates")()).astype(np.float64)
        else:
            first, last = dataset.GetExtent()[2 * axis : 2 * axis + 2]
            values = dataset.GetOrigin()[axis] + dataset.GetSpacing()[axis] * np.arange(first, last + 1)
        coordinates[name] = Coordinate((name,), (values[1:] + values[:-1]) / 2 if cells else values)
    return coordinates


def _cells(mesh: Any) -> dict[str, NDArray[Any]]:
    if not mesh.GetNumberOfCells():
        return {}
    return {
        "connectivity": _to_numpy(mesh.GetCells().GetConnectivityArray()),
        "offsets": _to_numpy(mesh.GetCells().GetOffsetsArray()),
        "types": _to_numpy(mesh.GetCellTypes()),
    }
