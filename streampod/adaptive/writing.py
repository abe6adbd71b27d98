"""Storing trees in a forest. One field of one row is a unit: a part for each level, committed together."""

import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any, TypeVar

import numpy as np

from streampod.adaptive.geometry import BATCH_BYTES, LEVELS, Geometry
from streampod.adaptive.piles import Workspace
from streampod.adaptive.tree import Tree
from streampod.arrays import Bools, Floats, Ints
from streampod.context import Context
from streampod.ledger import stored_parts
from streampod.memory import MIB
from streampod.store.chunks import Chunk, Encoder
from streampod.store.files import make_folder
from streampod.store.segments import SegmentWriter, ledger_for, write_segment

Task = TypeVar("Task")

SEGMENT_BYTES = 4 * MIB
SHARED_BYTES = 2 * SEGMENT_BYTES + 4 * MIB  # the segment writer, and a forest's cache of indices
_UNIT_BYTES = 4 * MIB  # a larger unit waits in a temporary file, and gets a segment of its own
_LEAF_BYTES = 1500  # treecodes, neighbours and index entries, for each leaf


def working_bytes(geometry: Geometry, leaves: int) -> int:
    """What one thread needs beside its piles: buffers for reading and encoding, and the arrays of one batch."""
    return 14 * MIB + _UNIT_BYTES + 12 * max(BATCH_BYTES, geometry.family_bytes) + _LEAF_BYTES * leaves


def run_tasks(
    tasks: Sequence[Task],
    work: Callable[[Task, Workspace], None],
    context: Context,
    folder: Path | None,
    *,
    each: int,
    shared: int = SHARED_BYTES,
    concurrent: bool = True,
) -> None:
    """On as many threads as have `each` bytes. What is left of the budget is theirs for piles."""
    spare = context.budget.require(shared + each, "an adaptive tree") - shared
    workers = max(1, min(context.threads if concurrent else 1, spare // each, len(tasks)))

    def make_worker() -> Callable[[Task], None]:
        space = Workspace(0.9 * (spare // workers - each), folder, context.check_stop)
        return lambda task: work(task, space)

    # One BLAS thread for each worker: the products are small, and their last bits then don't depend on the threads.
    replace(context, threads=workers).run(tasks, make_worker, workers)


def stored_fields(folder: Path, rows: int, fields: int, context: Context) -> Bools:
    """`[row, field]`, as it is before any rank adds to it."""
    context.team.lead(lambda: make_folder(folder))
    stored = stored_parts(folder, rows, fields * LEVELS)[:, ::LEVELS].copy()
    context.team.barrier()
    return stored


@dataclass(frozen=True, slots=True)
class _Spooled:
    """A chunk's content in a temporary file."""

    file: IO[bytes]
    offset: int
    length: int

    def __len__(self) -> int:
        return self.length

    def __bytes__(self) -> bytes:
        return os.pread(self.file.fileno(), self.length, self.offset)


class Unit:
    def __init__(self, folder: Path, size: int, row: int, field: int) -> None:
        self._folder, self._encoder, self._row, self._first_part = folder, Encoder(size), row, field * LEVELS
        self.chunks: list[Chunk] = []
        self.spool: IO[bytes] | None = None
        self._bytes = 0

    def add(self, level: int, keys: Ints, values: Floats, step: float, weight: float = 1.0) -> None:
        """Round `values` to multiples of `step`, and store them times `weight`."""
        part, counts, blocks = self._first_part + level, np.array([len(keys)]), values.reshape(len(keys), -1)
        steps, inverses = np.array([step * weight]), np.array([1 / step])
        for chunk in self._encoder.encode(part, self._row, counts, keys, blocks, steps, inverses):
            self._bytes += len(chunk.content)
            self.chunks.append(chunk if self._bytes <= _UNIT_BYTES else chunk._replace(content=self._spill(chunk)))

    def add_details(self, details: Tree, steps: Floats) -> None:
        """Weighted by the root of the cell volume, so that the levels' values count alike."""
        for layer, batch in details.batches():
            weight = details.geometry.weight(layer.level)
            self.add(layer.level, layer.codes[batch], layer.blocks[batch], steps[layer.level], weight)

    def _spill(self, chunk: Chunk) -> Any:
        self.spool = self.spool or tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
        offset = self.spool.tell()
        self.spool.write(chunk.content)
        return _Spooled(self.spool, offset, len(chunk.content))


class TreeWriter(SegmentWriter):
    def __init__(self, folder: Path, size: int) -> None:
        super().__init__(folder, size, SEGMENT_BYTES)

    def __enter__(self) -> "TreeWriter":
        return self

    @contextmanager
    def unit(
        self, row: int, field: int, *, time: float = 0.0, energy: float = 0.0, error: float = 0.0
    ) -> Iterator[Unit]:
        """The energy and the error are noted with the field's first part."""
        ledger = ledger_for(0, range(row, row + 1), time=time).repeat(LEVELS)
        ledger["part"] = field * LEVELS + np.arange(LEVELS)
        ledger["energy"][0], ledger["error"][0] = energy, error
        unit = Unit(self._folder, self._size, row, field)
        try:
            yield unit
            if unit.spool:
                unit.spool.flush()
                write_segment(self._folder, self._size, unit.chunks, ledger)
            else:
                self.add(unit.chunks, ledger)
        finally:
            if unit.spool:
                unit.spool.close()
