"""VTKHDF for dense grids: an image where the grid is uniform, else an unstructured grid. Entries are time steps."""

import re

import h5py
import numpy as np

from streampod.core.arrays import Box
from streampod.export.formats.hdf5 import new_hdf5
from streampod.export.formats.vtk_arrays import channels_of, fill_cells, fill_channels, fill_points
from streampod.export.job import WriteJob
from streampod.export.labelled import Names
from streampod.export.mesh import GridType, Mesh

ILLEGAL = re.compile(r"[/.\x00-\x1f]")


def write_vtkhdf(job: WriteJob) -> None:
    mesh, channels = Mesh(job.layout), channels_of(job, Names(illegal=ILLEGAL))
    # VTK's reader wants an image's arrays without the flat axes, and cannot read one that is flat along y alone.
    flat = (mesh.shape[0] == 1) + (mesh.shape[:2] == (1, 1))
    image, stepped = mesh.kind == GridType.UNIFORM and (flat or mesh.shape[1] > 1), job.count > 1
    with new_hdf5(job.targets.claim(job.target), job) as file:
        root = file.create_group("VTKHDF")
        root.attrs.update({"Version": [2, 0], "Type": np.bytes_("ImageData" if image else "UnstructuredGrid")})
        (_describe_image if image else _write_cells)(root, mesh)
        shape = (job.count, *mesh.shape[flat:])[not stepped :] if image else (job.count * mesh.points,)
        group = root.create_group("PointData")
        arrays = [group.create_dataset(own.name, (*shape, *[3] * (len(own.fields) > 1)), "f8") for own in channels]
        if stepped:
            steps = add_steps(root, job)
            if not image:
                _share_geometry(steps, job.count)
                for own in channels:
                    steps[f"PointDataOffsets/{own.name}"] = np.arange(job.count) * mesh.points

        def assign(place: int, channel: int, box: Box, values: np.ndarray) -> None:
            values = values if values.shape[-1] > 1 else values[..., 0]
            if image:
                arrays[channel][(place, *box[flat:])[not stepped :]] = values.reshape(values.shape[flat:])
            else:
                _assign_rows(arrays[channel], place * mesh.points, mesh.shape, box, values)

        fill_channels(job, mesh, channels, assign)


def add_steps(root: h5py.Group, job: WriteJob) -> h5py.Group:
    steps = root.create_group("Steps")
    steps.attrs["NSteps"] = job.count
    steps["Values"] = job.spec.step_values()
    return steps


def _describe_image(root: h5py.Group, mesh: Mesh) -> None:
    extent = [bound for length in mesh.shape[::-1] for bound in (0, length - 1)]
    root.attrs.update(
        {"WholeExtent": extent, "Origin": mesh.origin, "Spacing": mesh.spacing, "Direction": np.eye(3).ravel()}
    )


def _write_cells(root: h5py.Group, mesh: Mesh) -> None:
    count, corners = mesh.cell_sizes
    root["NumberOfPoints"], root["NumberOfCells"], root["NumberOfConnectivityIds"] = [mesh.points], [count], [corners]
    points = root.create_dataset("Points", (mesh.points, 3), "f8")
    fill_points(mesh, lambda box, values: _assign_rows(points, 0, mesh.shape, box, values))
    lists = (("Connectivity", (corners,), "i8"), ("Offsets", (count + 1,), "i8"), ("Types", (count,), "u1"))
    fill_cells(mesh, *(root.create_dataset(*entry) for entry in lists))


def _share_geometry(steps: h5py.Group, count: int) -> None:
    steps["NumberOfParts"] = np.ones(count, np.int64)
    for name in ("PartOffsets", "PointOffsets"):
        steps[name] = np.zeros(count, np.int64)
    for name in ("CellOffsets", "ConnectivityIdOffsets"):
        steps[name] = np.zeros((count, 1), np.int64)


def _assign_rows(dataset: h5py.Dataset, first: int, shape: tuple[int, ...], box: Box, values: np.ndarray) -> None:
    """Write a box of the grid to a dataset that lists the grid's points from row `first` on."""
    planes, rows, run = box
    space, components = dataset.id.get_space(), dataset.shape[1:]
    for plane, own in zip(range(planes.start, planes.stop), values, strict=True):
        start = first + (plane * shape[1] + rows.start) * shape[2] + run.start
        others = len(components)
        space.select_hyperslab(
            (start, *[0] * others), (len(own), *[1] * others), (shape[2], *[1] * others), (own.shape[1], *components)
        )
        content = np.ascontiguousarray(own).reshape(-1, *components)
        dataset.id.write(h5py.h5s.create_simple(content.shape), space, content)
