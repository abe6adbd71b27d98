""".npy and .npz files, read by offset. Nothing is ever unpickled."""

import io
import math
import struct
import zipfile
from functools import lru_cache
from typing import Any

import numpy as np

from streampod.core.series import ReadOptions
from streampod.errors import InputError
from streampod.sources.contents import UNNAMED, Contents, LazyMapping, Opener, Variable
from streampod.sources.inflated import HELD_BYTES, Inflated
from streampod.sources.strided import ByteSource, File, Strided, dense_strides, read_bytes

_LONGEST_HEADER = 1 << 16


def opener(options: ReadOptions) -> Opener:
    """An opener for .npy and .npz files, which it tells apart by their suffix."""
    return lambda path: _open_archive(File(path), options) if path.lower().endswith(".npz") else _open_array(File(path))


def _open_array(file: File) -> Contents:
    variable, end = _array_at(file, 0)
    if not variable.dtype.hasobject:
        file.require(end)
    return Contents(path=file.path, variables={UNNAMED: variable}, unnamed=True)


def _array_at(source: ByteSource, start: int) -> tuple[Variable, int]:
    """The array whose header begins at `start`, and the offset of its end."""
    signature, version, length = struct.unpack("<6sBxI", read_bytes(source, start, 12))
    size = 10 + length % 65536 if version == 1 else 12 + length
    if signature != b"\x93NUMPY" or size > _LONGEST_HEADER:
        raise ValueError("it does not begin like a .npy file")
    shape, fortran, dtype = _parse_header(read_bytes(source, start + 8, size - 8), version)
    storage = Strided(source, start + size, dtype, dense_strides(shape, dtype.itemsize, "F" if fortran else "C"))
    return Variable(shape=shape, dtype=dtype, storage=storage), start + size + dtype.itemsize * math.prod(shape)


@lru_cache(maxsize=16)
def _parse_header(header: bytes, version: int) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    parse = np.lib.format.read_array_header_1_0 if version == 1 else np.lib.format.read_array_header_2_0
    return parse(io.BytesIO(header))


def _open_archive(file: File, options: ReadOptions) -> Contents:
    with zipfile.ZipFile(file.path) as archive:
        members = {info.filename[:-4]: info for info in archive.infolist() if info.filename.endswith(".npy")}
    variables = LazyMapping(lambda: list(members), lambda name: _member(file, members[name]))
    streams = min(len(options.fields) or 3, sum(info.compress_type != zipfile.ZIP_STORED for info in members.values()))
    return Contents(
        path=file.path, variables=variables, stackable=True, held_bytes=streams * HELD_BYTES + 600 * len(members)
    )


def _member(file: File, info: zipfile.ZipInfo) -> Variable:
    start = info.header_offset + 30 + sum(struct.unpack("<HH", file.bytes_at(info.header_offset + 26, 4)))
    if info.compress_type == zipfile.ZIP_STORED:
        return _array_at(file, start)[0]
    if info.compress_type != zipfile.ZIP_DEFLATED:
        raise InputError(f"{file.path} is compressed in a way that numpy does not write. Save it with numpy.savez.")
    stream = Inflated(file, start, start + info.compress_size, info.CRC)
    stream.size = info.file_size
    return _array_at(stream, 0)[0]
