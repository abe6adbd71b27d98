"""Encoding rows of blocks as compressed chunks."""

from typing import Any

import numpy as np
from numcodecs import zstd
from numpy.typing import NDArray

from streampod.store import codec
from streampod.store.files import checksum
from streampod.store.segments import KEY_END, Chunk

__all__ = ["KEY_END", "Chunk", "Encoder", "decoded_bytes"]

CHUNK_VALUES = 1 << 15


def blocks_per_chunk(size: int) -> int:
    return max(1, min(512, CHUNK_VALUES // size))


def decoded_bytes(rows: Any, blocks: Any, planes: Any, size: int) -> Any:
    return codec.ROW_BYTES * rows + blocks * (codec.KEY_PLANES + planes * size)


class Encoder:
    """Holds the scratch arrays (under 1 MiB, or 16 bytes a value of one block) for one thread."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._most = blocks_per_chunk(size)
        self._work = np.empty(self._most * (size + 1), np.int64)
        self._out = np.empty(decoded_bytes(1024, self._most, 8, size), np.uint8)

    def encode(
        self,
        part: int,
        first_row: int,
        counts: NDArray[np.int64],
        keys: NDArray[np.int64],
        values: NDArray[Any],
        steps: NDArray[Any],
        inverses: NDArray[Any] | None = None,
    ) -> list[Chunk]:
        """Round blocks to multiples of their row's step, and compress them.

        Row `first_row + i` has the next `counts[i]` entries of `keys` (ascending) and of `values` (blocks, size),
        float32 or float64. No value may exceed 2**62 steps, and a row must keep one step within a part. The stored
        integers are `rint(values * inverses[i])`, where `inverses` has the type of `values` and defaults to 1 / steps.
        """
        if inverses is None:
            inverses = (1 / steps).astype(values.dtype)
        cuts = np.empty((len(counts) + len(keys) // ((self._most + 1) // 2) + 1, 4), np.int64)
        chunks = []
        for cut in cuts[: codec.cut_chunks(counts, keys, self._most, cuts)]:
            blocks, planes, first, last = codec.pack(cut, counts, keys, values, inverses, steps, self._work, self._out)
            if blocks:
                row, end_row = cut[:2].tolist()
                content = zstd.compress(self._out[: decoded_bytes(end_row - row, blocks, planes, self.size)], 1)
                chunks.append(
                    Chunk(part, first, last, first_row + row, end_row - row, blocks, planes, checksum(content), content)
                )
        return chunks
