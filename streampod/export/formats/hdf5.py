"""HDF5: one stacked array, with its tables and coordinates as dimension scales."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from streampod.export.job import WriteJob
from streampod.export.labelled import Labelled, field_attributes, reserved_names
from streampod.export.spec import LabelledArray


@contextmanager
def new_hdf5(path: Path, job: WriteJob, **options: Any) -> Iterator[h5py.File]:
    with h5py.File(path, "w", locking=False, **options) as file:
        file.attrs.update(job.attributes)
        yield file


def write_stack(file: h5py.File, job: WriteJob) -> None:
    spec, layout = job.spec, job.layout
    labelled = Labelled.of(layout, [*reserved_names(spec), "field", "mesh"])
    stack = file.create_dataset(spec.name, job.stacked_shape, spec.fields.dtype)
    tables = {**spec.tables, **labelled.coordinates}
    if len(layout.fields) > 1:
        tables["field"] = LabelledArray(("field",), np.array(layout.fields, h5py.string_dtype()))
        stack.attrs["field_units"] = [layout.attributes.get(name, {}).get("units", "") for name in layout.fields]
    else:
        stack.attrs.update(field_attributes(spec, layout, layout.fields[0]))
    stack.attrs["field_names"] = list(layout.fields)
    if labelled.auxiliary:
        stack.attrs["coordinates"] = " ".join(labelled.auxiliary)
    for name, table in tables.items():
        file.create_dataset(name, data=table.values).attrs.update(table.attributes)
    scales = {name for name, table in tables.items() if table.axes == (name,)}
    for name in scales:
        file[name].make_scale(name)
    axes = {name: table.axes for name, table in tables.items() if name not in scales}
    for name, own in (axes | {spec.name: (*job.leading, *labelled.grid_axes)}).items():
        for dimension, axis in zip(file[name].dims, own, strict=True):
            dimension.label = axis
            if scales.issuperset(own):  # readers take the names from the scales, once there is any
                dimension.attach_scale(file[axis])
    job.fill_stacked(stack.__setitem__)
