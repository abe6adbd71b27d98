"""The formats with no metadata: .npy for the fields, and CSV for a table."""

import csv
from typing import Any

import numpy as np

from streampod.errors import InputError
from streampod.export.delivery import Delivery
from streampod.export.raw import RawArray, npy_header

_BATCH_VALUES = 1 << 14
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_npy(delivery: Delivery) -> None:
    shape, dtype = delivery.stacked_shape, delivery.product.fields.dtype
    with delivery.targets.claim(delivery.target).open("wb") as file:
        file.write(npy_header(shape, dtype))
        delivery.fill_stacked(RawArray.reserve(file, shape, dtype).__setitem__)


def write_csv(delivery: Delivery) -> None:
    product = delivery.product
    columns: dict[str, np.ndarray] = {}
    along = {name: table.values for name, table in product.tables.items() if table.axes == (product.axis,)}
    for name, values in (product.columns or along).items():
        parts = {"_real": values.real, "_imag": values.imag} if np.iscomplexobj(values) else {"": values}
        columns |= {_inert(name + ending): part for ending, part in parts.items()}
    if not columns:
        raise InputError(f"{delivery.target}: there is no table for the {product.title}. Export it as .h5 or .nc.")
    # CSV has no place for a signature, so an earlier export is known by its first columns.
    start, earlier = ",".join(list(columns)[:3]).encode(), False
    if delivery.target.is_file():
        with delivery.target.open("rb") as old:
            earlier = old.read(len(start)) == start
    with delivery.targets.claim(delivery.target, replaceable=earlier).open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        rows = max(1, _BATCH_VALUES // len(columns))
        for first in range(0, min(map(len, columns.values())), rows):
            batch = (map(_inert, values[first : first + rows].tolist()) for values in columns.values())
            writer.writerows(zip(*batch, strict=True))


def _inert(value: Any) -> Any:
    """A spreadsheet would run text that looks like a formula."""
    return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value
