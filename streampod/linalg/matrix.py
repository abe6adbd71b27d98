"""The snapshots' matrix of dot products, to multiply by. It may be in memory, on disk, or never formed."""

import threading
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Protocol

import numpy as np

from streampod.core.arrays import Floats, Ints
from streampod.linalg import spans
from streampod.linalg.correlation import assemble, correlate
from streampod.linalg.plans import BAND, SweepPlan, least_product_bytes, plan_sweep
from streampod.linalg.strips import Strip, StripReader
from streampod.linalg.sweep import column_bytes
from streampod.linalg.tiles import Tile, TileFolder, finished_tiles
from streampod.runtime.context import Context
from streampod.store.forest import Forest

ALWAYS_FORMED = 2048  # rows
_SWEEP_BYTES = 96 << 20  # for each thread; more makes a pass no faster


class Matrix(Protocol):
    """G[i, j], the dot product of rows i and j of a forest: not centred, and not divided by the volume or by N."""

    size: int

    def diagonal(self) -> Floats: ...

    def multiply(self, vectors: Floats) -> Floats:
        """`G @ vectors`, for (size, k) vectors. Beside the result, it allocates at most `work_bytes(k)`."""

    def work_bytes(self, vectors: int) -> int: ...

    def hold(self, spare: int) -> None:
        """Allow the use of up to `spare` bytes more, to make `multiply` faster."""

    def dense(self) -> Floats:
        """A new (size, size) array."""


def is_formed(rows: int, stored_values: int, spare: int) -> bool:
    """Unless the matrix exceeds both the memory and the store, counted in values, as a product's cost is."""
    return rows <= ALWAYS_FORMED or rows**2 // 2 <= stored_values or 8 * rows**2 <= spare // 3


def open_matrix(forest: Forest, folder: Path, context: Context) -> Matrix:
    """Every rank calls this. If the matrix is formed, its tiles go to `folder`."""
    spare = context.resources(0, "the correlation")[0]
    if is_formed(len(forest), sum(forest.part_blocks.values()) * forest.size, spare):
        return TiledMatrix(correlate(forest, folder, context), context.alone())
    return ImplicitMatrix(forest, context.alone())


def finished_matrix(forest: Forest, folder: Path, context: Context) -> "TiledMatrix | None":
    """The matrix of the forest's rows, if `folder` has all its tiles. A later job may have added or replaced some."""
    tiles = finished_tiles(folder, forest.rows)
    return TiledMatrix(tiles, context) if tiles else None


class TiledMatrix:
    def __init__(self, stored: TileFolder, context: Context) -> None:
        self._stored, self._context = stored, context
        self.size = stored.sizes[-1]
        self._held: dict[Tile, Floats] = {}
        self._room = 0

    def diagonal(self) -> Floats:
        return np.concatenate(
            [self._stored.read(tile).diagonal().copy() for tile in self._stored.tiles() if tile.rows == tile.columns]
        )

    def work_bytes(self, vectors: int) -> int:
        return 8 * BAND * (5 * BAND + vectors)

    def hold(self, spare: int) -> None:
        self._held.clear()
        self._room = spare

    def multiply(self, vectors: Floats) -> Floats:
        out = np.zeros(vectors.shape)
        for tile in self._stored.tiles():
            self._context.reporter.tick()
            values = self._held.get(tile)
            if values is None:
                values = self._stored.read(tile)
                if values.nbytes <= self._room:
                    self._held[tile] = values
                    self._room -= values.nbytes
            rows, columns = (slice(side.start, side.stop) for side in tile)
            out[rows] += values @ vectors[columns]
            if rows != columns:
                out[columns] += values.T @ vectors[rows]
        return out

    def dense(self) -> Floats:
        return assemble(self._stored)

    def part(self, left: Ints, right: Ints) -> Floats:
        """`G[left][:, right]`."""
        tiles = self._stored

        def within(rows: Ints, band: range) -> tuple[Ints, Ints]:
            places = np.flatnonzero((band.start <= rows) & (rows < band.stop))
            return places, rows[places] - band.start

        out = np.empty((len(left), len(right)))
        for tile in tiles.tiles():
            values = None
            for mirrored in (False, True) if tile.rows != tile.columns else (False,):
                (down, rows), (across, columns) = map(within, (left, right), tile[::-1] if mirrored else tile)
                if len(down) and len(across):
                    values = tiles.read(tile) if values is None else values
                    out[np.ix_(down, across)] = (values.T if mirrored else values)[np.ix_(rows, columns)]
        return out


