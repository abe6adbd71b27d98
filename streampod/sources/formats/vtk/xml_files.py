"""VTK's XML files, through the VTK library."""

import re
import threading
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streampod.errors import import_extra
from streampod.sources.allowance import Allowance
from streampod.sources.contents import damaged
from streampod.sources.formats.vtk.data_set import Arrays, VtkDataSet
from streampod.sources.formats.vtk.sizes import VtkSizes
from streampod.sources.formats.vtk.xml_sizes import declared_sizes

_MESSAGES_LOCK = threading.Lock()  # VTK reports faults through one object for the whole process


def _library(module: str) -> Any:
    return import_extra(f"vtkmodules.{module}", "vtk", "Reading VTK's XML files")


def _to_numpy(array: Any) -> NDArray[Any]:
    return _library("util.numpy_support").vtk_to_numpy(array)


def read_xml(path: str, grid_type: str, allowance: Allowance) -> tuple[VtkDataSet, VtkSizes]:
    """The whole data set of a file whose VTKFile element names that type, and the memory that it takes."""
    sizes = declared_sizes(path, grid_type)
    for module in ("vtkIOXML", "util.numpy_support"):  # before memory is measured
        _library(module)
    allowance.require(path, sizes.decode_bytes, sizes.job_bytes)
    return _read(path, grid_type), sizes


def _read(path: str, grid_type: str) -> VtkDataSet:
    dataset = _load(path, grid_type)
    mesh = VtkDataSet(
        at_points=_arrays(dataset.GetPointData()),
        at_cells=_arrays(dataset.GetCellData()),
        overall=_arrays(dataset.GetFieldData()),
    )
    if dataset.IsA("vtkPointSet"):
        mesh.points = _to_numpy(dataset.GetPoints().GetData())
    if grid_type.endswith(("UnstructuredGrid", "PolyData")):
        mesh.cells = _cells(dataset)
        return mesh
    indices = [np.arange(first, last + 1) for first, last in np.reshape(dataset.GetExtent(), (3, 2))]
    mesh.dimensions = tuple(map(len, indices))
    if dataset.IsA("vtkRectilinearGrid"):
        mesh.lines = {name: _to_numpy(getattr(dataset, f"Get{name.upper()}Coordinates")()) for name in "xyz"}
    elif mesh.points is None:
        axes = zip("xyz", dataset.GetOrigin(), dataset.GetSpacing(), indices, strict=True)
        mesh.lines = {name: origin + spacing * steps for name, origin, spacing, steps in axes}
    return mesh


def _load(path: str, grid_type: str) -> Any:
    reader = getattr(_library("vtkIOXML"), f"vtkXML{grid_type}Reader")()
    reader.SetFileName(path)
    core = _library("vtkCommonCore")
    with _MESSAGES_LOCK:
        # A damaged file is only reported, and its arrays are left with whatever was in memory.
        messages, usual = core.vtkStringOutputWindow(), core.vtkOutputWindow.GetInstance()
        core.vtkOutputWindow.SetInstance(messages)
        core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_OFF)
        try:
            reader.Update()
            dataset = reader.GetOutputDataObject(0)
        finally:
            core.vtkOutputWindow.SetInstance(usual)
            core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_INFO)
    if reported := messages.GetOutput().strip():
        raise damaged(path, re.sub(r"^vtk\w+ \(\w+\): ", "", reported.splitlines()[:2][-1])[:200])
    if dataset is None or not dataset.GetNumberOfPoints():
        raise damaged(path, "it holds no points")
    return dataset


def _arrays(data: Any) -> Arrays:
    arrays = filter(None, map(data.GetArray, range(data.GetNumberOfArrays())))
    return {array.GetName() or "data": _to_numpy(array) for array in arrays if not array.IsA("vtkBitArray")}


def _cells(dataset: Any) -> Arrays:
    if not dataset.GetNumberOfCells():
        return {}
    surface = dataset.IsA("vtkPolyData")
    lists = [
        getattr(dataset, f"Get{name}")() for name in (("Verts", "Lines", "Polys", "Strips") if surface else ["Cells"])
    ]
    sizes = np.concatenate([np.diff(_to_numpy(each.GetOffsetsArray())) for each in lists])
    cells = {
        "connectivity": np.concatenate([_to_numpy(each.GetConnectivityArray()) for each in lists]),
        "offsets": np.append(0, np.cumsum(sizes)),
    }
    return cells if surface else cells | {"types": _to_numpy(dataset.GetCellTypes())}
