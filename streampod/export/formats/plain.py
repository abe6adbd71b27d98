"""The formats with no metadata: .npy for the fields, and CSV for a table."""

import csv
from typing import Any

import numpy as np

from streampod.errors import InputError
from streampod.export.job import WriteJob
from streampod.export.labelled import real_parts
from streampod.export.raw import RawArray, npy_header

_BATCH_VALUES = 1 << 14
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_npy(job: WriteJob) -> None:
    shape, dtype = job.stacked_shape, job.spec.fields.dtype
    with job.targets.claim(job.target).open("wb") as file:
        file.write(npy_header(shape, dtype))
        job.fill_stacked(RawArray.reserve(file, shape, dtype).__setitem__)


def write_csv(job: WriteJob) -> None:
    spec = job.spec
    columns: dict[str, np.ndarray] = {}
    along = {name: table.values for name, table in spec.tables.items() if table.axes == (spec.axis,)}
    for name, values in (spec.columns or along).items():
        columns |= {_inert(name + ending): take(values) for ending, take in real_parts(values.dtype).items()}
    if not columns:
        raise InputError(f"{job.target}: there is no table for the {spec.title}. Export it as .h5 or .nc.")
    # CSV has no place for a signature, so an earlier export is known by its first columns.
    start, earlier = ",".join(list(columns)[:3]).encode(), False
    if job.target.is_file():
        with job.target.open("rb") as old:
            earlier = old.read(len(start)) == start
    with job.targets.claim(job.target, replaceable=earlier).open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        rows = max(1, _BATCH_VALUES // len(columns))
        for first in range(0, min(map(len, columns.values())), rows):
            batch = (map(_inert, values[first : first + rows].tolist()) for values in columns.values())
            writer.writerows(zip(*batch, strict=True))


def _inert(value: Any) -> Any:
    """A spreadsheet would run text that looks like a formula."""
    return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value
