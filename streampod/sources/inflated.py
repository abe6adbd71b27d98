"""Reading by offset in a compressed stream, without holding it."""

import threading
import zlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streampod.core.arrays import Bytes
from streampod.sources.contents import damaged
from streampod.sources.storage import SLAB_BYTES
from streampod.sources.strided import File

_INPUT_BYTES = 1 << 15
_MOST_BOOKMARKS = 32
DEFLATE_RATIO = 1032
"""No deflated data grow by more than this."""
HELD_BYTES = (_MOST_BOOKMARKS + 1) * (2 * _INPUT_BYTES + (1 << 14))


@dataclass(slots=True)
class _Inflater:
    decoder: Any
    consumed: int  # the offset of the next byte to fetch from the file
    produced: int = 0
    checksum: int = 0

    def copy(self) -> "_Inflater":
        return replace(self, decoder=self.decoder.copy())


class Inflated:
    """Implements `ByteSource` for a zlib stream or, given its `crc`, for the bare stream of a zip member.

    Reading onward costs nothing extra. Going back starts from the nearest of some bookmarks.
    """

    def __init__(self, file: File, start: int, end: int, crc: int | None = None) -> None:
        self._file, self._end, self._crc = file, end, crc
        self._cursor = _Inflater(zlib.decompressobj(zlib.MAX_WBITS if crc is None else -zlib.MAX_WBITS), start)
        self._bookmarks = [self._cursor.copy()]
        self._spacing = SLAB_BYTES
        self._lock = threading.Lock()
        self.size: int | None = None  # once it is known, reading the last values also checks the checksum

    def read_into(self, buffer: Bytes, offset: int) -> None:
        with self._lock:
            nearest = next(mark for mark in reversed(self._bookmarks) if mark.produced <= offset)
            if not nearest.produced <= self._cursor.produced <= offset:
                self._cursor = nearest.copy()
            while self._cursor.produced < offset + len(buffer):
                place = self._cursor.produced - offset
                if self._cursor.decoder.eof:
                    raise damaged(self._file.path, "its compressed data end early")
                data = self._advance(min(SLAB_BYTES, -place if place < 0 else len(buffer) - place))
                if place >= 0:
                    buffer[place : place + len(data)] = np.frombuffer(data, np.uint8)
            if self.size is not None and self._cursor.produced + 8 > self.size:
                while not self._cursor.decoder.eof:
                    self._advance(SLAB_BYTES)

    def _advance(self, most: int) -> bytes:
        cursor = self._cursor
        stored = cursor.decoder.unconsumed_tail
        if not stored:
            stored = self._file.bytes_at(cursor.consumed, min(_INPUT_BYTES, self._end - cursor.consumed))
            cursor.consumed += len(stored)
        data = cursor.decoder.decompress(stored, most)
        if not (stored or data or cursor.decoder.eof):
            raise damaged(self._file.path, "its compressed data end early")
        cursor.produced += len(data)
        if self._crc is not None:
            cursor.checksum = zlib.crc32(data, cursor.checksum)
            if cursor.decoder.eof and cursor.checksum != self._crc:
                raise damaged(self._file.path, "its checksum is wrong")
        if cursor.produced >= self._bookmarks[-1].produced + self._spacing and not cursor.decoder.eof:
            self._bookmarks.append(cursor.copy())
            if len(self._bookmarks) > _MOST_BOOKMARKS:
                self._bookmarks, self._spacing = self._bookmarks[::2], 2 * self._spacing
        return data
