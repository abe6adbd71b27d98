"""A series of inputs that each hold one snapshot, or a run of them."""

import threading
from array import array
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from streampod.arrays import Box, Floats, box_shape
from streampod.errors import InputError
from streampod.sources.axes import Context
from streampod.sources.calendars import Clock, Times
from streampod.sources.contents import RECENT, Contents
from streampod.sources.protocol import Access, Input, Layout, ReadOptions
from streampod.sources.recipe import Recipe, make_recipe
from streampod.sources.run import Run
from streampod.sources.times import notices_on

_SAMPLES = 3
_MOST_OPEN = 4
_MOST_HELD_BYTES = 16 << 20  # beyond this, only one input is kept open


class Origin(Protocol):
    """Where the inputs of a series come from."""

    noun: str  # "file" or "array"
    column_fields: Sequence[str]
    keep_order: bool
    notices: list[str]

    def __len__(self) -> int: ...

    def open(self, number: int) -> list[Contents]: ...

    def guard(self, number: int) -> AbstractContextManager[Any]:
        """Surrounds all work on an input, to name it in errors."""

    def describe(self, number: int, recipe: Recipe, steps: range) -> Input:
        """The record of these steps of an input."""

    def size(self, number: int) -> int: ...


class InputTable(Sequence[Input]):
    """Records in columns, since there may be a million."""

    def __init__(self) -> None:
        self._names: list[str] = []
        self._stamps = bytearray()
        self._rows = array("q")

    def add(self, record: Input, number: int, steps: range) -> None:
        self._names.append(record.name)
        start = len(self._stamps)
        self._stamps += record.stamp.encode()
        self._rows.extend((start, len(self._stamps), record.size, number, steps.start, steps.stop, steps.step))

    def place(self, index: int) -> tuple[int, range]:
        """The input's number in its origin, and the steps that are taken from it."""
        number, *steps = self._rows[7 * index + 3 : 7 * index + 7]
        return number, range(*steps)

    def __len__(self) -> int:
        return len(self._names)

    def __iter__(self) -> Iterator[Input]:
        rows = zip(*[iter(self._rows)] * 7, strict=True)
        for name, (start, end, size, _, *steps) in zip(self._names, rows, strict=True):
            yield Input(name, self._stamps[start:end].decode(), len(range(*steps)), size)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[each] for each in range(len(self))[index]]
        index = range(len(self))[index]
        start, end, size = self._rows[7 * index : 7 * index + 3]
        return Input(self._names[index], self._stamps[start:end].decode(), len(self.place(index)[1]), size)


