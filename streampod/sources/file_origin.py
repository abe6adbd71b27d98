"""Files as the origin of a series: each is opened by the reader for its format."""

import importlib
import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

from streampod.core.series import Input, ReadOptions
from streampod.core.time_selection import Place
from streampod.core.trees import TreeSeries
from streampod.errors import InputError
from streampod.runtime.budget import Budget
from streampod.sources.contents import Contents, blaming
from streampod.sources.discovery.files import FileSet, describe_input
from streampod.sources.formats import registry
from streampod.sources.interpret.spec import ReadSpec

Opener = Callable[[str], Contents]

# Each of these modules has `opener(options) -> Opener`, and is imported only when its format turns up.
_MODULES = {
    "hdf5": "hdf5_layout_cache",
    "netcdf": "netcdf",
    "npy": "numpy_files",
    "npz": "numpy_files",
    "raw": "raw",
    "zarr": "zarr_stores",
    "matlab": "matlab",
    "image": "images",
    "tiff": "images",
    "vtk": "vtk.files",
    "foam": "foam",
    "table": "text.tables",
}


def kind_of(path: str, options: ReadOptions) -> str:
    by_suffix = registry.kind_by_suffix(path)
    if not os.path.isdir(path) and not registry.first_bytes(path, 1):
        raise empty_file(path)
    by_content = registry.kind_by_content(path)
    if options.shape and not (by_content and by_content == by_suffix):
        return "raw"
    if by_suffix == "matlab":
        return by_suffix
    kind = by_content or ("zarr" if os.path.isdir(path) else by_suffix)
    return kind if kind in _MODULES else "table"


def empty_file(path: str) -> InputError:
    return InputError(f"{path} is empty. Copy or write it again, or leave it out.")


def opener_for(path: str, options: ReadOptions, kind: str | None = None) -> Opener:
    module = importlib.import_module(f"streampod.sources.formats.{_MODULES[kind or kind_of(path, options)]}")
    return module.opener(options)


def open_trees(files: FileSet, options: ReadOptions, budget: Budget, place: Place | None) -> TreeSeries | None:
    """The files as a series on adaptive grids, if that is what they hold."""
    first = files.groups[0][0]
    if files.kind or kind_of(first, options) != "hdf5":
        return None
    from streampod.sources.formats.hdf5 import is_wabbit

    with blaming(first):
        if not is_wabbit(first):
            return None
    from streampod.sources.wabbit_series import open_wabbit

    return open_wabbit(files, options, place)


class FileOrigin:
    """Implements `Origin`."""

    noun = "file"
    lends = False

    def __init__(self, files: FileSet, options: ReadOptions, budget: Budget) -> None:
        self._files, self._budget = files, budget
        self._options = options
        self._openers: dict[tuple[int, str | None], Opener] = {}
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
        key = column, registry.kind_by_suffix(path)
        try:
            with blaming(path):
                if key not in self._openers:
                    self._openers[key] = opener_for(path, self._options, self._files.kind)
                return self._openers[key](path)
        except InputError:
            # An absent or empty file is the plainer cause.
            if not os.path.isdir(path) and not registry.first_bytes(path, 1):
                raise empty_file(path) from None
            raise

    def guard(self, number: int) -> AbstractContextManager[Any]:
        return blaming(" or ".join(self._files.groups[number]))

    def describe(self, number: int, spec: ReadSpec, steps: range) -> Input:
        return describe_input(self._files.groups[number], len(steps))

    def size(self, number: int) -> int:
        return describe_input(self._files.groups[number]).size
