"""MATLAB files: version 5 where the array fits it, else 7.3. The entries are the last axis, as MATLAB users expect."""

import math
import re
import struct
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.io

from streampod.core.arrays import Box
from streampod.export.formats.hdf5 import reserve_dataset, signed_hdf5
from streampod.export.job import WriteJob
from streampod.export.labelled import Names, real_parts
from streampod.export.raw import Index, RawArray
from streampod.export.spec import SIGNATURE
from streampod.store.hdf5_files import NewHdf5

LARGEST_V5_BYTES = (1 << 31) - (1 << 12)
_ILLEGAL = re.compile(r"[^A-Za-z0-9_]")
_INT8, _INT32, _UINT32, _DOUBLE, _MATRIX = 1, 5, 6, 9, 14
_DOUBLE_CLASS, _COMPLEX_FLAG = 6, 0x800
_COMPLEX_PAIR = np.dtype([("real", "f8"), ("imag", "f8")])

Write = Callable[[Index, np.ndarray], None]
"""Assigns to an array whose axes are in the file's order: MATLAB's first axis is the fastest, and so comes last."""


def write_mat(job: WriteJob) -> None:
    path = job.targets.claim(job.target)
    shape = (*job.leading.values(), *job.layout.shape[::-1])
    shape = (1, *shape) if len(shape) == 1 else shape
    variables = _small_variables(job)
    if max(job.count * job.entry_bytes, *(8 * values.size for values in variables.values())) <= LARGEST_V5_BYTES:
        _write_v5(job, path, shape, variables)
    else:
        _write_v73(job, path, shape, variables)


def _small_variables(job: WriteJob) -> dict[str, np.ndarray]:
    """Numbers with two axes or more, and text as rows of characters."""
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
        elif values.ndim == 1:
            values = values[:, None]
        variables[names.new(name if re.match("[A-Za-z]", name) else f"x{name}")] = values
    return variables


def _header(version: str, number: int) -> bytes:
    return f"MATLAB {version} MAT-file, {SIGNATURE}".encode().ljust(116) + bytes(8) + struct.pack("<H2s", number, b"IM")


def _fill(job: WriteJob, write: Write, axes: int) -> None:
    def sink(place: int, box: Box, values: np.ndarray) -> None:
        for field, own in enumerate(values):
            write((0, *job.stacked_index(place, box[::-1], field))[-axes:], own.T)

    job.fill(sink)


def _write_v5(job: WriteJob, path: Path, shape: tuple[int, ...], variables: dict[str, np.ndarray]) -> None:
    with path.open("wb") as file:
        file.write(_header("5.0", 0x100))
        for name, values in variables.items():
            if values.dtype.kind == "U":
                scipy.io.savemat(file, {name: values})  # which writes a header only at the start of a file
            else:
                _reserve_v5(file, name, values.T.shape, values.dtype)((), values.T)
        _fill(job, _reserve_v5(file, job.spec.name, shape, job.spec.fields.dtype), len(shape))


def _element(kind: int, content: bytes) -> bytes:
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def _reserve_v5(file: BinaryIO, name: str, shape: tuple[int, ...], dtype: np.dtype) -> Write:
    """A matrix of doubles: all real parts, then any imaginary ones."""
    takes, size = real_parts(dtype).values(), 8 * math.prod(shape)
    flags = _DOUBLE_CLASS | (_COMPLEX_FLAG if dtype.kind == "c" else 0)
    head = (
        _element(_UINT32, struct.pack("<II", flags, 0))
        + _element(_INT32, np.array(shape[::-1], "<i4").tobytes())
        + _element(_INT8, name.encode())
    )
    file.write(struct.pack("<II", _MATRIX, len(head) + len(takes) * (8 + size)) + head)
    arrays = []
    for _ in takes:
        file.write(struct.pack("<II", _DOUBLE, size))
        arrays.append(RawArray.reserve(file, shape, "<f8"))

    def write(index: Index, values: np.ndarray) -> None:
        for array, take in zip(arrays, takes, strict=True):
            array[index] = take(values)

    return write


def _write_v73(job: WriteJob, path: Path, shape: tuple[int, ...], variables: dict[str, np.ndarray]) -> None:
    with signed_hdf5(path, job, userblock_size=512) as file:
        for name, values in variables.items():
            if values.dtype.kind == "U":
                characters = values.view(np.uint32).reshape(len(values), -1).clip(0, 0xFFFD).astype(np.uint16)
                marks = {"MATLAB_class": np.bytes_("char"), "MATLAB_int_decode": np.int32(2)}
                file.create_dataset(name, data=characters.T).attrs.update(marks)
            else:
                _reserve_v73(file, name, values.T.shape, values.dtype)((), values.T)
        _fill(job, _reserve_v73(file, job.spec.name, shape, job.spec.fields.dtype), len(shape))
    with path.open("r+b") as plain:
        plain.write(_header("7.3", 0x200))


def _reserve_v73(file: NewHdf5, name: str, shape: tuple[int, ...], dtype: np.dtype) -> Write:
    array = reserve_dataset(file, name, shape, _COMPLEX_PAIR if dtype.kind == "c" else "f8")
    file[name].attrs["MATLAB_class"] = np.bytes_("double")
    # A pair has the bytes of a complex number.
    return RawArray(array.file, array.offset, shape, np.dtype(complex if dtype.kind == "c" else float)).__setitem__
