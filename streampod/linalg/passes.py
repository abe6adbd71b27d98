"""Passes over a forest: a run of keys at a time, and for each the rows in groups.

Workers mostly take a span of keys each. The rows of a long series on a small grid have too few chunks to be divided so.
There all workers form one team, which shares the rows of each run.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from streampod.core.arrays import DOUBLE, Ints
from streampod.linalg import block_products, spans
from streampod.linalg.columns import number_keys
from streampod.linalg.key_sums import KeySums
from streampod.linalg.plans import PassPlan
from streampod.linalg.spans import Span
from streampod.linalg.sweep import Slice, key_ranges
from streampod.runtime.context import Context
from streampod.runtime.ranks import even_share
from streampod.store.alignment import aligned_empty
from streampod.store.codec import golomb
from streampod.store.codec.chunks import CHUNK_VALUES, blocks_per_chunk
from streampod.store.forest import Blocks, Forest

SMALL_JOB = 1 << 20  # stored values that are not worth sharing out
_FEW_CHUNKS = 8  # of a row for each worker: below this, the chunks that two spans share are much of the work
_ROWS_FOR_A_VECTOR = 100  # from which adding up the workers' sums costs little beside making them


@dataclass(frozen=True, slots=True)
class Group:
    """The loaded blocks of some rows, listed by key."""

    part: int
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
        return cls(
            int(piece.chunks["part"][0]), slice(piece.rows.start, piece.rows.stop), blocks, keys, entries, cursors
        )

    @classmethod
    def empty(cls) -> "Group":
        none = np.empty(0, np.int64)
        blocks = Blocks(1, np.empty(0, np.uint8), none.reshape(0, 4), np.empty(0))
        return cls(0, slice(0), blocks, none, np.empty(0, np.int32), none)

    def count(self, slots: Ints) -> int:
        """Its blocks under the keys that have a slot."""
        return len(self.entries) if slots.min(initial=0) >= 0 else int(np.diff(self.ends, prepend=0)[slots >= 0].sum())

    def arguments(self, factor: float, dtype: np.dtype, slots: Ints) -> tuple:
        """The first ones of a kernel of `block_products`, for blocks times `factor`."""
        blocks, factors = self.blocks, (self.blocks.steps * factor).astype(dtype)
        return blocks.data, blocks.table, factors, blocks.size, self.entries, self.ends, slots


class PassWorker:
    """Holds one thread's memory."""

    def __init__(self, plan: PassPlan) -> None:
        self._load_room, self.sums_room = np.empty(plan.load_bytes, np.uint8), aligned_empty(plan.sums_bytes, np.uint8)
        self._loaded: tuple[Slice, Group] | None = None
        self.work = np.empty(golomb.SCRATCH_WORDS, np.int64)

    def load(self, piece: Slice) -> Group:
        if self._loaded is None or self._loaded[0] is not piece:
            self._loaded = None  # freed before the next is made
            self._loaded = piece, Group.load(piece, self._load_room)
        return self._loaded[1]


GroupAction = Callable[[PassWorker, Group, KeySums], None]


