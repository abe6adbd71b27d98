"""HDF5 with the XDMF file that describes it to ParaView and VisIt."""

from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from streampod.errors import InputError
from streampod.export.formats.hdf5 import new_hdf5, write_stack
from streampod.export.job import WriteJob
from streampod.export.markup import PROLOGUE, as_text, spaced
from streampod.export.mesh import GridType, Mesh
from streampod.export.targets import is_ours

# XDMF's numbers for VTK's cell types. Lines and polygons are followed by their number of points.
_CELL_TYPES = {1: 1, 2: 1, 3: 2, 4: 2, 7: 3, 5: 4, 8: 5, 9: 5, 10: 6, 14: 7, 13: 8, 11: 9, 12: 9}
_LAST_COUNTED_TYPE = 3
_ZIGZAG_TYPES = (8, 11)  # pixels and voxels number their corners row by row


def write_hdf5(job: WriteJob) -> None:
    """The description is left out where it cannot be had."""
    description = job.target.with_suffix(".xdmf")
    path = job.targets.claim(job.target)
    foreign = description.exists() and not is_ours(description)
    if foreign:  # also with --overwrite, which was meant for the file that the user named
        job.context.reporter.notice(f"{description} is no export of streampod, so it is left as it is.")
    elif not _obstacle(job, job.target):
        _write_both(job, job.target, description)
        return
    with new_hdf5(path, job) as file:
        write_stack(file, job)
    if description.is_file() and not foreign:
        description.unlink()  # it described the file that is being replaced


def write_xdmf(job: WriteJob) -> None:
    data = job.target.with_suffix(".h5")
    if obstacle := _obstacle(job, data):
        raise InputError(f"{job.target}: XDMF cannot {obstacle}. Export as .pvd or .vtk.")
    job.targets.claim(job.target)
    _write_both(job, data, job.target)


def _obstacle(job: WriteJob, data: Path) -> str | None:
    if job.spec.is_complex:
        return "describe complex values"
    return "refer to a file with a colon in its name" if ":" in data.name else None


def _write_both(job: WriteJob, data: Path, description: Path) -> None:
    data_path, description_path = job.targets.claim(data), job.targets.claim(description)
    with new_hdf5(data_path, job) as file:
        write_stack(file, job)
        mesh = Mesh(job.layout, rising=False)
        geometry, shape = _write_mesh(file.create_group("mesh"), mesh, data.name)
        with description_path.open("w", encoding="utf-8") as text:
            text.writelines(_document(job, geometry, shape, _item(file[job.spec.name], data.name)))


def _item(dataset: h5py.Dataset, file_name: str) -> str:
    kind = "Float" if dataset.dtype.kind == "f" else "Int"
    return (
        f'<DataItem Format="HDF" NumberType="{kind}" Precision="8" Dimensions="{spaced(dataset.shape)}">'
        f"{as_text(file_name)}:{dataset.name}</DataItem>"
    )


def _write_mesh(group: h5py.Group, mesh: Mesh, file_name: str) -> tuple[str, tuple[int, ...]]:
    """The topology and geometry elements, and the shape of a field on them."""
    if mesh.lines and mesh.in_array_order:
        lines = [group.create_dataset(name, data=line) for name, line in zip("xyz", mesh.lines, strict=True)]
        items = "".join(_item(line, file_name) for line in lines)
        topology = f'<Topology TopologyType="3DRectMesh" Dimensions="{spaced(mesh.shape)}"/>'
        return f'{topology}\n<Geometry GeometryType="VXVYVZ">{items}</Geometry>', mesh.shape
    # The values cannot be turned, so each point gets its position.
    whole = mesh.layout.shape
    points = group.create_dataset("points", (*whole, 3), "f8")
    for box in mesh.batches():
        points[box] = np.moveaxis(mesh.positions_in(box), 0, -1)
    geometry = f'<Geometry GeometryType="XYZ">{_item(points, file_name)}</Geometry>'
    cells = mesh.layout.cells
    if mesh.kind != GridType.UNSTRUCTURED:
        shape = (1, 1, 1, *(length for length in whole if length > 1))[-3:]
        return f'<Topology TopologyType="3DSMesh" Dimensions="{spaced(shape)}"/>\n{geometry}', shape
    if cells and np.isin(cells["types"], list(_CELL_TYPES)).all():
        kind, count, numbers = 'TopologyType="Mixed"', len(cells["types"]), _mixed_cells(**cells)
    else:
        kind, count, numbers = 'TopologyType="Polyvertex" NodesPerElement="1"', mesh.points, np.arange(mesh.points)
    item = _item(group.create_dataset("cells", data=numbers), file_name)
    return f'<Topology {kind} NumberOfElements="{count}">{item}</Topology>\n{geometry}', (mesh.points,)


def _mixed_cells(connectivity: np.ndarray, offsets: np.ndarray, types: np.ndarray) -> np.ndarray:
    numbers = np.zeros(max(_CELL_TYPES) + 1, np.int64)
    numbers[list(_CELL_TYPES)] = list(_CELL_TYPES.values())
    corners, starts = connectivity.astype(np.int64), offsets[:-1]
    thirds = np.concatenate([starts[np.isin(types, _ZIGZAG_TYPES)] + 2, starts[types == _ZIGZAG_TYPES[1]] + 6])
    corners[thirds], corners[thirds + 1] = corners[thirds + 1], corners[thirds]
    counted = numbers[types] <= _LAST_COUNTED_TYPE
    places = np.concatenate([starts, starts[counted]])
    return np.insert(corners, places, np.concatenate([numbers[types], np.diff(offsets)[counted]]))


def _document(job: WriteJob, geometry: str, shape: tuple[int, ...], stack: str) -> Iterator[str]:
    """A time step for each entry."""
    spec, axes = job.spec, len(job.stacked_shape)
    counts = [1] * len(job.leading) + list(job.layout.shape)
    yield f'{PROLOGUE}<Xdmf Version="2.0">\n<Domain>\n'
    yield f'<Grid Name="{spec.name}" GridType="Collection" CollectionType="Temporal">\n'
    for place, time in enumerate(spec.step_values().tolist()):
        yield f'<Grid Name="{spec.entry_name(place)}" GridType="Uniform">\n<Time Value="{time}"/>\n{geometry}\n'
        for field, name in enumerate(job.layout.fields):
            starts = [*job.stacked_index(place, (), field), *[0] * len(job.layout.shape)]
            yield (
                f'<Attribute Name="{as_text(name)}" AttributeType="Scalar" Center="Node">'
                f'<DataItem ItemType="HyperSlab" Dimensions="{spaced(shape)}">'
                f'<DataItem Format="XML" Dimensions="3 {axes}">{spaced([*starts, *[1] * axes, *counts])}</DataItem>'
                f"{stack}</DataItem></Attribute>\n"
            )
        yield "</Grid>\n"
    yield "</Grid>\n</Domain>\n</Xdmf>\n"