class GridSeries:
    """Implements `Series`."""

    def __init__(self, origin: Origin, options: ReadOptions, sample: bool, known: Layout | None) -> None:
        self._origin = origin
        self._open_runs: OrderedDict[int, Run] = OrderedDict()
        self._lock = threading.Lock()
        self.keep_order = origin.keep_order
        self.failure: InputError | None = None
        with origin.guard(0):
            files = origin.open(0)
            alone = len(origin) == 1
            context = Context(alone, len(known.shape), len(known.fields)) if known else Context(alone)
            self._recipe = make_recipe(files, options, context, origin.column_fields)
            first = Run(self._recipe, files)
            self._clock = first.times(range(1), None)[1]
        self.notices = origin.notices + self._recipe.notices
        self.layout = with_clock(self._recipe.layout, self._clock)
        if known and known.dtype == "float64":
            self.layout = replace(self.layout, dtype="float64")
        self.access = first.access()
        self.time_source = _time_source(self._recipe, first, origin)
        self._table = InputTable()
        self.inputs: Sequence[Input] = self._table
        for number, steps in self._selected(*self._count(first, sample)):
            try:
                self._table.add(origin.describe(number, self._recipe, steps), number, steps)
            except InputError as error:
                self.failure = InputError(str(error))
                break
        self._most_open = _MOST_OPEN if _MOST_OPEN * self.access.held_bytes <= _MOST_HELD_BYTES else 1
        self.access = replace(self.access, held_bytes=min(self._most_open, len(origin)) * self.access.held_bytes)
        if self.failure and not self.inputs:
            raise self.failure

    def _count(self, first: Run, sample: bool) -> tuple[list[int], Times | None]:
        """The steps of each input, and all their times if every input has to be opened for them."""
        origin, cut = self._origin, self._recipe.time_cut
        by_value = cut is not None and cut.by_value
        if not by_value and (not self._recipe.has_time_axis or (sample and len(origin) > _SAMPLES)):
            return self._estimate(first), None
        counts, times = [], []
        for number in range(len(origin)):
            try:
                with origin.guard(number):
                    run = self._inspect(number) if number else first
                    # Each step of a stack keeps its own time, which is slow to collect.
                    if by_value or not run.variables[0].members:
                        times.append(run.times(range(run.steps), self._clock)[0])
            except InputError as error:
                self.failure = InputError(str(error))  # without the traceback, which keeps files open
                break
            counts.append(run.steps)
        return counts, np.concatenate(times) if times else None

    def _estimate(self, first: Run) -> list[int]:
        origin = self._origin
        counts = [1] * len(origin)
        if self._recipe.has_time_axis:
            steps_per_byte = first.steps / origin.size(0)
            for number in range(len(origin)):
                with suppress(InputError):
                    counts[number] = max(1, round(steps_per_byte * origin.size(number)))
        for number in {(len(origin) - 1) * k // (_SAMPLES - 1) for k in range(_SAMPLES)} - {0}:
            # A bad file is reported when its turn comes, after those before it are stored.
            with suppress(InputError), origin.guard(number):
                counts[number] = self._inspect(number).steps
        return counts

    def _inspect(self, number: int) -> Run:
        """Open an input, and make room in the layout and the budget for what it holds."""
        run = Run(self._recipe, self._origin.open(number))
        if not run.fits_float32:
            self.layout = replace(self.layout, dtype="float64")
        own, known = run.access(), self.access
        self.access = Access(
            chunks=known.chunks or own.chunks,
            read_bytes=max(known.read_bytes, own.read_bytes),
            held_bytes=max(known.held_bytes, own.held_bytes),
        )
        self.notices += [notice for notice in run.notices() if notice not in self.notices]
        return run

    def _selected(self, counts: list[int], times: Times | None) -> Iterator[tuple[int, range]]:
        """--select counts steps through the whole series."""
        cut, kept = self._recipe.time_cut, range(sum(counts))
        try:
            kept = cut.indices(len(kept), times if cut.by_value else None, self._clock) if cut else kept
        except InputError as error:
            raise self.failure or error from None
        if cut and not cut.by_value and cut.stop and 0 <= int(cut.stop) <= sum(counts):
            self.failure = None  # the bad input lies beyond the selection
        if times is not None:
            self.notices += notices_on(times[kept.start : kept.stop : kept.step])
        start = 0
        for number, count in enumerate(counts):
            before, through = (len(range(kept.start, edge, kept.step)) for edge in (start, start + count))
            if own := kept[before:through]:
                yield number, range(own.start - start, own[-1] + 1 - start, own.step)
            start += count

    def read(self, index: int, steps: range, box: Box, out: Floats) -> Times:
        number, taken = self._table.place(index)
        wanted = taken[steps.start : steps.stop]
        with self._origin.guard(number):
            run = self._run(number, keep=len(wanted) < len(taken) or box_shape(box) != self.layout.shape)
            if wanted[-1] >= run.steps:
                raise InputError(f"{self.inputs[index].name} has lost steps since they were counted. Run again.")
            # A stack's entries are asked for their times while they are still at hand.
            batch = max(1, RECENT // (2 * len(run.variables))) if run.variables[0].members else len(wanted)
            times = np.empty(len(wanted))
            for start in range(0, len(wanted), batch):
                part = slice(start, start + batch)
                run.read(wanted[part], box, out[part])
                times[part] = run.times(wanted[part], self._clock)[0]
            return times

    def lend(self, index: int, steps: range, box: Box) -> tuple[Floats, Times] | None:
        """As `read`, with no copy, where the user's own array allows that. The values must not be changed."""
        if self._origin.noun != "array":
            return None
        number, taken = self._table.place(index)
        wanted = taken[steps.start : steps.stop]
        with self._origin.guard(number):
            run = self._run(number, keep=True)
            values = run.view(wanted, box, self.layout.dtype) if wanted[-1] < run.steps else None
            return None if values is None else (values, run.times(wanted, self._clock)[0])

    def _run(self, number: int, keep: bool) -> Run:
        """A run that is dropped from here closes its files when its last reader is done."""
        with self._lock:
            if number in self._open_runs:
                self._open_runs.move_to_end(number)
                return self._open_runs[number]
        run = Run(self._recipe, self._origin.open(number))
        if keep:
            with self._lock:
                self._open_runs[number] = run
                while len(self._open_runs) > self._most_open:
                    self._open_runs.popitem(last=False)
        return run

    def continues(self, index: int, stored: Input) -> bool:
        number, taken = self._table.place(index)
        if stored.steps >= len(taken):
            return stored.steps == len(taken) and self.inputs[index].stamp == stored.stamp
        return self._origin.describe(number, self._recipe, taken[: stored.steps]).stamp == stored.stamp

    def close(self) -> None:
        with self._lock:
            self._open_runs.clear()


def with_clock(layout: Layout, clock: Clock) -> Layout:
    texts = {name: text for name, text in clock._asdict().items() if text}
    return replace(layout, attributes={**layout.attributes, "time": texts}) if texts else layout


def _time_source(recipe: Recipe, first: Run, origin: Origin) -> str:
    pick, members = recipe.picks[0], first.variables[0].members
    place = f"each {origin.noun}" if len(origin) > 1 else f"the {origin.noun}"
    if members:
        return f"the numbered entries of {place} ({members[0]}, ...)"
    if pick.roles.time is None:
        return f"one {origin.noun} a snapshot"
    name = pick.axes[pick.roles.time] if pick.axes else ""
    return f"axis {pick.roles.time}{f' ({name})' if name else ''} of {place}"
