"""New HDF5 files, written so that a full disk is an ordinary `OSError`.

The HDF5 library does not survive a failed write: it cannot close the file, and crashes the process then or at its
exit. So it writes through a file object that hides the failure from it, and the failure is raised outside the library.
"""

import io
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py

from streampod.store.system.files import write_at

_METADATA_CACHE_BYTES = 1 << 18  # as stored; an index of chunks takes ten times that in memory


class _ForgivingFile(io.FileIO):
    """It records the first change that fails, and drops that one and all later ones."""

    failure: OSError | None = None

    def write(self, buffer: Any) -> int:
        size = memoryview(buffer).nbytes
        if self.failure is None:
            start = self.tell()
            try:
                write_at(self.fileno(), buffer, start)
                self.seek(start + size)
            except OSError as error:
                self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        if self.failure is None:
            try:
                return super().truncate(size)
            except OSError as error:
                self.failure = error
        return size or 0


class NewHdf5(h5py.File):
    """Made by `new_hdf5`."""

    def __init__(self, plain: _ForgivingFile, **options: Any) -> None:
        # Cached chunks are written when their dataset is collected. A Ctrl-C at that moment would crash the library.
        super().__init__(plain, "w", rdcc_nbytes=0, **options)
        self.plain = plain
        cache = self.id.get_mdc_config()
        cache.set_initial_size = True
        cache.initial_size = cache.min_size = cache.max_size = _METADATA_CACHE_BYTES
        self.id.set_mdc_config(cache)

    def check(self) -> None:
        """Raise the error of a write that has failed. Call it between pieces, so as not to work on in vain."""
        if self.plain.failure:
            raise self.plain.failure

    def __exit__(self, *_: object) -> None:
        """Close on another thread. On the main one, Ctrl-C could break off a write, and leave the file half closed."""
        closed: Future[None] = Future()

        def close() -> None:
            try:
                closed.set_result(self.close())
            except Exception as error:
                closed.set_exception(error)

        try:
            threading.Thread(target=close).start()
            closed.result()
        except BaseException:
            self.close()  # which waits for the thread, since h5py has one lock
            raise


@contextmanager
def new_hdf5(path: Path, **options: Any) -> Iterator[NewHdf5]:
    """Like `h5py.File(path, "w", **options)`. If any write fails, the block ends with that `OSError`."""
    plain = _ForgivingFile(path, "w+")
    file = NewHdf5(plain, **options)  # if this is interrupted, `plain` must stay open until the library lets go of it
    try:
        with plain, file:
            yield file
    except Exception:
        if plain.failure is None:  # else the library may have read back what was dropped
            raise
    file.check()
