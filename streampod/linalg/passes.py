"""One worker's share of a pass over a forest: a run of keys at a time, and for each the rows in groups."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from streampod.core.arrays import Floats, Ints, aligned_empty
from streampod.linalg import block_products, spans
from streampod.linalg.block_products import TILE_BYTES, TILE_ROWS
from streampod.linalg.columns import number_keys
from streampod.linalg.plans import PassPlan
from streampod.linalg.sweep import Slice, key_ranges
from streampod.store.codec import golomb
from streampod.store.forest import Blocks, Forest

_BATCH_BYTES = 1 << 14  # of decoded blocks, which should stay in the first cache
_LEAST_BATCH = 4 * TILE_ROWS
_RUN_VALUES = 1 << 16  # of a row in one run of keys: more would leave few rows to a group


def padded_count(vectors: int, dtype: np.dtype) -> int:
    return vectors + -vectors % (TILE_BYTES // dtype.itemsize)


def padded_size(size: int) -> int:
    return size + -size % TILE_ROWS


@dataclass(frozen=True, slots=True)
class Group:
    """The loaded blocks of some rows, listed by key."""

    rows: slice
    blocks: Blocks
    keys: Ints  # in no order
    entries: np.ndarray  # of `blocks.table`, key after key
    ends: Ints  # of each key's entries

    @classmethod
    def load(cls, piece: Slice, room: np.ndarray) -> "Group":
        blocks = piece.load(room)
        keys, counts, numbers, _ = number_keys(blocks)
        cursors, entries = np.cumsum(counts) - counts, np.empty(len(numbers), np.int32)
        block_products.sort_entries(numbers, cursors, entries)
        return cls(slice(piece.rows.start, piece.rows.stop), blocks, keys, entries, cursors)

    def arguments(self, factor: float, dtype: np.dtype, slots: Ints) -> tuple:
        """The first ones of a kernel of `block_products`, for blocks times `factor`."""
        blocks, factors = self.blocks, (self.blocks.steps * factor).astype(dtype)
        return blocks.data, blocks.table, factors, blocks.size, self.entries, self.ends, slots


class KeySums:
    """An array for each key of a run. Keys get a slot as they are met; if there are too many, the run ends sooner."""

    def __init__(self, room: Floats, shape: tuple[int, ...], keys: range, is_rest: bool) -> None:
        self.values = room[: len(room) - len(room) % int(np.prod(shape))].reshape(-1, *shape)
        self.covers = keys
        self.is_rest = is_rest  # of a run that ended sooner, whose groups had these keys too
        self.keys, self.slots = np.empty((2, 0), np.int64)  # by ascending key

    def find(self, keys: Ints) -> Ints:
        """The slots of those keys, or -1."""
        if not len(self.keys):
            return np.full(len(keys), -1)
        places = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where(self.keys[places] == keys, self.slots[places], -1)

    def admit(self, keys: Ints) -> Ints:
        """The same, after giving slots to the new ones that the run covers."""
        slots = self.find(keys)
        new = keys[(slots < 0) & (keys < self.covers.stop)]
        if not len(new):
            return slots
        merged, owners = np.append(self.keys, new), np.append(self.slots, np.full(len(new), -1))
        order, most = np.argsort(merged), len(self.values)
        if len(order) > most:
            self.covers = range(self.covers.start, int(merged[order[most]]))
        self.keys, self.slots = merged[order[:most]], owners[order[:most]]
        is_free = np.ones(len(self.keys), bool)
        is_free[self.slots[self.slots >= 0]] = False
        self.slots[self.slots < 0] = free = np.flatnonzero(is_free)
        self.values[free] = 0
        return self.find(keys)


class PassWorker:
    """Holds one thread's memory."""

    def __init__(self, forest: Forest, plan: PassPlan, check_stop: Callable[[], None]) -> None:
        self._forest, self._plan, self._check_stop = forest, plan, check_stop
        self._load_room, self._sums_room = np.empty(plan.load_bytes, np.uint8), aligned_empty(plan.sums_bytes, np.uint8)
        self._loaded: tuple[Slice, Group] | None = None
        self._pieces: list[Slice] = []
        self.work = np.empty(golomb.SCRATCH_WORDS, np.int64)

    def runs(
        self, span: spans.Span, shape: tuple[int, ...], dtype: np.dtype, row_bytes: int
    ) -> Iterator[tuple[int, KeySums]]:
        """For each run of keys, its part and its empty sums, which the caller fills from all `groups`.

        `shape` is that of a key's sums, and `row_bytes` what the caller allocates for each row of a group.
        """
        forest, room = self._forest, self._sums_room.view(dtype)
        for part, keys in spans.parts_within(span, forest.part_blocks):
            whole = Slice.of(forest, part, range(len(forest)), keys)
            blocks = min(len(room) // int(np.prod(shape)), max(1, _RUN_VALUES // forest.size))
            run_bytes = int(whole.costs().sum()) * blocks * len(forest) // max(1, int(whole.chunks["blocks"].sum()))
            for run in key_ranges([whole], max(self._plan.load_bytes, run_bytes)):
                left = run
                while left:
                    self._pieces = whole.with_keys(left).row_groups(self._plan.load_bytes, row_bytes)
                    sums = KeySums(room, shape, left, left.start > run.start)
                    yield part, sums
                    left = range(sums.covers.stop, left.stop)

    def groups(self) -> Iterator[Group]:
        """Of the present run. Each turn goes the other way round, so that it starts with the group that is loaded."""
        for piece in self._pieces:
            self._check_stop()
            if self._loaded is None or self._loaded[0] is not piece:
                self._loaded = piece, Group.load(piece, self._load_room)
            yield self._loaded[1]
        self._pieces.reverse()

    def columns(self, span: spans.Span, places: Ints, factor: float) -> Iterator[tuple[Floats, int]]:
        """Dense (keys, rows, size) for each run of keys, times `factor` and with row i at `places[i]`.

        With each comes the number of blocks that it was filled from.
        """
        rows, size = len(self._forest), self._forest.size
        for _, sums in self.runs(span, (rows, size), np.dtype(float), 0):
            count = 0
            for group in self.groups():
                lengths, blocks = np.diff(group.ends, prepend=0), group.blocks
                slots = np.repeat(sums.admit(group.keys), lengths)
                entries, slots = group.entries[slots >= 0].astype(np.int64), slots[slots >= 0]
                targets = (slots * rows + places[group.rows][blocks.rows[entries]]) * size
                blocks.unpack(entries, targets, sums.values.reshape(-1), blocks.steps * factor)
                count += len(entries)
            yield sums.values[: len(sums.keys)], count


class VectorProducts:
    """Products with `vectors` vectors in the arithmetic of `dtype`, in which blocks count times `factor`."""

    def __init__(self, worker: PassWorker, size: int, vectors: int, dtype: np.dtype, factor: float) -> None:
        self._worker, self._dtype, self._factor = worker, dtype, factor
        self._shape = padded_size(size), padded_count(vectors, dtype)
        rows = max(_LEAST_BATCH, _BATCH_BYTES // (size * dtype.itemsize) // TILE_ROWS * TILE_ROWS)
        self._batch = np.zeros((rows if size <= _BATCH_BYTES // 4 else TILE_ROWS, self._shape[0]), dtype)
        self._offsets = np.empty(sum(self._batch.shape), np.int64)

    def combinations(
        self, span: spans.Span, weights: Floats, note: Callable[[Group], None]
    ) -> Iterator[tuple[int, KeySums]]:
        """`S.T @ weights`, a run of keys at a time. Each key has (padded size, padded vectors) sums.

        `note` is called with each group that is done.
        """
        row_bytes = self._shape[1] * (self._dtype.itemsize + 8)
        for part, sums in self._worker.runs(span, self._shape, self._dtype, row_bytes):
            for group in self._worker.groups():
                by_row = self._zeros_by_row(group)
                by_row[:-1, : weights.shape[1]] = weights[group.rows]
                self._multiply(group, sums.admit(group.keys), True, by_row, sums)
                note(group)
            yield part, sums

    def products(self, sums: KeySums) -> Iterator[tuple[Group, Floats]]:
        """`S @ sums` for the run that `combinations` has just given, group by group."""
        for group in self._worker.groups():
            by_row = self._zeros_by_row(group)
            self._multiply(group, sums.find(group.keys), False, by_row, sums)
            yield group, by_row[:-1]

    def _zeros_by_row(self, group: Group) -> Floats:
        by_row = aligned_empty((len(group.blocks.steps) + 1) * self._shape[1], self._dtype).reshape(-1, self._shape[1])
        by_row.fill(0)
        return by_row

    def _multiply(self, group: Group, slots: Ints, combining: bool, by_row: Floats, sums: KeySums) -> None:
        arguments = group.arguments(self._factor, self._dtype, slots)
        scratch = self._batch, self._offsets, self._worker.work
        block_products.multiply_blocks(*arguments, combining, by_row, sums.values, *scratch)


def load_kernels() -> None:
    """Compile or load them, before the memory floor is measured."""
    none, size = np.empty(0, np.int64), TILE_ROWS
    blocks = Blocks(size, np.empty(0, np.uint8), none.reshape(0, 4), np.empty(0))
    group = Group(slice(0), blocks, none, np.empty(0, np.int32), none)
    block_products.sort_entries(group.entries, none, group.entries)
    for dtype in map(np.dtype, (np.float32, np.float64)):
        flat = np.empty((1, size), dtype)
        arguments = group.arguments(1.0, dtype, none)
        block_products.multiply_blocks(*arguments, True, flat, flat[None], flat, np.empty(2 * size, np.int64), none)
    sketch = np.empty((0, 0), np.float32)
    block_products.add_to_census(*arguments, flat[0], flat, none, flat[0], sketch, 0, flat[0], none)
