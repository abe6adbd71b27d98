"""Arrays that the caller already has in hand: numpy, h5py, zarr, dask, xarray, netCDF4, or a dict of them."""

import math
import os
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import google_crc32c
import numpy as np
from numpy.typing import NDArray

from streampod.errors import InputError
from streampod.sources.contents import UNNAMED, Contents, Variable
from streampod.sources.fields import Catalogue
from streampod.sources.files import describe_input
from streampod.sources.packing import VALIDITY_ATTRIBUTES, packing_of
from streampod.sources.protocol import Input
from streampod.sources.recipe import Recipe
from streampod.sources.storage import Sliced, Storage, as_slice, part_of, slabs
from streampod.sources.strided import File, Strided

_ARRAY_LIBRARIES = {"numpy", "h5py", "zarr", "dask", "xarray", "netCDF4"}


def library_of(value: Any) -> str | None:
    packages = (kind.__module__.partition(".")[0] for kind in type(value).__mro__)
    return next((package for package in packages if package in _ARRAY_LIBRARIES), None)


def contents_of(value: Any, label: str) -> Contents:
    library = library_of(value)
    if library == "xarray" and hasattr(value, "coords"):
        return _xarray_contents(value, label)
    if library == "zarr":
        from streampod.sources import zarr_stores

        return zarr_stores.contents_of(value, label)
    if library == "h5py":
        return _h5py_contents(value, label)
    if library == "netCDF4" and hasattr(type(value), "variables"):
        value = value.variables
    if isinstance(value, Mapping):
        return Contents(path=label, variables={str(name): _variable(item, label) for name, item in value.items()})
    return Contents(path=label, variables={UNNAMED: _variable(value, label)}, unnamed=True)


def _h5py_contents(value: Any, label: str) -> Contents:
    from streampod.sources import hdf5

    if not value.id.valid:
        raise InputError("The h5py object belongs to a file that is closed. Keep it open, or give its path.")
    on_disk = value.file.driver == "sec2" and os.path.isfile(value.file.filename)
    if value.file.mode != "r":
        value.file.flush()
    file = File(value.file.filename) if on_disk else None
    if hasattr(value, "dtype"):
        return Contents(path=label, variables={UNNAMED: hdf5.variable_of(value, file)}, unnamed=True)
    return hdf5.contents_of(value, label, file)


def _xarray_contents(value: Any, label: str) -> Contents:
    variables = {str(name): _variable(coordinate.variable, label) for name, coordinate in value.coords.items()}
    is_dataset = hasattr(value, "data_vars")
    for name, array in (value.data_vars if is_dataset else {value.name or UNNAMED: value}).items():
        variable = _variable(array.variable, label)
        coordinates = " ".join(map(str, array.coords))
        variables[str(name)] = replace(variable, attributes={**variable.attributes, "coordinates": coordinates})
    return Contents(path=label, variables=variables, unnamed=not is_dataset and not value.name)


def _variable(value: Any, label: str) -> Variable:
    library = library_of(value)
    axes: tuple[str, ...] = ()
    attributes: dict[str, Any] = {}
    if library == "xarray":
        axes, attributes = tuple(map(str, value.dims)), dict(value.attrs)
        if "scale_factor" in value.encoding or "add_offset" in value.encoding:  # limits of the packed numbers
            attributes = {name: item for name, item in attributes.items() if name not in VALIDITY_ATTRIBUTES}
        if value.chunks or value._in_memory:
            value = value.data
    elif library == "netCDF4":  # it unpacks by itself, to a type that only a value shows
        axes, attributes = value.dimensions, {name: getattr(value, name, "") for name in ("units", "calendar")}
    elif library is None and not (hasattr(value, "shape") and isinstance(getattr(value, "dtype", None), np.dtype)):
        try:
            value = np.asarray(value)
        except ValueError as error:
            raise InputError(f"{label} is no array ({error}). Give each snapshot as a numpy array.") from None
    dtype = np.dtype(float if library == "netCDF4" and hasattr(value, "scale_factor") else value.dtype)
    if any(map(math.isnan, value.shape)):
        raise InputError(f"{label} has an unknown shape. Call compute_chunk_sizes() on it first.")
    return Variable(
        shape=tuple(value.shape),
        dtype=dtype,
        storage=_storage(value),
        axes=axes,
        attributes=attributes,
        packing=packing_of(attributes, dtype),
    )


class _Computed(Sliced):
    def load(self, index: tuple[slice, ...]) -> NDArray[Any]:
        # On this thread: dask's own pool would hold a chunk for every core.
        return np.asanyarray(self.array[index].compute(scheduler="synchronous"))


