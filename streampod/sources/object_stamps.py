"""The stamps of arrays that the caller has in hand: a checksum, or the state of the file behind and the part taken."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from streampod.core.calendars import Clock, Times
from streampod.core.checksums import array_checksum
from streampod.core.stamps import Stamp
from streampod.sources.contents import Variable, blaming
from streampod.sources.discovery.file_states import linked_states
from streampod.sources.discovery.files import describe_input
from streampod.sources.formats.registry import HDF5, format_by_content
from streampod.sources.interpret.spec import FieldSpec
from streampod.sources.storage import as_slice
from streampod.sources.strided import Strided

_ARRAY_LIBRARIES = {"numpy", "h5py", "zarr", "dask", "xarray", "netCDF4"}
# xarray's wrappers around a file's variable that choose no part of it.
_WHOLE_WRAPPERS = {
    "MemoryCachedArray", "CopyOnWriteArray", "_ElementwiseFunctionArray", "NativeEndiannessArray", "BooleanTypeArray",
}  # fmt: skip
_DECODING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")


def library_of(value: Any) -> str | None:
    """The array library that the value's class comes from, without importing any."""
    packages = (kind.__module__.partition(".")[0] for kind in type(value).__mro__)
    return next((package for package in packages if package in _ARRAY_LIBRARIES), None)


def joined(stamps: Sequence[Stamp]) -> Stamp:
    """One stamp for several arrays."""
    mains, details, conclusive = zip(*stamps, strict=True)
    return Stamp(" ".join(filter(None, mains)), " ".join(details).strip(), all(conclusive))


def stamp_of(owner: Any, field: FieldSpec, variable: Variable, steps: range) -> Stamp:
    """The stamp of some steps of a field's `variable`, which is the user's object `owner` or lies in it."""
    name, time_axis = field.name, field.roles.time
    array: Any = getattr(variable.storage, "array", None)
    if isinstance(array, np.ndarray):
        taken = array if time_axis is None else np.moveaxis(array, time_axis, 0)[as_slice(steps)]
        return Stamp(f"crc32c:{array_checksum(taken):08x}")
    if library_of(array) == "dask":
        return Stamp(array.name, conclusive=False)  # the name is of its tasks, whatever their files now hold
    path, part = _file_behind(owner, variable)
    detail: str | None = ""
    if library_of(array) == "xarray":
        view = _lazy_view(array)
        detail = view.text if view else None
    elif library_of(array) == "netCDF4":
        detail = array.group().path.strip("/")
    if not path or not os.path.exists(path):
        return Stamp(f"{name} {part}", detail or "", conclusive=False)
    file = describe_input((os.fspath(path),)).stamp
    details = [detail, file.detail, *linked_states(_linked_files(owner, field, variable))]
    main = f"{name} {os.path.abspath(path)} {file.main} {part}"
    mapped = getattr(getattr(variable.storage, "source", None), "mapped_for_writing", False)
    return Stamp(main, " ".join(filter(None, details)), detail is not None and not mapped)


def stamp_of_times(times: Times, clock: Clock) -> Stamp:
    """Equal values at other times are other snapshots."""
    return Stamp("", f"times:{array_checksum(times):08x} {clock.units}" if np.isfinite(times).any() else "")


def _linked_files(owner: Any, field: FieldSpec, variable: Variable) -> list[str]:
    """The other files that a variable of an HDF5 or NetCDF-4 file takes its values from."""
    array: Any = getattr(variable.storage, "array", None)
    if library_of(owner) == "h5py":
        from streampod.sources.formats.hdf5_links import linked_files

        return linked_files(owner.id, ["."] if hasattr(owner, "dtype") else field.names_in_file(variable))
    if library_of(array) == "netCDF4":
        return _linked_from(array.group().filepath(), f"{array.group().path}/{array.name}")
    if library_of(array) == "xarray" and (view := _lazy_view(array)):
        return _linked_from(view.path, view.name)
    return []


def _linked_from(path: str, name: str) -> list[str]:
    if not os.path.isfile(path) or format_by_content(path) is not HDF5:
        return []
    from streampod.sources.formats.hdf5_files import open_root
    from streampod.sources.formats.hdf5_links import linked_files

    with blaming(path):
        return linked_files(open_root(path).id, [name])


def _file_behind(owner: Any, variable: Variable) -> tuple[str, str]:
    """Its path, and which part of it the array is. Either may be empty."""
    storage = variable.storage
    part = f"{storage.offset}{storage.strides}" if isinstance(storage, Strided) else ""
    match library_of(owner):
        case "h5py":
            return owner.file.filename, owner.name
        case "zarr":
            return (os.path.join(owner.store.root, owner.path) if hasattr(owner.store, "root") else ""), part
        case "netCDF4":
            return (owner.group() if hasattr(type(owner), "group") else owner).filepath(), owner.name
        case "xarray":
            labels = (f"{array_checksum(np.asarray(axis)):08x}" for axis in getattr(owner, "coords", {}).values())
            return owner.encoding.get("source", ""), " ".join(labels)
    return getattr(getattr(storage, "source", None), "path", ""), part


class _LazyView(NamedTuple):
    path: str
    name: str  # within the file
    text: str  # for the stamp: the file's state, the name, the part taken, and how it is decoded


def _lazy_view(variable: Any) -> _LazyView | None:
    """Which part of which variable of which file a lazily opened xarray variable is. None if that cannot be told."""
    array: Any = getattr(variable, "_data", None)
    indices = []
    while hasattr(array, "array"):
        if hasattr(array, "key"):
            if array.shape != array.array.shape or not all(map(_takes_all, array.key.tuple, array.shape)):
                indices.append(",".join(map(_index_text, array.key.tuple)))
        elif type(array).__name__ not in _WHOLE_WRAPPERS:
            return None
        array = array.array
    source = variable.encoding.get("source", "")
    if not hasattr(array, "variable_name") or not os.path.exists(source):
        return None
    group = (getattr(array.datastore, "_group", None) or "").strip("/")
    decoded = [key for key in _DECODING if key in variable.encoding]
    name, state = f"{group}/{array.variable_name}", describe_input((os.fspath(source),)).stamp.text
    return _LazyView(os.fspath(source), name, f"{state} {name}{indices} {','.join(decoded)}".strip())


def _takes_all(index: Any, length: int) -> bool:
    return isinstance(index, slice) and range(length)[index] == range(length)


def _index_text(index: Any) -> str:
    if isinstance(index, slice):
        return f"{index.start}:{index.stop}:{index.step}"
    return f"{np.shape(index)}{array_checksum(np.atleast_1d(index).astype(np.int64)):08x}"
