"""Temporary files and folders, for what exceeds the memory."""

import os
import re
import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

from streampod.store.drafts import PARTIAL, unique_name
from streampod.store.lock import was_abandoned, writer_lock
from streampod.store.system.files import read_at, write_at

_FOLDER_NAME = re.compile(r"\.streampod-[0-9a-f]{16}\.partial")
_LOCK = "lock"


class ScratchFile:
    """A file with no name, which any thread reads and writes by offset. It goes when it is closed, or forgotten.

    It lies in `folder`, or with None in the system's temporary folder.
    """

    def __init__(self, folder: Path | None, size: int = 0) -> None:
        """The first `size` bytes start as zeros."""
        file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
        self.close = weakref.finalize(self, file.close)
        self._descriptor, self._end, self._lock = file.fileno(), size, threading.Lock()
        file.truncate(size)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def reserve(self, size: int) -> int:
        """The offset of `size` bytes after all that were reserved before."""
        with self._lock:
            self._end += size
            return self._end - size

    def append(self, buffer: Any) -> int:
        """Write a contiguous buffer at a newly reserved offset, and return that."""
        offset = self.reserve(memoryview(buffer).nbytes)
        self.write(buffer, offset)
        return offset

    def write(self, buffer: Any, offset: int) -> None:
        write_at(self._descriptor, buffer, offset)

    def read_into(self, buffer: Any, offset: int) -> None:
        if read_at(self._descriptor, buffer, offset) < memoryview(buffer).nbytes:
            raise OSError("a scratch file was cut short")


@contextmanager
def scratch_folder(parent: Path | None) -> Iterator[Path]:
    """A hidden folder in `parent`, or with None in the system's temporary folder, for the time of the block.

    Its lock shows that it is in use. Those that dead processes left in the same place are cleared.
    """
    parent = parent or Path(tempfile.gettempdir())
    clear_abandoned(parent)
    folder = parent / f".streampod-{unique_name()}{PARTIAL}"
    folder.mkdir()
    try:
        with writer_lock(folder / _LOCK, folder):
            yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def clear_abandoned(parent: Path) -> None:
    """Delete the scratch folders in `parent` whose processes have died."""
    with suppress(OSError):
        for name in filter(_FOLDER_NAME.fullmatch, os.listdir(parent)):
            if was_abandoned(parent / name / _LOCK):
                shutil.rmtree(parent / name, ignore_errors=True)
