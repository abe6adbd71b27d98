"""Analyses on disk: each in a folder of its own beside the POD, which only ever holds a whole one."""

import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from streampod.context import Context
from streampod.errors import DamageError, InputError, explain_system_error
from streampod.state import read_optional
from streampod.store.array_files import read_array, write_array
from streampod.store.files import PARTIAL, unique_name, write_record
from streampod.store.folder import remove
from streampod.stored import StoredResult

RECORD = "analysis.json"
Arrays = dict[str, np.ndarray]


class Saved(NamedTuple):
    options: dict[str, Any]  # all that decides the arrays, and survives a trip through JSON
    arrays: Arrays


def saved_options(stored: StoredResult, name: str) -> dict[str, Any] | None:
    """None where the analysis is absent, or its record damaged."""
    record = read_optional(stored.path / name / RECORD)
    return record and record["options"]


def read_saved(stored: StoredResult, name: str, options: dict[str, Any], context: Context) -> Saved | None:
    """None unless the analysis is stored with these options, and is sound."""
    folder = stored.path / name
    record = read_optional(folder / RECORD)
    if not record or record["options"] != options:
        return None
    context.budget.require(record["bytes"], f"loading the stored {name}")
    try:
        arrays = {array: read_array(folder / f"{array}.npy") for array in record["arrays"]}
    except DamageError:
        return None
    # Nothing is locked, so another process may have replaced the folder meanwhile.
    return Saved(options, arrays) if read_optional(folder / RECORD) == record else None


@dataclass(frozen=True, slots=True)
class Desk:
    """One analysis at work on a result."""

    stored: StoredResult
    context: Context
    locked: bool  # if not, the folder is read-only or another job is writing to it, and nothing there is touched

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """In the output folder, the next writer clears what a crash leaves."""
        place = self.stored.path if self.locked else None
        with tempfile.TemporaryDirectory(suffix=PARTIAL, prefix=".", dir=place) as folder:
            yield Path(folder)

    def recall(self, name: str, compute: Callable[[], Arrays]) -> Arrays:
        """Products that have no options, and so are computed once for a result."""
        return (read_saved(self.stored, name, {}, self.context) or self.save(name, {}, compute())).arrays

    def save(self, name: str, options: dict[str, Any], arrays: Mapping[str, np.ndarray]) -> Saved:
        if self.locked:
            draft = self.stored.path / f".{unique_name()}{PARTIAL}"
            draft.mkdir()
            for array, values in arrays.items():
                write_array(draft / f"{array}.npy", values)
            size = sum(values.nbytes for values in arrays.values())
            write_record(draft / RECORD, {"options": options, "arrays": list(arrays), "bytes": size})
            remove(self.stored.path / name)
            draft.rename(self.stored.path / name)
        return Saved(options, dict(arrays))


@contextmanager
def open_desk(stored: StoredResult, context: Context, *, keeps: bool = True) -> Iterator[Desk]:
    """With `keeps`, the user is told if the analysis cannot be stored."""
    root = stored.folder.root
    if not stored.path.is_dir():
        raise InputError(f"{root}: this result has been replaced or removed since it was opened. Open it again.")
    with explain_system_error(root), ExitStack() as stack:
        try:
            stack.enter_context(stored.folder.writing())
            locked = True
        except (InputError, OSError):
            locked = False
        if keeps and not locked:
            cause = "Another job is writing to" if stored.folder.has_writer() else "You may not write to"
            context.reporter.notice(f"{cause} {root}, so this analysis is not stored there. --export still saves it.")
        yield Desk(stored, context, locked)
