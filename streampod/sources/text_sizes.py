"""How many lines and numbers a text file has, found without holding it."""

import os
from collections.abc import Callable

import numpy as np

from streampod.sources.storage import SLAB_BYTES

_MOST_BLOCKS = 256
_IN_WORD = bytes(byte > ord(" ") and byte not in b",;|()" for byte in range(256))


def count_words(text: bytes) -> int:
    """The runs of bytes between blanks, separators and brackets. The zeros of UTF-16 separate nothing."""
    inside = np.frombuffer(text.translate(_IN_WORD, delete=b"\0"), np.uint8)
    return int(np.count_nonzero(inside[1:] > inside[:-1]) + inside[:1].sum())


def count_lines(text: bytes) -> int:
    """The line ends, of any system."""
    return text.count(b"\n") or text.count(b"\r")


def counted(path: str, count: Callable[[bytes], int], start: int = 0, end: int | None = None) -> int:
    """The sum of `count` over the blocks of a file, or of a part of it. For a long one it is estimated from some."""
    end = os.path.getsize(path) if end is None else end
    offsets = range(start, end, SLAB_BYTES)
    total = seen = 0
    with open(path, "rb") as file:
        for offset in offsets[:: len(offsets) // _MOST_BLOCKS + 1]:
            file.seek(offset)
            block = file.read(min(SLAB_BYTES, end - offset))
            total, seen = total + count(block), seen + len(block)
    return total * (end - start) // max(1, seen)
