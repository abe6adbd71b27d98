"""Arrays on disk: a `.npy` file with its CRC-32C appended."""

import io
import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from streampod.store.errors import DamageError
from streampod.store.files import checksum, commit


def as_bytes(array: NDArray[Any]) -> NDArray[np.uint8]:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8)


def write_array(path: Path, array: NDArray[Any]) -> None:
    header = io.BytesIO()
    npy.write_array_header_1_0(
        header, {"descr": npy.dtype_to_descr(array.dtype), "fortran_order": False, "shape": array.shape}
    )
    head, body = header.getvalue(), as_bytes(array)
    commit(path, [head, body, checksum(body, checksum(head)).to_bytes(4, "little")])


def read_array(path: Path) -> NDArray[Any]:
    check = _Checked(path)
    content = np.empty(check.size, np.uint8)
    with check:
        check.read(content)
    header = io.BytesIO(content[:4096].tobytes())
    npy.read_magic(header)
    shape, _, dtype = npy.read_array_header_1_0(header)
    return content[header.tell() :][: math.prod(shape) * dtype.itemsize].view(dtype).reshape(shape)


def check_trailing_checksum(path: Path) -> None:
    """Check a file that ends in the CRC-32C of the rest, without holding it."""
    buffer = np.empty(1 << 20, np.uint8)
    with _Checked(path) as check:
        for start in range(0, check.size, len(buffer)):
            check.read(buffer[: check.size - start])


class _Checked:
    """Reads a file's content in order, and compares the trailing checksum at the end."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            self.size = path.stat().st_size - 4
        except FileNotFoundError:
            raise DamageError(path, "the file is missing") from None
        if self.size <= 0:
            raise DamageError(path, "the file is cut short")
        self.crc = 0

    def __enter__(self) -> "_Checked":
        self.file = open(self.path, "rb")
        return self

    def read(self, into: NDArray[np.uint8]) -> None:
        self.file.readinto(into.data)
        self.crc = checksum(into, self.crc)

    def __exit__(self, failure: type | None, *_: object) -> None:
        with self.file:
            if failure is None and self.file.read() != self.crc.to_bytes(4, "little"):
                raise DamageError(self.path, "the checksum does not match")
