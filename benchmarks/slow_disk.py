"""A command of streampod's, or one plain read, with the inputs on a simulated disk. It prints the number of seeks.

    slow_disk.py SEEK_SECONDS read FOLDER
    slow_disk.py SEEK_SECONDS run FOLDER OPTION...

The disk has one head and gives 200 MB/s. A read that does not go on where the last one ended costs a seek.
"""

import atexit
import os
import sys
import threading
import time
from pathlib import Path

RATE = 200e6


def slow_down(folder: Path, seek_seconds: float) -> None:
    inputs, head, preadv = {path.stat().st_ino for path in folder.iterdir()}, threading.Lock(), os.preadv
    place, seeks = None, 0

    def slow(descriptor: int, buffers: list, offset: int) -> int:
        nonlocal place, seeks
        if (file := os.fstat(descriptor).st_ino) not in inputs:
            return preadv(descriptor, buffers, offset)
        with head:
            start, is_seek = time.perf_counter(), place != (file, offset)
            count = preadv(descriptor, buffers, offset)
            place, seeks = (file, offset + count), seeks + is_seek
            time.sleep(max(0, start + seek_seconds * is_seek + count / RATE - time.perf_counter()))
        return count

    os.preadv = slow
    atexit.register(lambda: print(seeks))


def read_once(folder: Path) -> None:
    buffer = bytearray(1 << 24)
    for path in sorted(folder.iterdir()):
        with open(path, "rb") as file:
            for offset in range(0, path.stat().st_size, len(buffer)):
                os.preadv(file.fileno(), [buffer], offset)


if __name__ == "__main__":
    slow_down(Path(sys.argv[3]), float(sys.argv.pop(1)))
    if sys.argv[1] == "read":
        read_once(Path(sys.argv[2]))
    else:
        from streampod.cli.main import main

        main()
