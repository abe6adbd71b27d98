"""Reading and writing at an offset from any thread, syncing, and file locks."""

import errno
import fcntl
import os
from pathlib import Path
from typing import Any


def open_descriptor(path: str | Path, *, writable: bool = False) -> int:
    """A descriptor for the functions below. With `writable`, a missing file is made."""
    return os.open(path, os.O_RDWR | os.O_CREAT if writable else os.O_RDONLY, 0o666)


def read_at(descriptor: int, buffer: Any, offset: int) -> int:
    """Fill a contiguous buffer, and return the bytes read: fewer only where the file ends."""
    done = os.preadv(descriptor, [buffer], offset)
    whole = memoryview(buffer)
    while done < whole.nbytes and (count := os.preadv(descriptor, [whole.cast("B")[done:]], offset + done)):
        done += count
    return done


def bytes_at(descriptor: int, count: int, offset: int) -> bytes:
    """For small reads. They are shorter only where the file ends."""
    return os.pread(descriptor, count, offset)


def write_at(descriptor: int, buffer: Any, offset: int) -> None:
    """Write all of a contiguous buffer."""
    whole, done = memoryview(buffer), 0
    while done < whole.nbytes:
        done += os.pwrite(descriptor, whole.cast("B")[done:], offset + done)


def sync_file(descriptor: int) -> None:
    os.fsync(descriptor)


def sync_folder(folder: Path) -> None:
    """Make the folder's entries survive a power cut."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # some network file systems cannot sync a folder
            raise
    finally:
        os.close(descriptor)


def rename(source: Path, target: Path) -> None:
    """In one step, replacing a file at `target`."""
    os.replace(source, target)


def try_lock(descriptor: int, *, shared: bool) -> bool | None:
    """Whether the lock was taken, or None on a file system without locks. Closing the descriptor releases it."""
    try:
        fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except OSError as error:
        return False if error.errno in (errno.EAGAIN, errno.EACCES) else None
    return True


def user_cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
