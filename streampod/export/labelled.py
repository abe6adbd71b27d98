"""An export as named variables on named axes, as NetCDF, Zarr, HDF5, MATLAB and xarray hold it."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from streampod.core.series import Layout
from streampod.export.spec import ExportSpec, LabelledArray

UNPRINTABLE = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")
_ILLEGAL = re.compile(r"^\W|[^\w.+@-]")


class Names:
    """Hands out names that formats accept, each once."""

    def __init__(self, taken: Iterable[str] = (), illegal: re.Pattern[str] = _ILLEGAL) -> None:
        self._taken, self._illegal = set(taken), illegal

    def new(self, wanted: str) -> str:
        stem = name = self._illegal.sub("_", wanted)[:56] or "_"
        copies = 1
        while name in self._taken:
            copies += 1
            name = f"{stem}_{copies}"
        self._taken.add(name)
        return name


@dataclass(frozen=True, slots=True)
class Labelled:
    grid_axes: tuple[str, ...]
    coordinates: dict[str, LabelledArray]  # of the grid
    fields: tuple[str, ...]

    @classmethod
    def of(cls, layout: Layout, taken: Iterable[str]) -> "Labelled":
        names = Names(taken)
        renamed = {name: names.new(name) for name in dict.fromkeys([*layout.axes, *layout.coordinates])}
        coordinates = {
            renamed[name]: LabelledArray(tuple(renamed[axis] for axis in axes), values, layout.attributes.get(name, {}))
            for name, (axes, values) in layout.coordinates.items()
        }
        return cls(tuple(renamed[axis] for axis in layout.axes), coordinates, tuple(map(names.new, layout.fields)))

    @property
    def auxiliary(self) -> list[str]:
        """The coordinates that are not named like their axis."""
        return [name for name, table in self.coordinates.items() if table.axes != (name,)]


def real_parts(dtype: np.dtype) -> dict[str, Callable[[Any], Any]]:
    """For formats with no complex numbers: how to take each real part of the values, by the ending of its name."""
    return {"_real": np.real, "_imag": np.imag} if dtype.kind == "c" else {"": np.real}


def reserved_names(spec: ExportSpec) -> list[str]:
    axes = [axis for table in spec.tables.values() for axis in table.axes]
    return [spec.name, spec.axis or spec.name, *spec.tables, *axes]


def field_attributes(spec: ExportSpec, layout: Layout, field: str) -> dict[str, str]:
    """Only an untreated field in time is still the quantity that its standard name says."""
    original = {"long_name": field, **layout.attributes.get(field, {})}
    name = original["long_name"]
    if spec.attributes.keys() & {"anomaly", "detrended"}:
        name = f"anomaly of {name}"
    if spec.axis != "time":
        name = f"{spec.title} of {name}"
    if name != original["long_name"]:
        original.pop("standard_name", None)
    return original | {"long_name": name}
