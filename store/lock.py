"""One writer at a time. The lock dies with its holder."""

import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from time import sleep

from streampod.store.errors import InputError
from streampod.store.system.files import bytes_at, open_descriptor, try_lock, write_at
from streampod.store.system.process import process_exists


@contextmanager
def writer_lock(path: Path, folder: Path) -> Iterator[None]:
    """Hold the lock file `path`, which guards `folder`. While it is held, it names this process and host."""
    descriptor = open_descriptor(path, writable=True)
    try:
        # `info` holds the lock for an instant to learn whether a job is alive, so try more than once.
        for _ in range(5):
            if _acquire(descriptor, shared=False):
                break
            sleep(0.05)
        else:
            raise InputError(
                f"{folder}: another streampod job is writing here (process and host: {_holder(descriptor)}). "
                f"Wait for it, stop it, or choose another output folder. If it is dead, delete {path}."
            )
        os.ftruncate(descriptor, 0)
        write_at(descriptor, f"{os.getpid()} {socket.gethostname()}".encode(), 0)
        try:
            yield
        finally:
            os.ftruncate(descriptor, 0)
    finally:
        os.close(descriptor)


def is_locked(path: Path) -> bool:
    return _inspect(path)[0]


def was_abandoned(path: Path) -> bool:
    """Whether a process on this host died holding the lock. Another host's lock may not show from here."""
    locked, holder = _inspect(path)
    return not locked and holder.partition(" ")[2] == socket.gethostname()


def _inspect(path: Path) -> tuple[bool, str]:
    """Whether the lock is held, and the name in it."""
    try:
        descriptor = open_descriptor(path)
    except OSError:
        return False, ""
    try:
        return not _acquire(descriptor, shared=True), _holder(descriptor)
    finally:
        os.close(descriptor)


def _acquire(descriptor: int, shared: bool) -> bool:
    taken = try_lock(descriptor, shared=shared)
    # On a file system without locks, the name in the file decides.
    return not _may_be_alive(_holder(descriptor)) if taken is None else taken


def _holder(descriptor: int) -> str:
    return bytes_at(descriptor, 300, 0).decode(errors="replace")


def _may_be_alive(holder: str) -> bool:
    process, _, host = holder.partition(" ")
    return process.isdigit() and (host != socket.gethostname() or process_exists(int(process)))
