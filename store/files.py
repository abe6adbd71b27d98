"""Atomic commits, and small JSON records with a checksum. No numpy, so that `info` starts quickly."""

import json
import os
import secrets
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import google_crc32c

from streampod.store.errors import DamageError

PARTIAL = ".partial"


def checksum(data: Any, start: int = 0) -> int:
    """CRC-32C of a contiguous buffer, continuing from `start`."""
    return int(google_crc32c.extend(start, data))


def unique_name() -> str:
    return secrets.token_hex(8)


def commit(path: Path, pieces: Iterable[Any], *, durable: bool = True) -> None:
    """Write the buffers to `path` so that a crash leaves either the old file or the whole new one."""
    partial = path.with_name(f".{unique_name()}{PARTIAL}")
    try:
        with open(partial, "wb", buffering=1 << 19) as file:
            for piece in pieces:
                file.write(piece)
            file.flush()
            if durable:
                os.fsync(file.fileno())
        os.replace(partial, path)
    except BaseException:
        partial.unlink(missing_ok=True)
        raise
    if durable:
        _sync_folder(path.parent)


def make_folder(path: Path) -> Path:
    if not path.is_dir():
        make_folder(path.parent)
        path.mkdir(exist_ok=True)
        _sync_folder(path.parent)
    return path


def _sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != 22:  # EINVAL: some network file systems cannot sync a folder
            raise
    finally:
        os.close(descriptor)


def _framed(text: bytes) -> list[bytes]:
    return [b'{"crc32c": "%08x", "value": ' % checksum(text), text, b"}\n"]


def write_record(path: Path, value: Any, *, durable: bool = True) -> None:
    text = json.dumps(value, allow_nan=False).encode()
    commit(path, _framed(text), durable=durable)


def read_record(path: Path) -> Any:
    try:
        content = path.read_bytes()
    except FileNotFoundError:
        raise DamageError(path, "the file is missing") from None
    text = content[32:-2]
    if content != b"".join(_framed(text)):
        raise DamageError(path, "the checksum does not match")
    return json.loads(text)
