"""NetCDF and Zarr after the CF conventions: a variable for each field."""

import json
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from streampod.core.arrays import Box, box_shape, tile_shape
from streampod.core.series import Layout
from streampod.errors import import_extra
from streampod.export.job import WriteJob
from streampod.export.labelled import Labelled, field_attributes, reserved_names
from streampod.export.spec import ExportSpec, LabelledArray
from streampod.store import zarr_nodes

_CHUNK_VALUES = 1 << 18
_CONVENTIONS = {"Conventions": "CF-1.11"}

Create = Callable[[str, tuple[str, ...], tuple[int, ...], np.dtype, Mapping[str, str]], Any]
"""Makes a variable from its name, axes, shape, type and attributes."""


def dataset_parts(
    spec: ExportSpec, layout: Layout
) -> tuple[dict[str, LabelledArray], tuple[str, ...], dict[str, dict[str, str]]]:
    """The small variables, the axes of the fields' variables, and the attributes of each of those."""
    labelled = Labelled.of(layout, reserved_names(spec))
    auxiliary = {"coordinates": " ".join(labelled.auxiliary)} if labelled.auxiliary else {}
    fields = {
        name: field_attributes(spec, layout, field) | auxiliary
        for name, field in zip(labelled.fields, layout.fields, strict=True)
    }
    axes = (*([spec.axis] if spec.axis else []), *labelled.grid_axes)
    return {**spec.tables, **labelled.coordinates}, axes, fields


def _write_variables(job: WriteJob, create: Create, holds_complex: bool) -> None:
    def parts(name: str, dtype: np.dtype) -> dict[str, Callable[[Any], Any]]:
        split = dtype.kind == "c" and not holds_complex
        return {f"{name}_real": np.real, f"{name}_imag": np.imag} if split else {name: np.asarray}

    spec = job.spec
    tables, axes, fields = dataset_parts(spec, job.layout)
    for name, table in tables.items():
        for label, take in parts(name, table.values.dtype).items():
            values = take(table.values.astype(np.int8) if table.values.dtype == bool else table.values)
            create(label, table.axes, values.shape, values.dtype, table.attributes)[...] = values
    shape, zero = (job.count, *job.layout.shape)[-len(axes) :], np.zeros((), spec.fields.dtype)
    variables = [
        (field, take, create(label, axes, shape, take(zero).dtype, attributes))
        for field, (name, attributes) in enumerate(fields.items())
        for label, take in parts(name, zero.dtype).items()
    ]

    def sink(place: int, box: Box, values: np.ndarray) -> None:
        for field, take, variable in variables:
            variable[(place, *box)[-len(axes) :]] = take(values[field])

    job.fill(sink)


def write_netcdf(job: WriteJob) -> None:
    netcdf = import_extra("netCDF4", "netcdf", "Writing NetCDF")
    with netcdf.Dataset(job.targets.claim(job.target), "w") as file:
        file.setncatts({**_CONVENTIONS, **job.attributes})
        file.set_fill_off()

        def create(name: str, axes: tuple[str, ...], shape: tuple[int, ...], dtype: np.dtype, texts: Any) -> Any:
            for axis, length in zip(axes, shape, strict=True):
                if axis not in file.dimensions:
                    file.createDimension(axis, length)
            may_be_missing = dtype.kind == "f" and axes != (name,)
            variable = file.createVariable(name, dtype, axes, fill_value=np.nan if may_be_missing else None)
            variable.setncatts(dict(texts))
            variable.set_auto_maskandscale(False)
            return variable

        _write_variables(job, create, holds_complex=False)


def write_zarr(job: WriteJob) -> None:
    import zarr

    path = job.targets.claim(job.target, folder=True)
    attributes: dict[str, Any] = {**_CONVENTIONS, **job.attributes}
    group, members = zarr.open_group(path, mode="w", zarr_format=3), {}
    # Chunks that divide the pieces are written once.
    sides = tile_shape(max(map(box_shape, job.fields.tiles(job.region.box)), key=math.prod), _CHUNK_VALUES)
    fields = dataset_parts(job.spec, job.layout)[2]

    def create(name: str, axes: tuple[str, ...], shape: tuple[int, ...], dtype: np.dtype, texts: Any) -> Any:
        chunks = (1, *sides)[-len(shape) :] if name in fields else tile_shape(shape, _CHUNK_VALUES)
        members[name] = group.create_array(
            name, shape=shape, dtype=dtype, chunks=tuple(max(1, side) for side in chunks), dimension_names=axes,
            attributes=dict(texts), fill_value=np.nan if dtype.kind in "fc" else 0,
        )  # fmt: skip
        return members[name]

    with zarr.config.set({"async.concurrency": 2}):
        _write_variables(job, create, holds_complex=True)
    listed = {name: json.loads((path / name / zarr_nodes.METADATA).read_bytes()) for name in members}
    zarr_nodes.write_node(path, zarr_nodes.group_node(attributes, listed))
