"""From stored numbers to physical values, by the CF conventions."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streampod.core.arrays import Floats
from streampod.core.attributes import text_of

VALIDITY_ATTRIBUTES = ("valid_range", "valid_min", "valid_max")
_ATTRIBUTES = frozenset(
    ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned", *VALIDITY_ATTRIBUTES)
)
# What the NetCDF library puts where nothing was written. Bytes have no such value.
_NETCDF_FILL = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


@dataclass(frozen=True, slots=True, kw_only=True)
class Packing:
    """value = stored * scale + offset, or NaN where the stored number is a missing one or out of range."""

    scale: float = 1.0
    offset: float = 0.0
    missing: tuple[Any, ...] = ()
    lowest: Any = None
    highest: Any = None
    limits_are_physical: bool = False
    unsigned: bool = False

    @property
    def rescales(self) -> bool:
        """Whether values differ from the stored numbers, missing ones aside."""
        return self.scale != 1 or self.offset != 0

    def unpack(self, stored: NDArray[Any], out: Floats) -> None:
        """Allocates one flag for each value."""
        numbers = np.asarray(stored)
        if self.unsigned:
            numbers = numbers.view(numbers.dtype.str.replace("i", "u"))
        out[...] = numbers
        if self.rescales:
            out *= self.scale
            out += self.offset
        for value in self.missing:
            np.copyto(out, np.nan, where=numbers == value)
        limited = out if self.limits_are_physical else numbers
        if self.lowest is not None:
            np.copyto(out, np.nan, where=limited < self.lowest)
        if self.highest is not None:
            np.copyto(out, np.nan, where=limited > self.highest)
        if isinstance(stored, np.ma.MaskedArray):
            np.copyto(out, np.nan, where=stored.mask)


PLAIN = Packing()


def packing_of(attributes: Mapping[str, Any], dtype: np.dtype[Any], *, netcdf: bool = False) -> Packing:
    """The packing that the attributes declare. With `netcdf`, that library's default fill value is missing too."""
    if dtype.kind not in "iuf" or (not netcdf and _ATTRIBUTES.isdisjoint(attributes)):
        return PLAIN
    unsigned = dtype.kind == "i" and text_of(attributes.get("_Unsigned")).lower() == "true"

    def numbers(name: str) -> list[Any]:
        values = np.ravel(attributes.get(name, ()))
        if values.dtype.kind in "OSU":
            values = np.array(text_of(attributes[name]).replace(",", " ").split(), float)
        return list(values)

    def as_stored(value: Any) -> Any:
        if dtype.kind == "f":
            with np.errstate(over="ignore"):
                return dtype.type(value)  # a float32 1e20 differs from the float64 attribute
        return int(value) % 256**dtype.itemsize if unsigned and value < 0 else value

    scale, offset = float([*numbers("scale_factor"), 1][0]), float([*numbers("add_offset"), 0][0])
    fill = numbers("_FillValue")
    if netcdf and not fill and not unsigned and dtype.str[1:] in _NETCDF_FILL:
        fill = [_NETCDF_FILL[dtype.str[1:]]]
    limits = numbers("valid_range") or [[*numbers("valid_min"), None][0], [*numbers("valid_max"), None][0]]
    # Limits count in stored numbers, but many writers give fractional ones for packed integers.
    physical = dtype.kind != "f" and (scale, offset) != (1, 0) and any(isinstance(v, np.floating) for v in limits)
    lowest, highest = (limit if limit is None or physical else as_stored(limit) for limit in limits)
    if physical:
        slack = abs(scale) / 2
        lowest, highest = (None if lowest is None else lowest - slack), (None if highest is None else highest + slack)
    packing = Packing(
        scale=scale,
        offset=offset,
        missing=tuple({as_stored(value) for value in fill + numbers("missing_value") if value == value}),
        lowest=lowest,
        highest=highest,
        limits_are_physical=physical,
        unsigned=unsigned,
    )
    return PLAIN if packing == PLAIN else packing
