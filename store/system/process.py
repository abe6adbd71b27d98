"""This process: its cores, its C library, and other processes on the machine."""

import ctypes
import errno
import math
import os
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

LIBC = ctypes.CDLL(None)


def core_numbers() -> set[int]:
    """The cores that this process may run on."""
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def allowed_cores() -> int:
    """How many cores it can keep busy, within a container's quota."""
    cores = len(core_numbers())
    try:
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return max(1, min(cores, math.ceil(int(quota) / int(period))))
    except (OSError, ValueError):
        return cores


def process_exists(number: int) -> bool:
    try:
        os.kill(number, 0)
    except OSError as error:
        return error.errno != errno.ESRCH
    return True


def restart(variables: Mapping[str, str]) -> NoReturn:
    """Replace this process by a new one with the same command line, and these further environment variables."""
    os.execve(sys.executable, [sys.executable, *sys.orig_argv[1:]], {**os.environ, **variables})


def give_way() -> None:
    """Let this thread, and those that it starts, yield to the others. Only Linux has a priority for each thread."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.nice(5)
