"""Checksums, and small JSON records that carry one. No numpy, so that `info` starts quickly."""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import google_crc32c

from streampod.store.drafts import commit
from streampod.store.errors import DamageError


def checksum(data: Any, start: int = 0) -> int:
    """CRC-32C of a contiguous buffer, continuing from `start`."""
    return int(google_crc32c.extend(start, data))


def with_checksum(pieces: Iterable[Any]) -> Iterator[Any]:
    """The buffers, and then the four bytes of their checksum."""
    total = 0
    for piece in pieces:
        total = checksum(piece, total)
        yield piece
    yield total.to_bytes(4, "little")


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


def read_optional(path: Path) -> Any:
    """A record that only informs: None where it is absent or damaged."""
    try:
        return read_record(path)
    except (DamageError, OSError):
        return None
