"""Reading the wanted bricks of a series, on several threads, and handing them to whoever works on them."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice, product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streampod.core.arrays import Bools, Box, Floats, box_shape, relative_box
from streampod.core.catalog import Catalog, RowRange
from streampod.core.retry import read_patiently
from streampod.core.series import Series
from streampod.errors import BudgetError, InputError
from streampod.reading.bricks import Bricks
from streampod.reading.plan import ReadPlan
from streampod.runtime.context import Context
from streampod.runtime.progress import Stage
from streampod.store.alignment import aligned_empty
from streampod.store.scratch import ScratchFile

_CACHED_RATE = 1.5e9  # bytes a second, beyond which a read has no time to wait for a device
_LONGEST_WAIT = 0.5  # seconds that snapshots from a slow source wait for their batch to fill


class Piece(NamedTuple):
    """One brick of consecutive snapshots. `values` is the worker's buffer, and is overwritten by its next read."""

    values: Floats  # (rows, fields, *brick)
    part: int
    source: RowRange
    row: int  # the first stored row
    times: Floats


Consumer = Callable[[Piece], None]


class Window(NamedTuple):
    number: int  # of the input in the series
    source: RowRange
    steps: range
    box: Box
    parts: list[tuple[int, Box]]  # each brick, and its place in the window


class Filled(NamedTuple):
    window: Window
    values: Floats
    times: Floats


@dataclass(frozen=True, slots=True)
class Scan:
    series: Series
    catalog: Catalog
    bricks: Bricks
    plan: ReadPlan
    scratch: Path | None  # where windows spill; None for the system's temporary folder
    context: Context
    borrows: bool = False  # the consumers change no value, so they may get the series' own memory

    def brick_bytes(self, wanted: Bools) -> int:
        """The bytes of values in the wanted `[row, part]`."""
        points = np.array([math.prod(box_shape(self.bricks.box(part))) for part in range(self.bricks.parts)])
        return int(wanted.sum(axis=0) @ points) * self.bricks.fields * np.dtype(self.series.layout.dtype).itemsize

    def windows(self, wanted: Bools) -> Iterator[Window]:
        """In the order of the files. Rows that are not wanted are left out, unless their chunk is decoded anyway."""
        corners = product(*(range(0, n, edge) for n, edge in zip(self.bricks.shape, self.plan.edges, strict=True)))
        boxes = []
        for corner in corners:
            box = tuple(
                slice(a, min(a + e, n)) for a, e, n in zip(corner, self.plan.edges, self.bricks.shape, strict=True)
            )
            parts = self.bricks.parts_in(box)
            boxes.append((box, parts, [(part, relative_box(self.bricks.box(part), box)) for part in parts.tolist()]))
        chunk = (self.series.access.chunks or (1,))[0]
        for index, source in self.catalog.readable(self.series):
            first, end = source.first_step, source.first_step + source.steps
            is_whole = wanted[source.row : source.row + source.steps].all()
            for start in range(first - first % self.plan.steps, end, self.plan.steps):
                steps = range(max(start, first), min(start + self.plan.steps, end))
                row = source.row + steps.start - first
                for box, parts, places in boxes:
                    if is_whole:
                        yield Window(index, source, steps, box, places)
                        continue
                    flags = np.asarray(wanted[row : row + len(steps), parts].any(axis=1))
                    for some in _joined_within_chunks([steps[a:b] for a, b in true_spans(flags)], chunk):
                        yield Window(index, source, some, box, places)

    def run(self, wanted: Bools, make_consumer: Callable[[], Consumer], stage: Stage, *, lenient: bool = False) -> None:
        """Pass this rank's share of the wanted `[row, part]` to the consumers. `lenient` passes over bad inputs."""
        windows, ranks = self.windows(wanted), self.context.ranks
        if ranks.size > 1:
            mine = ranks.my_share(range(sum(1 for _ in self.windows(wanted))))
            windows = islice(windows, mine[0], mine[-1] + 1) if mine else iter(())
        reader = _Reader(self, lenient)

        def make_worker() -> Callable[[Window | Filled], None]:
            consume = make_consumer()

            def work(task: Window | Filled) -> None:
                for window, values, times in [task] if isinstance(task, Filled) else reader.fill(task):
                    row = window.source.row + window.steps.start - window.source.first_step
                    for part, place in window.parts:
                        for first, stop in true_spans(wanted[row : row + len(values), part]):
                            for start in range(first, stop, self.plan.batch):
                                some = slice(start, min(start + self.plan.batch, stop))
                                brick = values[(some, slice(None), *place)]
                                consume(Piece(brick, part, window.source, row + start, times[some]))
                                stage.advance(brick.nbytes * ranks.size)
                        self.context.check_stop()

            return work

        reserve = reader.slow if self.plan.reserve else None
        self.context.run(reader.tasks(windows), make_worker, self.plan.workers, reserve)


def true_spans(flags: Bools) -> list[tuple[int, int]]:
    if len(flags) == 1:
        return [(0, 1)] if flags[0] else []
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def _joined_within_chunks(spans: list[range], chunk: int) -> list[range]:
    """Spans of steps that meet in one chunk become one."""
    joined = spans[:1]
    for span in spans[1:]:
        if span.start // chunk == joined[-1][-1] // chunk:
            joined[-1] = range(joined[-1].start, span.stop)
        else:
            joined.append(span)
    return joined


