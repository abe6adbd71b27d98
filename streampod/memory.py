"""Measuring the process's memory, and what the machine has."""

import ctypes
import gc
import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import psutil

from streampod.errors import BudgetError

MIB = 1 << 20
MARGIN = 12 * MIB  # for what no plan counts: Python objects, thread stacks, library code paged in late

_LIBC = ctypes.CDLL(None)
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def resident_bytes() -> int:
    """After handing freed memory back to the system."""
    if hasattr(_LIBC, "malloc_trim"):
        _LIBC.malloc_trim(0)
    return int(psutil.Process().memory_info().rss)


def peak_bytes() -> int:
    if sys.platform == "linux":  # there, `ru_maxrss` would include the parent process's peak
        for line in Path("/proc/self/status").read_text().splitlines():
            if line.startswith("VmHWM:"):
                return int(line.split()[1]) * 1024
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


class PeakWatch:
    """The peak above `baseline` from now on. The system's own mark counts only if it was set since."""

    def __init__(self, baseline: int) -> None:
        self._baseline, self._seen = baseline, 0
        self._earlier = peak_bytes() if baseline else 0

    def sample(self) -> None:
        self._seen = max(self._seen, int(psutil.Process().memory_info().rss))

    def peak(self) -> int:
        self.sample()
        return max(0, (peak_bytes() if peak_bytes() > self._earlier else self._seen) - self._baseline)


@contextmanager
def frugal_allocator() -> Iterator[None]:
    """Keep glibc from hoarding freed memory for each thread, which no plan could count."""
    tune = getattr(_LIBC, "mallopt", lambda *_: 0)
    tune(_M_ARENA_MAX, 1)
    tune(_M_MMAP_THRESHOLD, 2 * MIB)
    tune(_M_TRIM_THRESHOLD, 4 * MIB)
    try:
        yield
    finally:  # the values that glibc reaches by itself in a process that uses large arrays
        tune(_M_MMAP_THRESHOLD, 32 * MIB)
        tune(_M_TRIM_THRESHOLD, 64 * MIB)


def cgroup_limits(membership: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")) -> list[int]:
    """The memory limits of this process's control group and its ancestors, as Slurm and Docker set them."""
    limits = []
    for line in membership.read_text().splitlines() if membership.exists() else []:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        base, name = (root / "memory", "memory.limit_in_bytes") if controllers else (root, "memory.max")
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            try:
                limits.append(int((base / folder / name).read_text()))
            except (OSError, ValueError):  # absent, or "max"
                continue
    return limits


def default_cap() -> int:
    return min([int(psutil.virtual_memory().available), *cgroup_limits()]) // 2


def allowed_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    try:
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return max(1, min(cores, math.ceil(int(quota) / int(period))))
    except (OSError, ValueError):
        return cores


@dataclass(frozen=True, slots=True)
class Budget:
    cap: int  # for all ranks on this machine
    baseline: int = 0  # resident before the call, and not counted
    sharers: int = 1  # ranks on this machine

    def spare(self) -> int:
        """What this process may still allocate."""
        return self.cap // self.sharers - MARGIN - max(0, resident_bytes() - self.baseline)

    def refusal(self, missing: int, purpose: str, otherwise: str = "") -> BudgetError:
        """The error for a step that needs `missing` bytes more than are spare."""
        need = math.ceil((self.cap + (missing + 4 * MIB) * self.sharers) / MIB)  # the floor varies from run to run
        held = max(0, resident_bytes() - self.baseline) * self.sharers // MIB
        compiled = getattr(sys.modules.get("streampod.store.jit"), "compiled_here", False)
        again = " Compiling took much of that, so a new process will need less." if compiled else ""
        error = BudgetError(
            f"--memory {self.cap / MIB:.4g}M is too small: {purpose} needs {need} MiB, of which {held} are Python, "
            f"its libraries and what is loaded. Use --memory {need}M or more{otherwise}.{again}"
        )
        error.after_compiling = compiled
        return error

    def require(self, needed: int, purpose: str, otherwise: str = "") -> int:
        """Return the spare memory, after checking that it is at least `needed`."""
        spare = self.spare()
        if spare < needed:
            gc.collect()
            spare = self.spare()
        if spare < needed:
            raise self.refusal(needed - spare, purpose, otherwise)
        return spare
