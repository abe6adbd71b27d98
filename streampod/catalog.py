"""Which input each stored row came from."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streampod.arrays import Ints
from streampod.errors import InputError
from streampod.sources.protocol import Input, Survey
from streampod.store.files import read_record, write_record


class Run(NamedTuple):
    """Consecutive snapshots of one input, in consecutive rows."""

    name: str
    stamp: str  # of the whole input, as it was when last seen
    size: int  # bytes of the whole input
    first_step: int
    steps: int
    row: int  # the first stored row

    @property
    def rows(self) -> range:
        return range(self.row, self.row + self.steps)


@dataclass(frozen=True, slots=True)
class Catalog:
    """Rows are handed out once and never move. Those of an input that was replaced stay behind, unused."""

    runs: list[Run]  # in the order of the series
    next_row: int = 0
    keep_order: bool = False  # the order of `runs` stands, whatever times the snapshots record

    @classmethod
    def of(cls, series: Survey) -> "Catalog":
        """For a series of which nothing is stored."""
        return cls([]).updated(series, lambda _: True, False)

    @property
    def snapshots(self) -> int:
        return sum(run.steps for run in self.runs)

    @property
    def input_bytes(self) -> int:
        return sum(run.size for run in self.runs if run.first_step == 0)

    def listed_rows(self) -> Ints:
        """The rows in use, in the order of `runs`."""
        firsts, steps = (np.array([run[column] for run in self.runs], np.int64) for column in (5, 4))
        return np.repeat(firsts - (np.cumsum(steps) - steps), steps) + np.arange(steps.sum())

    def rows(self) -> Ints:
        """The rows in use, ascending: the rows of the snapshots' forest."""
        return np.sort(self.listed_rows())

    def readable(self, series: Survey) -> Iterator[tuple[int, Run]]:
        """The runs whose input is at hand, each with that input's index in the series."""
        indices = {name: index for index, name in enumerate(_names(series))}
        return ((indices[run.name], run) for run in self.runs if run.name in indices)

    def write(self, path: Path) -> None:
        write_record(path, {"runs": self.runs, "next_row": self.next_row, "keep_order": self.keep_order})

    @classmethod
    def read(cls, path: Path) -> "Catalog":
        record = read_record(path)
        runs = record.pop("runs")
        for number, run in enumerate(runs):
            runs[number] = Run(*run)
        return cls(runs, **record)

    def updated(self, series: Survey, expendable: Callable[[list[Run]], bool], append: bool) -> "Catalog":
        """The catalog for `series`, keeping the rows of the inputs that are known.

        An input may change or go only if its runs are `expendable`. With `append`, the others that the series lacks
        stay in front of it.
        """
        known: dict[str, list[Run]] = {}
        for run in self.runs:
            known.setdefault(run.name, []).append(run)
        _follow_moves(known, series)
        runs, next_row = [], self.next_row
        for index, (name, source) in enumerate(zip(_names(series), series.inputs, strict=True)):
            earlier = known.pop(name, [])
            steps = sum(run.steps for run in earlier)
            if earlier and not series.continues(index, Input(source.name, earlier[0].stamp, steps, earlier[0].size)):
                if not expendable(earlier):
                    raise InputError(
                        f"{name}: this input has changed since it was stored. Use --overwrite to start again with "
                        "it, or give -o another folder."
                    )
                earlier, steps = [], 0
            runs += [run._replace(name=name, stamp=source.stamp, size=source.size) for run in earlier]
            if source.steps > steps:
                runs.append(Run(name, source.stamp, source.size, steps, source.steps - steps, next_row))
                next_row += source.steps - steps
        absent = [group for group in known.values() if not expendable(group)]
        if absent and not append and series.failure is None:
            raise InputError(
                f"{absent[0][0].name}: the output folder holds this input"
                f"{f' and {len(absent) - 1} more' if absent[1:] else ''}, which this run does not name. Use --append "
                "to keep what is stored and add the new inputs, --overwrite to start again, or another -o folder."
            )
        return Catalog([run for group in absent for run in group] + runs, next_row, series.keep_order)

    def shelved(self, name: str) -> "Catalog":
        """With the input of that name under another, so that a new one may take it."""
        label = f"{name} (an earlier one, up to row {self.next_row})"
        return replace(self, runs=[run._replace(name=label) if run.name == name else run for run in self.runs])


def _follow_moves(known: dict[str, list[Run]], series: Survey) -> None:
    """A file that has gone from one folder, and stands with the same name, size and time in another, has moved."""
    if not known:
        return
    given = {source.name: source.stamp for source in series.inputs}
    gone = {(os.path.basename(name), runs[0].stamp): name for name, runs in known.items() if name not in given}
    for name, stamp in given.items() if gone else ():
        old = gone.get((os.path.basename(name), stamp))
        if old in known and name not in known and (not os.path.exists(old) or os.path.samefile(old, name)):
            known[name] = known.pop(old)


def _names(series: Survey) -> Iterator[str]:
    """The inputs' names, made distinct where a list file repeats one."""
    seen: dict[str, int] = {}
    for source in series.inputs:
        seen[source.name] = repeats = seen.get(source.name, 0) + 1
        yield source.name if repeats == 1 else f"{source.name} (listed {repeats} times)"