class Team:
    """Workers who go through the same runs of keys. With no `context`, it is one worker in the calling thread."""

    def __init__(
        self, forest: Forest, plan: PassPlan, check_stop: Callable[[], None] = lambda: None,
        context: Context | None = None,
    ) -> None:  # fmt: skip
        self.forest, self._plan, self._check_stop, self._context = forest, plan, check_stop, context
        self.shares_rows = context is not None  # so no two workers are at the same rows
        self.is_first = context is None or context.ranks.is_root  # of the ranks that get the same sums
        self._workers = [PassWorker(plan) for _ in range(plan.workers if context else 1)]
        self._pieces: list[list[Slice]] = []  # of the present run, for each worker

    def runs(
        self, span: Span, shape: tuple[int, ...], dtype: np.dtype, row_bytes: int, add: GroupAction,
        *, with_all_keys: bool = False,
    ) -> Iterator[tuple[int, KeySums]]:  # fmt: skip
        """For each run of keys, its part and its sums, once `add` has been called with every group.

        `shape` is that of a key's sums, and `row_bytes` what the caller allocates for each row of a group. Where a run
        ends sooner, groups still have the keys beyond its end if `with_all_keys`.
        """
        forest, rooms = self.forest, [worker.sums_room.view(dtype) for worker in self._workers]
        blocks = min(len(rooms[0]) // math.prod(shape), max(1, CHUNK_VALUES // forest.size))
        for part, keys in spans.parts_within(span, forest.part_blocks):
            whole = Slice.of(forest, part, range(len(forest)), keys)
            run_bytes = int(whole.costs().sum()) * blocks * len(forest) // max(1, int(whole.chunks["blocks"].sum()))
            for run in key_ranges([whole], max(self._plan.load_bytes, run_bytes)):
                left = run
                while left:
                    self._share(whole.with_keys(left).row_groups(self._plan.load_bytes, row_bytes))
                    sums = [KeySums(room, shape, left, left.start > run.start) for room in rooms]
                    self._each_group(add, sums, with_all_keys)
                    for other in sums[1:]:
                        sums[0].add(other)
                    if self._context and self._context.ranks.size > 1:
                        sums[0].add_up(self._context.ranks)
                    yield part, sums[0]
                    left = range(sums[0].covers.stop, left.stop)

    def again(self, action: GroupAction, sums: KeySums) -> None:
        """Call `action` with every group of the run that has just given `sums`."""
        for pieces in self._pieces:
            pieces.reverse()  # so that each starts with the group that it has loaded
        self._each_group(action, [sums] * len(self._workers), False)

    def _share(self, pieces: Sequence[Slice]) -> None:
        mine, count = self._context.ranks.my_share(pieces) if self._context else pieces, len(self._workers)
        self._pieces = [list(mine[even_share(len(mine), n, count)]) for n in range(count)]

    def _each_group(self, action: GroupAction, sums: list[KeySums], with_all_keys: bool) -> None:
        def work(number: int) -> None:
            worker, own = self._workers[number], sums[number]
            for piece in self._pieces[number]:
                self._check_stop()
                needed = piece if with_all_keys or piece.keys == own.covers else piece.with_keys(own.covers)
                if len(needed.chunks):
                    action(worker, worker.load(needed), own)

        if self._context:
            self._context.run(range(len(self._workers)), lambda: work, len(self._workers))
        else:
            work(0)


def run_pass(
    forest: Forest, plan: PassPlan, context: Context, work: Callable[[Team, Span], None], *,
    vectors: int | None = None, todo: Sequence[Span] = (spans.EVERYTHING,),
) -> None:  # fmt: skip
    """Have `work` called for spans that make up `todo`. Every rank calls this.

    Workers may share rows only if the sums add up over the rows, and are those of that many `vectors`.
    """
    sharers = 1 if forest.stored_values < SMALL_JOB else plan.workers * context.ranks.size
    has_few_chunks = forest.blocks < _FEW_CHUNKS * sharers * len(forest) * blocks_per_chunk(forest.size)
    if sharers > 1 and vectors and has_few_chunks and len(forest) >= _ROWS_FOR_A_VECTOR * max(vectors, sharers):
        team = Team(forest, plan, context.check_stop, context)
        for span in todo:
            work(team, span)
        return
    tasks = spans.split(todo, spans.even_cuts(forest, sharers if has_few_chunks else 4 * sharers))
    mine = context.ranks.my_share(tasks, [1.0] * len(tasks))
    workers = max(1, min(plan.workers, len(mine)))
    context.run(mine, lambda: partial(work, Team(forest, plan, context.check_stop)), workers)


def dense_columns(team: Team, span: Span, places: Ints, factor: float) -> Iterator[tuple[KeySums, int]]:
    """For each run of keys, (rows, size) for each key: times `factor`, and with row i at `places[i]`.

    With each comes the number of blocks that it was filled from.
    """
    rows, size, counts = len(team.forest), team.forest.size, []

    def fill(_: PassWorker, group: Group, sums: KeySums) -> None:
        blocks, slots = group.blocks, np.repeat(sums.admit(group.keys), np.diff(group.ends, prepend=0))
        entries, slots = group.entries[slots >= 0].astype(np.int64), slots[slots >= 0]
        targets = (slots * rows + places[group.rows][blocks.rows[entries]]) * size
        blocks.unpack(entries, targets, sums.values.reshape(-1), blocks.steps * factor)
        counts.append(len(entries))

    for _, sums in team.runs(span, (rows, size), DOUBLE, 0, fill):
        yield sums, sum(counts)
        counts.clear()
