"""Arrays of blocks that live in memory while the budget allows, and in a nameless file beyond that."""

import itertools
import math
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from streampod.core.arrays import Floats, Ints
from streampod.store.scratch import ScratchFile


class SpilledArray:
    """Read and written like an array, by a slice or by distinct indices. It starts as zeros."""

    def __init__(self, count: int, shape: tuple[int, ...], folder: Path | None) -> None:
        self.shape = (count, *shape)
        self._stride = 8 * math.prod(shape)
        self._file = ScratchFile(folder, count * self._stride)

    def __len__(self) -> int:
        return self.shape[0]

    def _indices(self, blocks: slice | Ints) -> Ints:
        return np.arange(*blocks.indices(len(self))) if isinstance(blocks, slice) else blocks

    def _runs(self, indices: Ints, values: Floats) -> Iterator[tuple[memoryview, int]]:
        edges = [*np.flatnonzero(np.diff(indices, prepend=-2) != 1).tolist(), len(indices)]
        for first, end in itertools.pairwise(edges):
            yield values[first:end].data.cast("B"), int(indices[first]) * self._stride

    def __getitem__(self, blocks: slice | Ints) -> Floats:
        indices = self._indices(blocks)
        values = np.empty((len(indices), *self.shape[1:]))
        for buffer, offset in self._runs(indices, values):
            self._file.read_into(buffer, offset)
        return values

    def __setitem__(self, blocks: slice | Ints, values: Floats) -> None:
        for buffer, offset in self._runs(self._indices(blocks), np.ascontiguousarray(values, np.float64)):
            self._file.write(buffer, offset)


BlockArray = SpilledArray | np.ndarray[Any, Any]


class Workspace:
    """One thread's memory for piles, the folder for those that exceed it, and its way to learn that the job ends."""

    def __init__(
        self, memory: float = math.inf, folder: Path | None = None, check_stop: Callable[[], None] = lambda: None
    ) -> None:
        self._free, self._folder, self.check_stop = memory, folder, check_stop

    def zeros(self, count: int, shape: tuple[int, ...]) -> BlockArray:
        size = 8 * count * math.prod(shape)
        if size > max(0, self._free):
            return SpilledArray(count, shape, self._folder)
        pile = np.zeros((count, *shape))
        self._free -= size
        weakref.finalize(pile, self._release, size)
        return pile

    def _release(self, size: int) -> None:
        self._free += size