def _storage(value: Any) -> Storage:
    library = library_of(value)
    if library == "dask":
        return _Computed(value, value.chunksize)
    if library == "xarray":
        preferred = value.encoding.get("preferred_chunks", {})
        return Sliced(value, tuple(preferred.get(axis, 1) for axis in value.dims) if preferred else None)
    if isinstance(value, np.memmap) and (mapped := _mapped_storage(value)):
        return mapped
    chunks = getattr(value, "chunks", None) if library in ("h5py", "zarr") else None
    return Sliced(value, chunks)


def _mapped_storage(array: np.memmap) -> Storage | None:
    """Pages that are read through a mapping stay resident, and would break the cap."""
    whole = array
    while isinstance(whole.base, np.memmap):
        whole = whole.base
    if (
        not array.filename
        or array.mode == "c"
        or min(array.strides, default=0) <= 0
        or not os.path.isfile(array.filename)
    ):
        return None
    offset = whole.offset + array.ctypes.data - whole.ctypes.data
    return Strided(File(os.fspath(array.filename)), offset, array.dtype, array.strides)


def checksum(array: NDArray[Any], crc: int = 0) -> int:
    """Of the values in C order, whatever the strides, and of the mask."""
    if array.size and not array.dtype.hasobject:
        for _, part in slabs(tuple(map(range, array.shape)), array.itemsize):
            piece = part_of(array, map(as_slice, part))
            if isinstance(piece, np.ma.MaskedArray):
                piece = np.ma.filled(piece.astype(np.float64), np.nan)
            crc = google_crc32c.extend(crc, np.ascontiguousarray(piece).reshape(-1).view(np.uint8))
    return crc


class NamedArray(str):
    """Stands for an array where a setting holds a file's name. The name changes with the values."""

    contents: Contents

    @classmethod
    def of(cls, value: Any, role: str) -> "NamedArray":
        values = np.asarray(np.ma.filled(value, 0) if np.ma.isMaskedArray(value) else value)
        if values.dtype.kind not in "biuf" or not values.ndim:
            raise InputError(f"{role} is neither a file's name nor an array of real numbers. Give one of those.")
        name = cls(f"<{role} of shape {values.shape}, checksum {checksum(values):08x}>")
        name.contents = contents_of(value if library_of(value) == "xarray" else values, name)
        return name


class ObjectOrigin:
    """Implements `Origin` for one array, or one collection of them."""

    noun = "array"
    column_fields: Sequence[str] = ()
    keep_order = False

    def __init__(self, value: Any) -> None:
        self._value = value
        self._label = f"<{library_of(value) or 'Python'} {type(value).__name__}>"
        self._contents = contents_of(value, self._label)
        self.notices: list[str] = []

    def __len__(self) -> int:
        return 1

    def open(self, number: int) -> list[Contents]:
        return [self._contents]

    def guard(self, number: int) -> AbstractContextManager[Any]:
        return nullcontext()  # what the caller's own object raises is the caller's to see

    def size(self, number: int) -> int:
        return 0

    def describe(self, number: int, recipe: Recipe, steps: range) -> Input:
        catalogue, stamps, size = Catalogue(self._contents, alone=True), [], 0
        for pick in recipe.picks:
            variable, time = catalogue[pick.name], pick.roles.time
            count = math.prod(variable.shape) // (1 if time is None else variable.shape[time])
            size += variable.dtype.itemsize * count * len(steps)
            array: Any = getattr(variable.storage, "array", None)
            if isinstance(array, np.ndarray):
                taken = array if time is None else np.moveaxis(array, time, 0)[as_slice(steps)]
                stamps.append(f"crc32c:{checksum(taken):08x}")
            elif library_of(array) == "dask":
                stamps.append(array.name)
            else:
                stamps.append(f"{pick.name} {self._identity(variable, steps)}")
        return Input(self._label, " ".join(stamps), len(steps), size)

    def _identity(self, variable: Variable, steps: range) -> str:
        """The file behind the array and its state, and which part of it the array is."""
        value, storage = self._value, variable.storage
        part = f"{storage.offset}{storage.strides}" if isinstance(storage, Strided) else ""
        match library_of(value):
            case "h5py":
                path, part = value.file.filename, value.name
            case "zarr":
                path = (
                    os.path.join(getattr(value.store, "root", ""), value.path) if hasattr(value.store, "root") else ""
                )
            case "netCDF4":
                path, part = (value.group() if hasattr(type(value), "group") else value).filepath(), value.name
            case "xarray":
                path = value.encoding.get("source", "")
                part = " ".join(f"{checksum(np.asarray(axis)):08x}" for axis in getattr(value, "coords", {}).values())
            case _:
                path = getattr(getattr(storage, "source", None), "path", "")
        if not path or not os.path.exists(path):
            return part
        return f"{os.path.abspath(path)} {describe_input((os.fspath(path),)).stamp} {part}"
