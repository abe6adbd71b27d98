"""Reading exports with the VTK library."""

import numpy as np
import pytest

vtk = pytest.importorskip("vtk")
to_numpy = pytest.importorskip("vtk.util.numpy_support").vtk_to_numpy

_READERS = {".vtk": vtk.vtkDataSetReader, ".vtkhdf": vtk.vtkHDFReader, ".xdmf": vtk.vtkXdmfReader}


def read(path, time=None):
    reader = _READERS.get(path.suffix, vtk.vtkXMLGenericDataObjectReader)()
    reader.SetFileName(str(path))
    reader.UpdateInformation()
    reader.Update() if time is None else reader.UpdateTimeStep(time)
    return reader.GetOutputDataObject(0)


def positions(dataset):
    return np.array([dataset.GetPoint(point) for point in range(dataset.GetNumberOfPoints())]).T


def array(dataset, name):
    return to_numpy(dataset.GetPointData().GetArray(name))


def total_size(dataset, measure):
    sizes = vtk.vtkCellSizeFilter()
    sizes.SetInputData(dataset)
    sizes.Update()
    return abs(to_numpy(sizes.GetOutput().GetCellData().GetArray(measure))).sum()
