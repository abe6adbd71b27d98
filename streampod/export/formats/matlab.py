"""MATLAB files: version 5 where the array fits it, else 7.3. The entries are the last axis, as MATLAB users expect."""

import math
import re
import struct
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from streampod.core.arrays import Box
from streampod.export.formats.hdf5 import new_hdf5
from streampod.export.job import Sink, WriteJob
from streampod.export.labelled import Names
from streampod.export.raw import RawArray
from streampod.export.spec import SIGNATURE

LARGEST_V5_BYTES = (1 << 31) - (1 << 12)
_ILLEGAL = re.compile(r"[^A-Za-z0-9_]")
_INT8, _INT32, _UINT32, _DOUBLE, _MATRIX = 1, 5, 6, 9, 14
_DOUBLE_CLASS, _COMPLEX_FLAG = 6, 0x800


def write_mat(job: WriteJob) -> None:
    path = job.targets.claim(job.target)
    # MATLAB's first axis is the fastest, so the file's axes are these, and MATLAB shows them reversed.
    shape = (*job.leading.values(), *job.layout.shape[::-1])
    shape = (1, *shape) if len(shape) == 1 else shape
    if job.count * job.entry_bytes <= LARGEST_V5_BYTES:
        _write_v5(job, path, shape)
    else:
        _write_v73(job, path, shape)


def _small_variables(job: WriteJob) -> dict[str, np.ndarray]:
    """Numbers as doubles of two axes or more, and text as rows of characters."""
    layout = job.layout
    wanted: list[tuple[str, Any]] = [(name, table.values) for name, table in job.spec.tables.items()]
    wanted += [(name, coordinate.values) for name, coordinate in layout.coordinates.items()]
    wanted += [("fields", layout.fields), ("axis_names", [*layout.axes, *reversed(job.leading)])]
    wanted += job.spec.attributes.items()
    texts = {name: table.attributes for name, table in job.spec.tables.items()}
    texts |= {name: layout.attributes.get(name, {}) for name in (*layout.coordinates, *layout.fields)}
    wanted += [
        (f"{name}_{key}", own[key]) for name, own in texts.items() for key in ("units", "calendar") if key in own
    ]
    names, variables = Names([job.spec.name], _ILLEGAL), {}
    for name, entry in wanted:
        values = np.atleast_1d(entry)
        if values.dtype.kind == "U":
            values = np.char.ljust(values, np.char.str_len(values).max())
        else:
            values = values.astype(np.result_type(values, float), copy=False)
            values = values[:, None] if values.ndim == 1 else values
        variables[names.new(name if re.match("[A-Za-z]", name) else f"x{name}")] = values
    return variables


def _header(version: str, number: int) -> bytes:
    return f"MATLAB {version} MAT-file, {SIGNATURE}".encode().ljust(116) + bytes(8) + struct.pack("<H2s", number, b"IM")


def _turning(job: WriteJob, write: Callable[[tuple[int | slice, ...], np.ndarray], None], axes: int) -> Sink:
    def sink(place: int, box: Box, values: np.ndarray) -> None:
        for field, own in enumerate(values):
            write((0, *job.stacked_index(place, box[::-1], field))[-axes:], own.T)

    return sink


def _element(kind: int, content: bytes) -> bytes:
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def _write_v5(job: WriteJob, path: Path, shape: tuple[int, ...]) -> None:
    takes = (np.real, np.imag)[: 1 + job.spec.is_complex]
    size = 8 * math.prod(shape)
    head = (
        _element(_UINT32, struct.pack("<II", _DOUBLE_CLASS | _COMPLEX_FLAG * job.spec.is_complex, 0))
        + _element(_INT32, np.array(shape[::-1], "<i4").tobytes())
        + _element(_INT8, job.spec.name.encode())
    )
    with path.open("wb") as file:
        scipy.io.savemat(file, _small_variables(job))
        file.write(struct.pack("<II", _MATRIX, len(head) + len(takes) * (8 + size)) + head)
        arrays = []
        for _ in takes:
            file.write(struct.pack("<II", _DOUBLE, size))
            arrays.append(RawArray.reserve(file, shape, "<f8"))

        def write(index: tuple[int | slice, ...], values: np.ndarray) -> None:
            for array, take in zip(arrays, takes, strict=True):
                array[index] = take(values)

        job.fill(_turning(job, write, len(shape)))
        file.seek(0)
        file.write(_header("5.0", 0x100))


def _stored_as(values: np.ndarray) -> np.ndarray:
    values = np.ascontiguousarray(values)
    return values.view([("real", "f8"), ("imag", "f8")]) if values.dtype.kind == "c" else values


def _write_v73(job: WriteJob, path: Path, shape: tuple[int, ...]) -> None:
    with new_hdf5(path, job, userblock_size=512) as file:
        for name, values in _small_variables(job).items():
            if values.dtype.kind == "U":
                characters = values.view(np.uint32).reshape(len(values), -1).clip(0, 0xFFFD).astype(np.uint16)
                marks = {"MATLAB_class": np.bytes_("char"), "MATLAB_int_decode": np.int32(2)}
                file.create_dataset(name, data=characters.T).attrs.update(marks)
            else:
                file.create_dataset(name, data=_stored_as(values.T)).attrs["MATLAB_class"] = np.bytes_("double")
        dtype = _stored_as(np.zeros(1, job.spec.fields.dtype)).dtype
        stack = file.create_dataset(job.spec.name, shape, dtype)
        stack.attrs["MATLAB_class"] = np.bytes_("double")
        job.fill(_turning(job, lambda index, values: stack.__setitem__(index, _stored_as(values)), len(shape)))
    with path.open("r+b") as plain:
        plain.write(_header("7.3", 0x200))
