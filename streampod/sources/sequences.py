"""Any object with len() and [i], which is asked for each snapshot once."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from streampod.arrays import Box, Floats
from streampod.errors import InputError
from streampod.sources.axes import NO_AXIS, Context
from streampod.sources.calendars import Clock, Times
from streampod.sources.objects import checksum, contents_of
from streampod.sources.protocol import Access, Input, Layout, ReadOptions
from streampod.sources.recipe import Recipe, make_recipe
from streampod.sources.run import Run
from streampod.sources.selection import parse_cuts
from streampod.sources.series import with_clock
from streampod.sources.storage import Storage
from streampod.sources.times import TIME_NAMES


class LazySeries:
    """Implements `Series`."""

    keep_order = False
    time_source = "one item of the sequence a snapshot"

    def __init__(self, items: Any, options: ReadOptions, known: Layout | None) -> None:
        if options.time_axis not in (None, 0, "0", NO_AXIS):
            raise InputError("Each item of a sequence is one snapshot, so it has no time axis. Drop time_axis.")
        self._items = items
        self._label = f"<{type(items).__qualname__}>"
        self._options = replace(options, time_axis=NO_AXIS)
        self._recipe: Recipe | None = None
        self._held: dict[int, Run] = {}
        self.failure: InputError | None = None
        self.notices: list[str] = []
        self._kept = range(len(items))
        if not self._kept:
            raise InputError(f"{self._label} holds no snapshots. Give at least one.")
        for cut in parse_cuts(options.select):
            if cut.axis in TIME_NAMES:
                self._kept = cut.indices(len(items), clock=Clock())
        if known is None:
            first = self._held[self._kept[0]] = self._fetch(self._kept[0])
            assert self._recipe
            known = with_clock(self._recipe.layout, first.times(range(1), None)[1])
            self.notices = self._recipe.notices
            item_bytes = sum(variable.dtype.itemsize * math.prod(variable.shape) for variable in first.variables)
        else:
            item_bytes = np.dtype(known.dtype).itemsize * len(known.fields) * math.prod(known.shape)
        self.layout = known
        self._clock = Clock.of(known.attributes.get("time", {}))
        # Making an item takes at least its own size, beside the two that are kept: the first and the latest.
        self.access = Access(
            chunks=(1, *known.shape),
            read_bytes=Storage.read_bytes + item_bytes * (1 if known.point_order is None else 3),
            held_bytes=2 * item_bytes,
            concurrent=False,
        )
        count = len(self._kept)
        self.inputs: Sequence[Input] = [Input(self._label, self._stamp(count), count, count * item_bytes)]

    def _stamp(self, count: int) -> str:
        """Arrays in a plain list have a checksum. Other sequences cannot be asked twice, and are trusted."""
        if type(self._items) not in (list, tuple) or not all(isinstance(item, np.ndarray) for item in self._items):
            return self._label
        crc = 0
        for number in self._kept[:count]:
            crc = checksum(self._items[number], crc)
        return f"crc32c:{crc:08x}"

    def _fetch(self, number: int) -> Run:
        files = [contents_of(self._items[number], f"Item {number} of {self._label}")]
        if self._recipe is None:
            self._recipe = make_recipe(files, self._options, Context(alone=False))
        return Run(self._recipe, files)

    def _run(self, number: int) -> Run:
        if number not in self._held:
            self._held = {held: run for held, run in self._held.items() if held == self._kept[0]}
            self._held[number] = self._fetch(number)
        assert self._recipe
        found = self._recipe.layout
        if (found.fields, found.shape) != (self.layout.fields, self.layout.shape):
            raise InputError(
                f"Item {number} of {self._label} has the fields {found.fields} and shape {found.shape}, but the store "
                f"has {self.layout.fields} and {self.layout.shape}. Give the same series, or another output folder."
            )
        return self._held[number]

    def read(self, index: int, steps: range, box: Box, out: Floats) -> Times:
        times = np.empty(len(steps))
        for place, step in enumerate(steps):
            run = self._run(self._kept[step])
            run.read(range(1), box, out[place : place + 1])
            times[place] = run.times(range(1), self._clock)[0][0]
            del run  # or it would outlive the making of the next
        return times

    def continues(self, index: int, stored: Input) -> bool:
        own = self.inputs[index]
        if stored.steps >= own.steps:
            return (stored.steps, stored.stamp) == (own.steps, own.stamp)
        return stored.stamp == self._stamp(stored.steps)

    def close(self) -> None:
        self._held.clear()
