"""Settings of the whole process that a call changes while it runs: BLAS's threads and the allocator.

Calls may overlap in a user's threads, and end in any order. The last to end leaves the process as the first found it.
"""

import functools
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy  # noqa: F401  (a BLAS can be limited only once it is loaded)
from threadpoolctl import LibController, ThreadpoolController

from streampod.store.system.memory import return_blocks_from
from streampod.store.system.process import allowed_cores

_CORES = allowed_cores()  # BLAS threads wait by spinning, so more than these would stall
_SMALL_BLOCK = 2 << 20  # a larger freed block that the allocator kept would count against the cap
_USUAL_BLOCK = 32 << 20  # the size that glibc reaches by itself in a process that uses large arrays

_lock = threading.Lock()
_blas_limits: list[int] = []  # of the blocks under way, the newest last
_host_threads: dict[str, int] = {}  # by BLAS library, as they were before the first block
_frugal_calls = 0


@functools.lru_cache(maxsize=1)
def _blas_libraries(_: bool) -> list[LibController]:
    """Finding them takes milliseconds, so it is done again only once scipy has brought its own."""
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _apply_blas_limits() -> None:
    for library in _blas_libraries("scipy.linalg" in sys.modules):
        original = _host_threads.setdefault(library.filepath, library.num_threads)
        library.set_num_threads(_blas_limits[-1] if _blas_limits else original)
    if not _blas_limits:
        _host_threads.clear()


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Limit BLAS to `count` threads within the block."""
    count = min(count, _CORES)
    with _lock:
        _blas_limits.append(count)
        _apply_blas_limits()
    try:
        yield
    finally:
        with _lock:
            del _blas_limits[len(_blas_limits) - 1 - _blas_limits[::-1].index(count)]
            _apply_blas_limits()


@contextmanager
def frugal_allocator() -> Iterator[None]:
    """Keep the allocator from hoarding freed memory, which no plan could count."""
    global _frugal_calls
    with _lock:
        _frugal_calls += 1
        return_blocks_from(_SMALL_BLOCK)
    try:
        yield
    finally:
        with _lock:
            _frugal_calls -= 1
            if not _frugal_calls:
                return_blocks_from(_USUAL_BLOCK)
