"""One writer at a time. The lock dies with its holder."""

import errno
import fcntl
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from time import sleep

from streampod.store.errors import InputError

_BUSY = (errno.EAGAIN, errno.EACCES)


@contextmanager
def writer_lock(path: Path, folder: Path) -> Iterator[None]:
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        # `info` holds the lock for an instant to learn whether a job is alive, so try more than once.
        for _ in range(5):
            if _acquire(descriptor, fcntl.LOCK_EX):
                break
            sleep(0.05)
        else:
            raise InputError(
                f"{folder}: another streampod job is writing here (process and host: {_holder(descriptor)}). "
                f"Wait for it, stop it, or choose another output folder. If it is dead, delete {path}."
            )
        os.ftruncate(descriptor, 0)
        os.pwrite(descriptor, f"{os.getpid()} {socket.gethostname()}".encode(), 0)
        try:
            yield
        finally:
            os.ftruncate(descriptor, 0)
    finally:
        os.close(descriptor)


def is_locked(path: Path) -> bool:
    try:
        descriptor = os.open(path, os.O_RDONLY)
    except OSError:
        return False
    try:
        return not _acquire(descriptor, fcntl.LOCK_SH)
    finally:
        os.close(descriptor)


def _acquire(descriptor: int, kind: int) -> bool:
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except OSError as error:
        # Any other refusal is a file system without locks: there, the name in the file decides.
        return error.errno not in _BUSY and not _may_be_alive(_holder(descriptor))
    return True


def _holder(descriptor: int) -> str:
    return os.pread(descriptor, 300, 0).decode(errors="replace")


def _may_be_alive(holder: str) -> bool:
    process, _, host = holder.partition(" ")
    if not process.isdigit():
        return False
    if host != socket.gethostname():
        return True
    try:
        os.kill(int(process), 0)
    except OSError as error:
        return error.errno != errno.ESRCH
    return True
