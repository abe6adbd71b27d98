"""Keeping a series' layout in the store, and telling whether new inputs fit it."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from streampod.errors import InputError
from streampod.sources.protocol import Coordinate, Layout, Survey
from streampod.store.array_files import read_array, write_array
from streampod.wording import shape_text


def write_layout(layout: Layout, folder: Path) -> dict[str, Any]:
    """Write the arrays, and return the rest for JSON."""
    for number, coordinate in enumerate(layout.coordinates.values()):
        write_array(folder / f"coordinate-{number}.npy", coordinate.values)
    for name, values in layout.cells.items():
        write_array(folder / f"cells-{name}.npy", values)
    if layout.point_order is not None:
        write_array(folder / "point-order.npy", layout.point_order)
    return {
        "fields": list(layout.fields),
        "shape": [int(length) for length in layout.shape],
        "dtype": layout.dtype,
        "axes": list(layout.axes),
        "coordinates": {name: list(coordinate.axes) for name, coordinate in layout.coordinates.items()},
        "attributes": {name: dict(texts) for name, texts in layout.attributes.items()},
        "cells": list(layout.cells),
        "point_order": layout.point_order is not None,
    }


def read_layout(record: dict[str, Any], folder: Path) -> Layout:
    return Layout(
        fields=tuple(record["fields"]),
        shape=tuple(record["shape"]),
        dtype=record["dtype"],
        axes=tuple(record["axes"]),
        coordinates={
            name: Coordinate(tuple(axes), read_array(folder / f"coordinate-{number}.npy"))
            for number, (name, axes) in enumerate(record["coordinates"].items())
        },
        attributes=record["attributes"],
        cells={name: read_array(folder / f"cells-{name}.npy") for name in record["cells"]},
        point_order=read_array(folder / "point-order.npy") if record["point_order"] else None,
    )


def require_alike(series: Survey, stored: Layout, ways_out: str) -> None:
    """Refuse inputs that cannot join the stored ones. Adaptive ones may differ in their finest level."""
    new, name = series.layout, series.inputs[0].name
    if getattr(series, "adaptive", False):
        new = replace(new, shape=stored.shape, coordinates={})
    clocks = [dict(layout.attributes.get("time", {})) for layout in (new, stored)]
    difference = ""
    if new.fields != stored.fields:
        difference = f"has the fields {', '.join(new.fields)}, and the store {', '.join(stored.fields)}"
    elif new.shape != stored.shape:
        difference = f"has the shape {shape_text(new.shape)}, and the store {shape_text(stored.shape)}"
    elif new.dtype != stored.dtype:
        difference = f"or a later one needs {new.dtype}, and the store was made for {stored.dtype}"
    elif clocks[0] != clocks[1]:
        difference = (
            f"counts time in {clocks[0].get('units', 'no unit')}, and the store in {clocks[1].get('units', 'none')}"
        )
    elif not np.array_equal(np.asarray(new.point_order), np.asarray(stored.point_order)):
        difference = "has other points than the store"
    for axis in sorted(new.coordinates.keys() & stored.coordinates.keys()) if not difference else ():
        own, known = new.coordinates[axis].values, stored.coordinates[axis].values
        if own.ndim == 1 and own.dtype.kind in "fiu" and not _close(own.astype(float), known.astype(float)):
            difference = f"has other {axis} coordinates than the store"
    if difference:
        raise InputError(f"{name}: this input {difference}. {ways_out}")


def _close(own: np.ndarray, known: np.ndarray) -> bool:
    slack = 1e-4 * float(np.ptp(np.nan_to_num(known)))
    return own.shape == known.shape and np.allclose(own, known, rtol=2e-7, atol=slack, equal_nan=True)
