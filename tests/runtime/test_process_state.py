"""A call leaves the program that made it as it was."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from oracle import Counting, check_against_svd, waves
from threadpoolctl import threadpool_info, threadpool_limits

import streampod

SERIES = waves(12, (30, 41))


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def test_overlapping_calls_give_blas_its_threads_back(tmp_path):
    """The first call to begin is also the first to end, which nested limits would get wrong."""
    first_began, second_began, first_ended = (threading.Event() for _ in range(3))

    class Pausing(Counting):
        def __init__(self, arrived, awaited):
            super().__init__(SERIES)
            self.arrived, self.awaited = arrived, awaited

        def __getitem__(self, step):
            if step == 5:
                self.arrived.set()
                assert self.awaited.wait(120)
            return super().__getitem__(step)

    streampod.pod(SERIES, tmp_path / "loads the libraries")
    with threadpool_limits(3, "blas"), ThreadPoolExecutor(2) as pool:
        first = pool.submit(streampod.pod, Pausing(first_began, second_began), tmp_path / "first")
        assert first_began.wait(120)
        second = pool.submit(streampod.pod, Pausing(second_began, first_ended), tmp_path / "second")
        check_against_svd(first.result(), SERIES, 0.01)
        first_ended.set()
        check_against_svd(second.result(), SERIES, 0.01)
        assert blas_threads() == {3}


_LIMITED = """
from streampod.runtime.context import open_context
with open_context(threads=1):
    import numpy, threadpoolctl
    print({library["num_threads"] for library in threadpoolctl.threadpool_info()})
"""


def test_blas_is_limited_in_a_process_that_had_not_loaded_it():
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    done = subprocess.run([sys.executable, "-c", _LIMITED], capture_output=True, text=True, check=True, env=environment)
    assert done.stdout.strip() == "{1}"


_ARENAS = """
import ctypes, sys, threading, numpy, streampod
streampod.pod(numpy.random.default_rng(0).random((8, 64)), sys.argv[1], threads=1)
together = threading.Barrier(6)
threads = [threading.Thread(target=lambda: (bytearray(100_000), together.wait())) for _ in range(6)]
[thread.start() for thread in threads], [thread.join() for thread in threads]
ctypes.CDLL(None).malloc_stats()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="arenas are glibc's")
def test_the_hosts_threads_still_get_arenas_of_their_own(out):
    done = subprocess.run([sys.executable, "-c", _ARENAS, out], capture_output=True, text=True, check=True)
    assert done.stderr.count("Arena ") >= 6
