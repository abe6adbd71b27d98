"""HDF5 with the XDMF file that describes it to ParaView and VisIt."""

from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from streampod.errors import InputError
from streampod.export.delivery import Delivery
from streampod.export.hdf5 import new_hdf5, write_stack
from streampod.export.markup import PROLOGUE, as_text, spaced
from streampod.export.mesh import Kind, Mesh
from streampod.export.targets import is_ours

# XDMF's numbers for VTK's cell types. Lines and polygons are followed by their number of points.
_CELL_TYPES = {1: 1, 2: 1, 3: 2, 4: 2, 7: 3, 5: 4, 8: 5, 9: 5, 10: 6, 14: 7, 13: 8, 11: 9, 12: 9}
_LAST_COUNTED_TYPE = 3
_ZIGZAG_TYPES = (8, 11)  # pixels and voxels number their corners row by row


def write_hdf5(delivery: Delivery) -> None:
    """The description is left out where it cannot be had."""
    description = delivery.target.with_suffix(".xdmf")
    path = delivery.targets.claim(delivery.target)
    foreign = description.exists() and not is_ours(description)
    if foreign:  # also with --overwrite, which was meant for the file that the user named
        delivery.context.reporter.notice(f"{description} is no export of streampod, so it is left as it is.")
    elif not _obstacle(delivery, delivery.target):
        _write_both(delivery, delivery.target, description)
        return
    with new_hdf5(path, delivery) as file:
        write_stack(file, delivery)
    if description.is_file() and not foreign:
        description.unlink()  # it described the file that is being replaced


def write_xdmf(delivery: Delivery) -> None:
    data = delivery.target.with_suffix(".h5")
    if obstacle := _obstacle(delivery, data):
        raise InputError(f"{delivery.target}: XDMF cannot {obstacle}. Export as .pvd or .vtk.")
    delivery.targets.claim(delivery.target)
    _write_both(delivery, data, delivery.target)


def _obstacle(delivery: Delivery, data: Path) -> str | None:
    if delivery.product.is_complex:
        return "describe complex values"
    return "refer to a file with a colon in its name" if ":" in data.name else None


def _write_both(delivery: Delivery, data: Path, description: Path) -> None:
    data_path, description_path = delivery.targets.claim(data), delivery.targets.claim(description)
    with new_hdf5(data_path, delivery) as file:
        write_stack(file, delivery)
        mesh = Mesh(delivery.layout, rising=False)
        geometry, shape = _write_mesh(file.create_group("mesh"), mesh, data.name)
        with description_path.open("w", encoding="utf-8") as text:
            text.writelines(_document(delivery, geometry, shape, _item(file[delivery.product.name], data.name)))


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
    if mesh.kind != Kind.UNSTRUCTURED:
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


def _document(delivery: Delivery, geometry: str, shape: tuple[int, ...], stack: str) -> Iterator[str]:
    """A time step for each entry."""
    product, axes = delivery.product, len(delivery.stacked_shape)
    counts = [1] * len(delivery.leading) + list(delivery.layout.shape)
    yield f'{PROLOGUE}<Xdmf Version="2.0">\n<Domain>\n'
    yield f'<Grid Name="{product.name}" GridType="Collection" CollectionType="Temporal">\n'
    for place, time in enumerate(product.step_values().tolist()):
        yield f'<Grid Name="{product.entry_name(place)}" GridType="Uniform">\n<Time Value="{time}"/>\n{geometry}\n'
        for field, name in enumerate(delivery.layout.fields):
            starts = [*delivery.stacked_index(place, (), field), *[0] * len(delivery.layout.shape)]
            yield (
                f'<Attribute Name="{as_text(name)}" AttributeType="Scalar" Center="Node">'
                f'<DataItem ItemType="HyperSlab" Dimensions="{spaced(shape)}">'
                f'<DataItem Format="XML" Dimensions="3 {axes}">{spaced([*starts, *[1] * axes, *counts])}</DataItem>'
                f"{stack}</DataItem></Attribute>\n"
            )
        yield "</Grid>\n"
    yield "</Grid>\n</Domain>\n</Xdmf>\n"