class _Reader:
    """Workers read at once while that is mere copying or decoding. When reads wait for a device, they take turns."""

    def __init__(self, scan: Scan, lenient: bool) -> None:
        self._scan, self._lenient = scan, lenient
        self._own = threading.local()
        self._waiting = 0.0  # the share of recent reads that mostly waited
        self._may_wait = True
        self.slow = threading.Event()

    def tasks(self, windows: Iterator[Window]) -> Iterator[Window | Filled]:
        """Workers advance this one at a time, so what is read in here is read in order."""
        access = self._scan.series.access
        for window in windows:
            if not access.concurrent:
                yield from self._fill_stepwise(window)
            elif self._waiting > 0.5 and access.chunks is None:
                yield from self.fill(window)
            else:
                yield window

    def _buffer(self, steps: int, box: Box) -> Floats:
        layout = self._scan.series.layout
        if not hasattr(self._own, "buffer"):
            self._own.buffer = aligned_empty(self._scan.plan.buffer_bytes, np.uint8).view(layout.dtype)
        shape = (steps, len(layout.fields), *box_shape(box))
        return self._own.buffer[: math.prod(shape)].reshape(shape)  # type: ignore[no-any-return]

    def fill(self, window: Window) -> Iterator[Filled]:
        try:
            if self._scan.borrows and (lent := self._scan.series.lend(window.number, window.steps, window.box)):
                yield Filled(window, *lent)
            elif self._scan.plan.spill:
                yield from self._fill_through_scratch(window)
            else:
                values = self._buffer(len(window.steps), window.box)
                yield Filled(window, values, self._read(window, window.steps, window.box, values))
        except InputError as error:
            if not self._lenient or isinstance(error, BudgetError):
                raise

    def _fill_stepwise(self, window: Window) -> Iterator[Filled]:
        """What a slow or failing source has delivered so far is handed on, since it may not be asked again."""
        steps = window.steps
        while steps:
            values, times = self._buffer(len(steps), window.box), np.empty(len(steps))
            deadline, count = time.monotonic() + _LONGEST_WAIT, 0
            try:
                while count < len(steps) and (not count or time.monotonic() < deadline):
                    one = slice(count, count + 1)
                    times[one] = self._read(window, steps[one], window.box, values[one])
                    count += 1
            except BaseException as error:
                if self._lenient and isinstance(error, InputError) and not isinstance(error, BudgetError):
                    return
                if count:
                    yield Filled(window._replace(steps=steps[:count]), values[:count], times[:count])
                raise
            yield Filled(window._replace(steps=steps[:count]), values[:count], times[:count])
            steps = steps[count:]

    def _fill_through_scratch(self, window: Window) -> Iterator[Filled]:
        """Read whole chunks through time into a scratch file, and take them out a few steps at a time."""
        scan, steps = self._scan, window.steps
        step_bytes = self._buffer(1, window.box).nbytes
        most_points = scan.plan.buffer_bytes * math.prod(box_shape(window.box)) // (step_bytes * len(steps))
        assert scan.series.access.chunks
        boxes = list(_chunk_boxes(window.box, scan.series.access.chunks[1:], most_points))
        with ScratchFile(scan.scratch) as file:
            for box in boxes:
                scan.context.check_stop()
                values = self._buffer(len(steps), box)
                times = self._read(window, steps, box, values)
                file.append(values.data)
            at_once = max(1, scan.plan.buffer_bytes // step_bytes)
            for start in range(0, len(steps), at_once):
                some = steps[start : start + at_once]
                values, offset = self._buffer(len(some), window.box), 0
                for box in boxes:
                    target = values[(slice(None), slice(None), *relative_box(box, window.box))]
                    size = target[0].nbytes
                    for first in range(0, len(some), count := max(1, (1 << 20) // size)):
                        rows = target[first : first + count]
                        content = np.empty_like(rows, order="C")
                        file.read_into(content.data, offset + (start + first) * size)
                        rows[...] = content
                    offset += len(steps) * size
                yield Filled(window._replace(steps=some), values, times[start : start + len(some)])

    def _read(self, window: Window, steps: range, box: Box, out: Floats) -> Floats:
        timed = self._may_wait  # asking for the thread's time is a slow call
        wall, busy = time.perf_counter(), timed and time.thread_time()
        times = read_patiently(lambda: self._scan.series.read(window.number, steps, box, out), window.source.name)
        wall = time.perf_counter() - wall
        waited = timed and wall > 3 * (time.thread_time() - busy)
        self._may_wait = out.nbytes < _CACHED_RATE * wall
        self._waiting += 0.1 * (waited - self._waiting)
        if self._waiting > 0.5:
            self.slow.set()
        return times


def _chunk_boxes(box: Box, chunks: tuple[int, ...], most_points: int) -> Iterator[Box]:
    """Boxes of whole chunks that tile `box`, each as long as `most_points` allows along the last axes."""
    edges = list(map(min, chunks, box_shape(box)))
    for axis in reversed(range(len(box))):
        edges[axis] *= max(1, min(most_points // math.prod(edges), -(-box_shape(box)[axis] // edges[axis])))
    sides = [
        [
            slice(max(a, side.start), min(a + edge, side.stop))
            for a in range(side.start - side.start % min(chunk, edge), side.stop, edge)
        ]
        for side, chunk, edge in zip(box, chunks, edges, strict=True)
    ]
    return product(*sides)
