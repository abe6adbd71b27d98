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
from streampod.sources.allowance import Allowance
from streampod.sources.contents import UNNAMED, Contents, LazyMapping, Opener, Variable
from streampod.sources.inflated import DEFLATE_RATIO, HELD_BYTES, Inflated
from streampod.sources.strided import ByteSource, File, Strided, dense_strides, read_bytes

_LONGEST_HEADER = 1 << 16
_END_RECORD_LENGTHS = (22, 22 + 65535)  # with no comment, and with the longest
_DIRECTORY_GROWTH = 20  # bytes of Python objects for each byte of an archive's list of members


def opener(options: ReadOptions) -> Opener:
    """An opener for .npy and .npz files, which it tells apart by their suffix."""

    def open_file(path: str, allowance: Allowance) -> Contents:
        file = File(path)
        return _open_archive(file, options, allowance) if path.lower().endswith(".npz") else _open_array(file)

    return open_file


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


def _open_archive(file: File, options: ReadOptions, allowance: Allowance) -> Contents:
    needed = _DIRECTORY_GROWTH * _directory_bytes(file)
    allowance.require(f"the names in {file.path}", needed, 3 * needed)  # each name may be a snapshot
    with zipfile.ZipFile(file.path) as archive:
        members = {info.filename[:-4]: info for info in archive.infolist() if info.filename.endswith(".npy")}
    variables = LazyMapping(lambda: list(members), lambda name: _member(file, members[name]))
    streams = min(len(options.fields) or 3, sum(info.compress_type != zipfile.ZIP_STORED for info in members.values()))
    return Contents(
        path=file.path, variables=variables, stackable=True, held_bytes=streams * HELD_BYTES + 600 * len(members)
    )


def _directory_bytes(file: File) -> int:
    """The size of the list of members, from the record at the archive's end."""
    for most in _END_RECORD_LENGTHS:
        length = min(file.size, most)
        _, found, record = file.bytes_at(file.size - length, length).rpartition(b"PK\x05\x06")
        if found:
            return min(file.size, int.from_bytes(record[8:12], "little"))
    return 0


def _member(file: File, info: zipfile.ZipInfo) -> Variable:
    start = info.header_offset + 30 + sum(struct.unpack("<HH", file.bytes_at(info.header_offset + 26, 4)))
    if info.compress_type == zipfile.ZIP_STORED:
        variable, end = _array_at(file, start)
        return _within(variable, end, min(start + info.file_size, file.size))
    if info.compress_type != zipfile.ZIP_DEFLATED:
        raise InputError(f"{file.path} is compressed in a way that numpy does not write. Save it with numpy.savez.")
    stream = Inflated(file, start, start + info.compress_size, info.CRC)
    stream.size = info.file_size
    return _within(*_array_at(stream, 0), min(info.file_size, DEFLATE_RATIO * min(info.compress_size, file.size)))


def _within(variable: Variable, end: int, member_end: int) -> Variable:
    if end > member_end and not variable.dtype.hasobject:
        raise ValueError(f"an array declares the shape {variable.shape}, which is more than it holds")
    return variable
