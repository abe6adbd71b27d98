"""Files as the origin of a series: each is opened by the reader for its format."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

from streampod.core.series import Input, ReadOptions
from streampod.errors import InputError
from streampod.runtime.budget import Budget
from streampod.sources.contents import Contents, Opener, blaming
from streampod.sources.discovery.files import FileSet, describe_input
from streampod.sources.file_access import require_content
from streampod.sources.formats.registry import Format, format_by_suffix, format_of
from streampod.sources.interpret.spec import ReadSpec


class FileOrigin:
    """Implements `Origin`."""

    noun = "file"
    lends = False

    def __init__(self, files: FileSet, options: ReadOptions, budget: Budget) -> None:
        self._files, self._budget = files, budget
        self._options = options
        self._openers: dict[tuple[int, Format | None], Opener] = {}
        self.column_fields: Sequence[str] = files.fields
        self.keep_order = files.keep_order
        self.notices = files.notices

    def __len__(self) -> int:
        return len(self._files.groups)

    def name(self, number: int) -> str:
        return self._files.groups[number][0]

    def open(self, number: int) -> list[Contents]:
        opened = [self._open(column, path) for column, path in enumerate(self._files.groups[number])]
        times = self._files.times
        return opened if times is None else [replace(contents, time=times[number]) for contents in opened]

    def _open(self, column: int, path: str) -> Contents:
        key = column, format_by_suffix(path)
        try:
            with blaming(path):
                if key not in self._openers:
                    self._openers[key] = (self._files.format or format_of(path, self._options)).opener(self._options)
                return self._openers[key](path)
        except InputError:
            require_content(path)  # an absent or empty file is the plainer cause
            raise

    def guard(self, number: int) -> AbstractContextManager[Any]:
        return blaming(" or ".join(self._files.groups[number]))

    def describe(self, number: int, spec: ReadSpec, steps: range) -> Input:
        return describe_input(self._files.groups[number], len(steps))

    def size(self, number: int) -> int:
        return describe_input(self._files.groups[number]).size
