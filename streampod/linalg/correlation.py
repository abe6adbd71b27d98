"""Dot products of all pairs of rows, tile by tile."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streampod.core.arrays import Floats, Ints
from streampod.linalg import integers, spans
from streampod.linalg.columns import Columns, group_columns
from streampod.linalg.panels import PanelBuffer, add_product
from streampod.linalg.plans import BAND, TilePlan, plan_tiles
from streampod.linalg.spans import Span
from streampod.linalg.sweep import Slice, key_ranges
from streampod.linalg.tiles import Tile, TileFolder, settle_sizes
from streampod.runtime.context import Context
from streampod.store.drafts import remove
from streampod.store.forest import Forest
from streampod.store.segments import COMMIT_SECONDS

PURPOSE = "the correlation"
SMALL_JOB = 1 << 28  # multiply-adds that are not worth sharing out


class Multiplier:
    """One worker's memory, and the sum of products over a span of keys."""

    def __init__(self, plan: TilePlan, context: Context) -> None:
        self._plan, self._context = plan, context
        self._panels = PanelBuffer(plan.panel_bytes // 8), PanelBuffer(plan.panel_bytes // 8)
        self._product, self._work = np.empty(plan.tile_bytes // 8), integers.work_array()
        self._by_integers = context.threads // plan.workers <= integers.MOST_BLAS_THREADS

    def sweep(self, out: Floats, left: Forest, right: Forest, tile: Tile, span: Span) -> Iterator[tuple[int, int]]:
        """Add the span's products to `out` step by step, yielding the position reached and the blocks passed.

        On the diagonal of one forest's matrix, only the lower triangle is filled.
        """
        symmetric = left is right and tile.rows == tile.columns
        for part, keys in spans.parts_within(span, left.part_blocks):
            sides = [Slice.of(left, part, tile.rows, keys)]
            if not symmetric:
                sides.append(Slice.of(right, part, tile.columns, keys))
            for some_keys in key_ranges(sides, self._plan.load_bytes):
                pieces = [side.with_keys(some_keys) for side in sides]
                self._add_slices(out, tile, pieces)
                chunks = pieces[0].chunks
                passed = int(chunks["blocks"][chunks["first_key"] >= some_keys.start].sum())
                yield spans.position(part, some_keys.stop), passed

    def _add_slices(self, out: Floats, tile: Tile, sides: list[Slice]) -> None:
        """Where the rows don't fit together, one group stays loaded while the others pass."""
        room = self._plan.load_bytes
        fits = sum(int(side.costs().sum()) for side in sides) <= room
        groups = [side.row_groups(room if fits else room // 2) for side in sides]
        for number, rows in enumerate(groups[0]):
            resident, row = Columns.of(rows.load()), rows.rows.start - tile.rows.start
            if len(sides) == 1:
                self._add_columns(out, resident, resident, row, row)
            for columns in groups[1] if len(sides) == 2 else groups[0][:number]:
                self._add_columns(
                    out, resident, Columns.of(columns.load()), row, columns.rows.start - tile.columns.start
                )
            del resident

    def _add_columns(self, out: Floats, left: Columns, right: Columns, row: int, column: int) -> None:
        symmetric = left is right
        sides = [left]
        if not symmetric:
            shared = np.intersect1d(left.keys, right.keys, assume_unique=True)
            sides = [left.only(shared), right.only(shared)]
        for which in group_columns(sides[0], sides[-1], self._plan.panel_bytes // 8):
            self._context.check_stop()
            buffers = list(zip(sides, self._panels, strict=False))
            small = [buffer.fill_small(side, which) for side, buffer in buffers if self._by_integers]
            panels, packed = [panel for panel in small if panel], None
            if len(panels) == len(sides):
                rooms = [buffer.spare_bytes() for _, buffer in buffers]
                packed = integers.packed([panel.values for panel in panels], rooms)
            if not packed:
                panels = [buffer.fill(side, which) for side, buffer in buffers]
            (rows, first), (columns, second) = panels[0], panels[-1]
            places = rows + row, columns + column, left.blocks.steps[rows], right.blocks.steps[columns], symmetric
            if packed:
                integers.add_correlation(out, *packed[0], packed[-1].words, *places, self._work)
            else:
                product = self._product[: len(rows) * len(columns)].reshape(len(rows), len(columns))
                np.matmul(first, second.T, out=product)  # numpy calls syrk when both are one array
                add_product(out, product, *places)


class Task(NamedTuple):
    area: Tile  # what is computed
    tiles: list[Tile]  # the stored tiles within it that lack the span
    span: Span
    cost: float


def correlate(forest: Forest, folder: Path, context: Context, name: str = "correlate") -> TileFolder:
    """Complete the tiles in `folder`. Every rank calls this."""
    sizes = context.ranks.on_root(lambda: settle_sizes(folder, forest.rows))
    stored = TileFolder(folder, sizes)
    plan = plan_tiles(len(forest), *context.resources(plan_tiles(len(forest), 0, 1).peak_bytes, PURPOSE))
    context.ranks.on_root(lambda: remove(*stored.superseded))
    tasks = _list_tasks(forest, stored, plan, plan.workers * context.ranks.size)
    mine = context.ranks.my_share(tasks, [task.cost for task in tasks])
    blocks_in_row = max(1, forest.blocks) / len(forest)

    def make_worker() -> Callable[[Task], None]:
        multiplier = Multiplier(plan, context)

        def work(task: Task) -> None:
            out = np.zeros((len(task.area.rows), len(task.area.columns)))
            written: list[Span] = []
            deadline, credit = time.monotonic() + COMMIT_SECONDS, task.cost
            for reached, blocks in multiplier.sweep(out, forest, forest, task.area, task.span):
                progress = min(credit, _entries(task.area) * blocks / (blocks_in_row * len(task.area.rows)))
                credit -= progress
                stage.advance(progress)
                if time.monotonic() > deadline and reached < task.span[1]:
                    written = _commit(stored, task, out, (task.span[0], reached), written)
                    deadline = time.monotonic() + COMMIT_SECONDS
            _commit(stored, task, out, task.span, written)
            stage.advance(credit)

        return work

    if tasks:
        with context.reporter.stage(name, sum(task.cost for task in mine)) as stage:
            context.run(mine, make_worker, max(1, min(plan.workers, len(mine))))
            context.ranks.barrier()
    stored = TileFolder(folder, sizes)
    context.ranks.barrier()
    for tile in context.ranks.my_share([tile for tile in stored.tiles() if len(stored.pieces[tile]) > 2]):
        stored.merge(tile)
    context.ranks.barrier()
    return TileFolder(folder, sizes)


def _commit(stored: TileFolder, task: Task, out: Floats, span: Span, earlier: list[Span]) -> list[Span]:
    for tile in task.tiles:
        row, column = tile.rows.start - task.area.rows.start, tile.columns.start - task.area.columns.start
        stored.write(tile, span, out[row : row + len(tile.rows), column : column + len(tile.columns)], earlier)
    return [span]


def _entries(area: Tile) -> float:
    return len(area.rows) * len(area.columns) / (2 if area.rows == area.columns else 1)


def _list_tasks(forest: Forest, stored: TileFolder, plan: TilePlan, workers: int) -> list[Task]:
    """The missing work, cut into as many spans as it takes to give every worker its share."""
    areas = []
    for old, new in stored.growths():
        old_groups, new_groups = _groups(old, plan.bands), _groups(new, plan.bands)
        for number, rows in enumerate(new_groups):
            for columns in old_groups + new_groups[: number + 1]:
                tiles = [Tile(i, j) for i in rows for j in columns if j.start <= i.start]
                missing = {tile: lacking for tile in tiles if (lacking := stored.missing(tile))}
                if missing:
                    areas.append((Tile(*(range(g[0].start, g[-1].stop) for g in (rows, columns))), missing))
    entries = sum(_entries(area) for area, _ in areas)
    small = entries * forest.stored_values / len(forest) < SMALL_JOB
    cuts = [] if small or len(areas) >= 8 * workers else spans.even_cuts(forest, workers)
    tasks = []
    for area, missing in areas:
        edges = {edge for lacking in missing.values() for span in lacking for edge in span}
        for span in spans.split([spans.EVERYTHING], [*edges, *cuts]):
            tiles = [tile for tile, lacking in missing.items() if any(a <= span[0] < b for a, b in lacking)]
            if tiles:
                tasks.append(Task(area, tiles, span, _entries(area) / (len(cuts) + 1)))
    return sorted(tasks, key=lambda task: -task.cost)


def _groups(bands: list[range], most: int) -> list[list[range]]:
    return [bands[start : start + most] for start in range(0, len(bands), most)]


def assemble(stored: TileFolder) -> Floats:
    matrix = np.empty((stored.sizes[-1],) * 2)
    for tile in stored.tiles():
        rows, columns = (slice(side.start, side.stop) for side in tile)
        matrix[rows, columns] = values = stored.read(tile)
        matrix[columns, rows] = values.T
    return matrix


def gram(forest: Forest, scratch: Path, context: Context) -> Floats:
    """The dot products of all pairs of the forest's rows. Every rank calls this, and `scratch` keeps the tiles."""
    stored = correlate(forest, scratch, context, "overlaps")
    context.budget.require(8 * (len(forest) ** 2 + 4 * min(len(forest), BAND) ** 2), f"a matrix of {len(forest)} rows")
    return assemble(stored)


def cross(left: Forest, right: Forest, context: Context) -> Floats:
    """The dot product of each row of `left` with each row of `right`, computed by this rank alone."""
    longest, size = max(len(left), len(right)), 8 * len(left) * len(right)
    spare = context.budget.require(size + plan_tiles(longest, 0, 1).peak_bytes, PURPOSE)
    plan = plan_tiles(longest, spare - size, context.threads)
    edge = plan.bands * BAND
    out = np.empty((len(left), len(right)))
    areas = [
        Tile(range(i, min(i + edge, len(left))), range(j, min(j + edge, len(right))))
        for i in range(0, len(left), edge)
        for j in range(0, len(right), edge)
    ]

    def make_worker() -> Callable[[Tile], None]:
        multiplier = Multiplier(plan, context)

        def work(area: Tile) -> None:
            tile = np.zeros((len(area.rows), len(area.columns)))
            for _ in multiplier.sweep(tile, left, right, area, spans.EVERYTHING):
                pass
            if left is right and area.rows == area.columns:
                tile += np.tril(tile, -1).T
            out[area.rows.start : area.rows.stop, area.columns.start : area.columns.stop] = tile

        return work

    context.run(areas, make_worker, max(1, min(plan.workers, len(areas))))
    return out


def gram_part(forest: Forest, rows: Ints, columns: Ints, context: Context) -> Floats:
    """Those entries of the forest's Gram matrix, by this rank alone. Each list is of distinct rows, in any order."""
    left = forest.subset(np.sort(rows))
    products = cross(left, left if np.array_equal(rows, columns) else forest.subset(np.sort(columns)), context)
    return products[np.ix_(np.argsort(np.argsort(rows)), np.argsort(np.argsort(columns)))]
