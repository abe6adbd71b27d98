"""VTK files of any kind. Axes are z, y, x, without those of length one."""

import math
import re
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streampod.core.series import Coordinate, ReadOptions
from streampod.sources.allowance import Allowance
from streampod.sources.contents import COMPONENT, Contents, Opener, Variable, in_memory, vector_components
from streampod.sources.file_access import first_bytes
from streampod.sources.formats.vtk.data_set import VtkDataSet
from streampod.sources.formats.vtk.legacy import read_legacy
from streampod.sources.formats.vtk.xml_files import read_xml
from streampod.sources.formats.vtk.xml_sizes import piece_files

__all__ = ["opener", "piece_files"]

_XML_TYPE = re.compile(rb"<VTKFile[^>]*?\stype=.(P?(?:ImageData|PolyData|(?:Rectilinear|Structured|Unstructured)Grid))")


def opener(options: ReadOptions) -> Opener:
    """An opener that takes the grid of points or of cells, whichever the wanted fields lie on."""
    return partial(_open, fields=options.fields)


def _open(path: str, allowance: Allowance, fields: Sequence[str]) -> Contents:
    xml = _XML_TYPE.search(first_bytes(path, 4096))
    mesh, sizes = read_xml(path, xml[1].decode(), allowance) if xml else read_legacy(path, allowance)
    wanted = {field.lower() for field in fields}
    at_points, at_cells = (wanted.intersection(map(str.lower, each)) for each in (mesh.at_points, mesh.at_cells))
    only_at_cells = bool(mesh.at_cells) and all(name.startswith("vtk") for name in mesh.at_points)
    use_cells = not at_points and (bool(at_cells) or only_at_cells)
    variables = {
        name: _variable(name, values, _grid(mesh, cells))
        for cells in (not use_cells, use_cells)  # where a name is in both, the later stands
        for name, values in (mesh.at_cells if cells else mesh.at_points).items()
    }
    times = [values for name, values in mesh.overall.items() if name.lower() in ("timevalue", "time")]
    return Contents(
        path=path,
        variables=variables,
        time=float(times[0].item()) if times and times[0].size == 1 else math.nan,
        held_bytes=sizes.held_bytes,
        decode_bytes=sizes.decode_bytes,
        gridded=True,
        coordinates=_coordinates(mesh, use_cells),
        cells=mesh.cells if "types" in mesh.cells and not use_cells else {},
        may_move=mesh.points is not None,
    )


def _grid(mesh: VtkDataSet, cells: bool) -> dict[str, int]:
    """The length of each axis."""
    if mesh.points is not None and not mesh.dimensions:
        return {"point": len(mesh.cells["offsets"]) - 1 if cells else len(mesh.points)}
    axes = list(zip("xyz" if mesh.lines else "ijk", mesh.dimensions, strict=True))
    return {name: length - cells for name, length in reversed(axes) if length > 1} or {axes[0][0]: 1}


def _variable(name: str, values: NDArray[Any], grid: dict[str, int]) -> Variable:
    shape = (*grid.values(), *values.shape[1:])
    components = vector_components(name, values.shape[-1]) if values.ndim > 1 else ()
    return in_memory(values.reshape(shape), axes=(*grid, COMPONENT)[: len(shape)], components=components)


def _coordinates(mesh: VtkDataSet, cells: bool) -> dict[str, Coordinate]:
    """A cell lies at the mean of its points."""
    grid = _grid(mesh, cells=False)
    if mesh.points is None:
        located = {name: Coordinate((name,), mesh.lines[name].astype(np.float64)) for name in grid}
    else:
        columns = mesh.points.T.astype(np.float64, order="C").reshape(3, *grid.values())
        located = {name: Coordinate(tuple(grid), values) for name, values in zip("xyz", columns, strict=True)}
    return {
        name: Coordinate(axes, _centres(mesh, values) if cells else values) for name, (axes, values) in located.items()
    }


def _centres(mesh: VtkDataSet, values: NDArray[np.float64]) -> NDArray[np.float64]:
    if not mesh.dimensions:
        offsets = mesh.cells["offsets"]
        return np.add.reduceat(values[mesh.cells["connectivity"]], offsets[:-1]) / np.diff(offsets)
    for axis in range(values.ndim):
        values = (np.delete(values, 0, axis) + np.delete(values, -1, axis)) / 2
    return values
