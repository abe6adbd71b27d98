"""The process's resident memory, the allocator's settings, and what the machine has."""

import mmap
import resource
import sys
from pathlib import Path

from streampod.store.system.process import LIBC

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_mallopt = getattr(LIBC, "mallopt", lambda *_: 0)


def resident_bytes(*, trimmed: bool = True) -> int:
    """If `trimmed`, after handing freed memory back to the system."""
    if trimmed and hasattr(LIBC, "malloc_trim"):
        LIBC.malloc_trim(0)
    if sys.platform == "linux":  # importing psutil would add a hundredth to a short job
        return int(Path("/proc/self/statm").read_bytes().split()[1]) * mmap.PAGESIZE
    import psutil

    return int(psutil.Process().memory_info().rss)


def peak_bytes() -> int:
    if sys.platform == "linux":  # there, `ru_maxrss` would include the parent process's peak
        for line in Path("/proc/self/status").read_text().splitlines():
            if line.startswith("VmHWM:"):
                return int(line.split()[1]) * 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def return_blocks_from(size: int) -> None:
    """Have the allocator give freed blocks of at least `size` bytes straight back to the system."""
    _mallopt(_M_MMAP_THRESHOLD, size)
    _mallopt(_M_TRIM_THRESHOLD, 2 * size)


def use_one_arena() -> None:
    """Keep glibc from holding freed memory for each thread. This cannot be undone."""
    _mallopt(_M_ARENA_MAX, 1)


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


def available_bytes() -> int:
    """What the machine has free, within the limits of this process's control groups."""
    import psutil

    return min([int(psutil.virtual_memory().available), *cgroup_limits()])
