"""Timing a whole process, and reading its peak memory and its reads from outside. Linux only."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

STREAMPOD = [sys.executable, "-m", "streampod"]

# A child inherits its parent's `ru_maxrss`, so a small interpreter starts the command and reports on it. It reads the
# counters while the child is a zombie, when they are final.
_LAUNCHER = """
import os, signal, sys, time
report, limit, *command = sys.argv[1:]
start = time.perf_counter()
child = os.posix_spawnp(command[0], command, os.environ)
signal.signal(signal.SIGALRM, lambda *_: os.kill(child, signal.SIGKILL))
signal.setitimer(signal.ITIMER_REAL, float(limit))
os.waitid(os.P_PID, child, os.WEXITED | os.WNOWAIT)
seconds = time.perf_counter() - start
read = open(f"/proc/{child}/io").read().split()[1]
_, status, usage = os.wait4(child, 0)
open(report, "w").write(f"{seconds} {usage.ru_maxrss * 1024} {read} {os.waitstatus_to_exitcode(status)}")
"""


class Measurement(NamedTuple):
    seconds: float
    peak_bytes: int  # of the largest process
    read_bytes: int  # through read calls, from the page cache or the disk
    timed_out: bool
    output: str


def measure(
    command: Sequence[str | os.PathLike[str]], *, timeout: float = 0, environment: Mapping[str, str] | None = None
) -> Measurement:
    """Run the command to its end, or kill it after `timeout` seconds. A failure raises, with its output."""
    with tempfile.NamedTemporaryFile("r") as report:
        launch = [sys.executable, "-S", "-c", _LAUNCHER, report.name, str(timeout), *map(str, command)]
        done = subprocess.run(launch, capture_output=True, text=True, env={**os.environ, **(environment or {})})
        seconds, peak, read, status = report.read().split() or ["0", "0", "0", "1"]
    timed_out = bool(timeout) and float(seconds) >= timeout
    if int(status) and not timed_out:
        raise RuntimeError(f"{' '.join(map(str, command))} ended with status {status}:\n{done.stderr[-3000:]}")
    return Measurement(float(seconds), int(peak), int(read), timed_out, done.stdout)


def set_cache(folder: Path, warm: bool) -> None:
    """Load the folder's files into the page cache, or drop them from it."""
    os.sync()
    buffer = bytearray(1 << 22)
    for path in sorted(folder.iterdir()):
        with open(path, "rb", buffering=0) as file:
            if not warm:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            while warm and file.readinto(buffer):
                pass
    time.sleep(0.2)


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