class ImplicitMatrix:
    """Multiplies by the store, and by its transpose."""

    def __init__(self, forest: Forest, context: Context) -> None:
        self.forest, self._context = forest, context
        self.size = len(forest)
        self._room = 0

    def work_bytes(self, vectors: int) -> int:
        return least_product_bytes(1, vectors, self.forest.size)

    def hold(self, spare: int) -> None:
        self._room = min(spare, _SWEEP_BYTES * self._context.threads)

    def _plan(self, vectors: int) -> SweepPlan:
        spare = self.work_bytes(vectors) + self._room
        return plan_sweep(vectors, self.forest.size, spare, self._context.threads, column_bytes(self.forest))

    def each_strip(self, vectors: int, visit: Callable[[Strip], None]) -> None:
        """Threads take spans of keys."""
        plan, adding = self._plan(vectors), threading.Lock()
        tasks = spans.split([spans.EVERYTHING], spans.even_cuts(self.forest, plan.workers))
        most_keys = plan.dense_bytes // (8 * vectors * self.forest.size)

        def make_worker() -> Callable[[spans.Span], None]:
            reader = StripReader(self.forest, plan, self._context.check_stop, adding)

            def work(span: spans.Span) -> None:
                for strip in reader.strips(span, most_keys):
                    visit(strip)

            return work

        self._context.run(tasks, make_worker, min(plan.workers, len(tasks)))

    def diagonal(self) -> Floats:
        total, adding = np.zeros(self.size), threading.Lock()

        def add(strip: Strip) -> None:
            for rows, steps, _, values in strip.panels(1):
                squares = np.einsum("ij,ij->i", values, values) * steps * steps
                with adding:
                    total[rows] += squares

        self.each_strip(1, add)
        return total

    def multiply(self, vectors: Floats) -> Floats:
        out = np.zeros(vectors.shape)

        def add(strip: Strip) -> None:
            combined = np.empty((vectors.shape[1], strip.width))
            strip.combine(vectors, combined)
            strip.add_products(combined, out)

        self.each_strip(vectors.shape[1], add)
        return out

    def dense(self) -> Floats:
        out = np.empty((self.size, self.size))
        for start in range(0, self.size, 256):
            out[start : start + 256] = self.multiply(np.eye(self.size, min(256, self.size - start), -start)).T
        return out

    def narrow_keys(self, most_values: int) -> Ints | None:
        """The keys that the rows hold, if they lie in one part and their blocks have at most `most_values` values."""
        keys = np.empty(0, np.int64)
        if len(self.forest.part_blocks) != 1:
            return None
        for strip in self._row_strips():
            keys = np.union1d(keys, strip.keys)
            if len(keys) * self.forest.size > most_values:
                return None
        return keys

    def _row_strips(self) -> Iterator[Strip]:
        reader = StripReader(self.forest, self._plan(1), self._context.check_stop, nullcontext())
        return reader.strips(spans.EVERYTHING, 1 << 30)

    def narrow_rows(self, keys: Ints) -> Iterator[tuple[slice, Floats]]:
        """The forest as a dense matrix with a column for each value of `keys`, a run of rows at a time."""
        size, (part,) = self.forest.size, self.forest.part_blocks
        width = len(keys) * size
        count = max(1, self._plan(1).panel_bytes // (8 * width))
        buffer = np.empty(count * width)
        for start in range(0, self.size, count):
            self._context.reporter.tick()
            rows = range(start, min(start + count, self.size))
            blocks = self.forest.load(self.forest.chunks(part, rows), rows)
            buffer.fill(0)
            targets = blocks.rows * width + np.searchsorted(keys, blocks.keys) * size
            blocks.unpack(np.arange(len(targets)), targets, buffer)
            yield slice(rows.start, rows.stop), buffer[: len(rows) * width].reshape(-1, width)
