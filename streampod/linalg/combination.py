"""Linear combinations of a forest's rows, stored as another forest."""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np

from streampod.core.arrays import Floats, Ints, aligned_empty
from streampod.core.ledger import REPEATS, repeating_segments
from streampod.errors import DamageError
from streampod.linalg import integers, spans
from streampod.linalg.columns import Columns, group_columns
from streampod.linalg.panels import PanelBuffer, add_product
from streampod.linalg.plans import least_product_bytes, plan_sweep
from streampod.linalg.spans import Span
from streampod.linalg.strips import StripReader
from streampod.linalg.sweep import column_bytes
from streampod.runtime.context import Context
from streampod.store.codec import golomb, unpacking
from streampod.store.codec.bits import GROUP
from streampod.store.codec.chunks import ChunkEncoder
from streampod.store.forest import Blocks, Forest
from streampod.store.segments import SegmentWriter, ledger_for, read_tables, segment_names

SMALL_JOB = 1 << 20  # stored values that are not worth sharing out
_SLACK = 0.125  # of a step: what rounding the weights to integers may add


def combine(
    forest: Forest, weights: Floats, errors: Floats, target: Path, context: Context, most_blocks: int | None = None
) -> Forest:
    """Store `weights.T @ forest` in `target`, going on where an earlier call stopped. Every rank calls this.

    Storing adds at most `errors[n]` to the norm of combination n.
    `most_blocks` bounds the number of distinct blocks; the lower it is, the coarser the rounding may be.
    """
    count, size = weights.shape[1], forest.size
    blocks = forest.blocks
    # Values move by at most half a step, and the slack. Rows that may not change at all are zero, and any step will do.
    steps = errors / (0.5 + _SLACK) / math.sqrt(size * max(1, min(blocks, most_blocks or blocks)))
    steps = np.where(steps > 0, steps, 1.0)
    context.ranks.barrier()
    missing = [span for span in spans.gaps(_covered(target)) if any(spans.parts_within(span, forest.part_blocks))]
    least = least_product_bytes(1, count, size)
    plan = plan_sweep(
        count,
        size,
        *context.resources(least, f"building {count} trees", "ask for fewer modes"),
        column_bytes(forest),
    )
    shares = 1 if blocks * size < SMALL_JOB or not missing else plan.workers * context.ranks.size
    tasks = spans.split(missing, spans.even_cuts(forest, 2 * shares if shares > 1 else 1))
    mine = context.ranks.my_share(tasks, [1.0] * len(tasks))
    most_keys, weights = plan.dense_bytes // (8 * count * size), np.ascontiguousarray(weights)
    slack = _SLACK * steps if context.threads // plan.workers <= integers.MOST_BLAS_THREADS else None

    def make_worker() -> Callable[[Span], None]:
        reader, encoder = StripReader(forest, plan, context.check_stop), ChunkEncoder(size)
        dense = aligned_empty(count * most_keys * size, np.float64)

        def work(span: Span) -> None:
            for strip in reader.strips(span, most_keys):
                values = dense[: count * strip.width]
                strip.combine(weights, values.reshape(count, strip.width), slack)
                counts, keys = np.full(count, len(strip.keys)), np.tile(strip.keys, count)
                chunks = encoder.encode(strip.part, 0, counts, keys, values.reshape(-1, size), steps)
                covers = strip.covers
                writer.add(
                    chunks, ledger_for(strip.part, range(1), rows=count, first_key=covers.start, end_key=covers.stop)
                )
                stage.advance(strip.blocks)

        return work

    if tasks:
        with context.reporter.stage("modes", blocks / context.ranks.size) as stage:
            with SegmentWriter(target, size, plan.segment_bytes) as writer:
                context.run(mine, make_worker, max(1, min(plan.workers, len(mine))))
            context.ranks.barrier()
    return Forest(target, size, np.arange(count))


def _covered(folder: Path) -> list[Span]:
    covered = []
    for path in repeating_segments([folder / name for name in segment_names(folder)]):
        raise DamageError(path, REPEATS)
    for name in segment_names(folder):
        entries = read_tables(folder / name).ledger[["part", "first_key", "end_key"]].tolist()
        covered += [(spans.position(part, first), spans.position(part, end)) for part, first, end in entries]
    return covered


class TreeSums:
    """The trees `weights.T @ forest[rows]` in one part, held in memory. Making them takes a few MB more."""

    def __init__(self, forest: Forest, part: int, weights: Floats, rows: Ints | None = None) -> None:
        """By default, `weights` has a row for each of the forest's."""
        count, used = weights.shape[1], np.flatnonzero(weights.any(axis=1))
        self._keys, self._values = [np.empty(0, np.int64)], [np.empty((count, 0, forest.size))]
        if not len(used):
            return
        distinct, places = np.unique(used if rows is None else rows[used], return_inverse=True)
        summed = np.zeros((len(distinct), count))
        np.add.at(summed, places, weights[used])
        plan = plan_sweep(count, forest.size, 0, 1)
        reader = StripReader(forest.subset(distinct), plan)
        span = spans.position(part, 0), spans.position(part + 1, 0)
        for strip in reader.strips(span, plan.dense_bytes // (8 * forest.size * min(count, 8))):
            self._keys.append(strip.keys)
            self._values.append(np.empty((count, len(strip.keys), forest.size)))
            strip.combine(summed, self._values[-1].reshape(count, -1))

    def tree(self, number: int, last: bool = False) -> tuple[Ints, Floats]:
        """The keys and values of one tree. After the `last` that is asked for, the memory of all is freed."""
        tree = np.concatenate(self._keys), np.concatenate([values[number] for values in self._values])
        if last:
            self._values.clear()
        return tree


def load_kernels() -> None:
    """Compile or load the kernels of the store and the products, before the memory floor is measured."""
    one, ones = np.ones(1, np.int64), np.ones(1)
    for size in (1, GROUP):  # each layout of chunks
        ChunkEncoder(size).encode(0, 0, one, one, np.zeros((1, size)), ones)
    table, zeros = np.zeros((integers.LEAST_ROWS, 4), np.int64), np.zeros(golomb.OVERRUN, np.uint8)
    table[:, unpacking.ROW] = range(len(table))
    unpacking.list_blocks(zeros, table[:0], GROUP, one, one, one, table, ones)
    columns, buffer = Columns.of(Blocks(GROUP, zeros, table, np.ones(len(table)))), PanelBuffer(1)
    for which in group_columns(columns, 1, GROUP):
        rows, steps, out = np.arange(len(table)), columns.blocks.steps, np.zeros((GROUP, GROUP))
        add_product(out, buffer.fill(columns, which).values, rows[:1], rows[:1], steps, steps, False)
        small, work = buffer.fill_small(columns, which), integers.work_array()
        packed = small and integers.packed([small.values + 128], [buffer.spare_bytes()])
        assert small and packed
        integers.add_correlation(out, *packed[0], packed[0].words, rows, rows, steps, steps, False, work)
        integers.Limbs.of(out, rows, steps).add_combination(small.values, np.ones(GROUP), out, 0, work)
