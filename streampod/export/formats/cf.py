"""What NetCDF and Zarr share: a data set after the CF conventions, with a variable for each field."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from streampod.core.arrays import Box
from streampod.export.job import WriteJob
from streampod.export.labelled import Labelled, field_attributes, real_parts, reserved_names


class CfVariable(NamedTuple):
    name: str
    axes: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    attributes: Mapping[str, str]
    is_field: bool = False  # else it is a table or a coordinate


Create = Callable[[CfVariable], Any]
"""Makes a variable, and returns something that its values can be assigned to by index."""


def global_attributes(job: WriteJob) -> dict[str, Any]:
    return {"Conventions": "CF-1.11", **job.attributes}


def write_variables(job: WriteJob, create: Create, holds_complex: bool) -> None:
    def parts(dtype: np.dtype) -> Mapping[str, Callable[[Any], Any]]:
        return {"": np.asarray} if holds_complex else real_parts(dtype)

    spec, layout = job.spec, job.layout
    labelled = Labelled.of(layout, reserved_names(spec))
    for name, table in {**spec.tables, **labelled.coordinates}.items():
        for ending, take in parts(table.values.dtype).items():
            values = take(table.values.astype(np.int8) if table.values.dtype == bool else table.values)
            array = create(CfVariable(name + ending, table.axes, values.shape, values.dtype, table.attributes))
            array[()] = values
    axes, shape = labelled.grid_axes, layout.shape
    if spec.axis:
        axes, shape = (spec.axis, *axes), (job.count, *shape)
    auxiliary = {"coordinates": " ".join(labelled.auxiliary)} if labelled.auxiliary else {}
    arrays = []
    for field, name in enumerate(labelled.fields):
        attributes = field_attributes(spec, layout, layout.fields[field]) | auxiliary
        for ending, take in parts(spec.fields.dtype).items():
            dtype = take(np.zeros((), spec.fields.dtype)).dtype
            array = create(CfVariable(name + ending, axes, shape, dtype, attributes, is_field=True))
            arrays.append((field, take, array))

    def sink(place: int, box: Box, values: np.ndarray) -> None:
        for field, take, array in arrays:
            array[(place, *box) if spec.axis else box] = take(values[field])

    job.fill(sink)
