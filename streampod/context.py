"""What every stage is given: the budget, threads and ranks, and someone to report to."""

import functools
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from streampod.memory import Budget, allowed_cores, default_cap, frugal_allocator, resident_bytes
from streampod.progress import Reporter, hosting_reporter
from streampod.settings import parse_count, parse_memory
from streampod.team import Team, join_team

Task = TypeVar("Task")
Value = TypeVar("Value")

_MOST_THREADS = 1024
_CORES = allowed_cores()  # BLAS threads wait by spinning, so more than these would stall


class Stopped(BaseException):
    """Raised in a worker when the job is ending, so that it can commit what it has."""


@dataclass(frozen=True, slots=True)
class Context:
    budget: Budget
    threads: int
    reporter: Reporter
    team: Team = field(default_factory=Team)
    stopping: threading.Event = field(default_factory=threading.Event)

    def alone(self) -> "Context":
        """For work that only this rank does."""
        return replace(self, team=Team())

    def resources(self, needed: int, purpose: str, otherwise: str = "") -> tuple[int, int]:
        """The spare bytes (at least `needed`) and threads that every rank has, so that all plan alike."""
        spares, threads = zip(
            *self.team.gather((self.budget.require(needed, purpose, otherwise), self.threads)), strict=True
        )
        return min(spares), min(threads)

    def check_stop(self) -> None:
        """Workers call this between the steps of a long task."""
        if self.stopping.is_set():
            raise Stopped

    def run(
        self,
        tasks: Iterable[Task],
        make_worker: Callable[[], Callable[[Task], Any]],
        workers: int,
        reserve: threading.Event | None = None,
    ) -> None:
        """Hand the tasks, in order, to `workers` threads, each with its own `make_worker()`.

        Threads that are left over go to BLAS. After a failure no new task starts, and the earliest task's is raised.
        One more worker joins once `reserve` is set.
        """
        numbered = enumerate(tasks)
        handing, blas = threading.Lock(), max(1, self.threads // workers)
        failures: list[tuple[float, BaseException]] = []

        def work(finished: threading.Event) -> None:
            number: float = float("inf")
            try:
                with blas_threads(blas):  # some libraries have a limit for each thread, others one for the process
                    worker = None
                    while not self.stopping.is_set():
                        with handing:
                            number, task = next(numbered, (-1, None))
                        if number < 0:
                            break
                        worker = worker or make_worker()
                        worker(task)  # type: ignore[arg-type]
            except Stopped:
                pass
            except BaseException as failure:
                failures.append((number, failure))
                self.stopping.set()
            finally:
                finished.set()

        threads: list[threading.Thread] = []
        running: list[threading.Event] = []  # waited for instead, since an interrupted `join` cannot be repeated

        def start() -> None:
            finished = threading.Event()
            threads.append(threading.Thread(target=work, args=(finished,), daemon=True))
            threads[-1].start()
            running.append(finished)

        with blas_threads(blas):
            try:
                for _ in range(workers):
                    start()
                for finished in running:
                    while not finished.wait(0.05 if reserve else 0.2):
                        if reserve and reserve.is_set():
                            reserve = None
                            start()
                        self.reporter.tick()
            except BaseException:
                self.stopping.set()
                for finished in running:
                    finished.wait()
                raise
        for thread in threads:
            thread.join()  # until then, its buffers would count against the next stage
        if failures:
            self.stopping.clear()
            raise min(failures, key=lambda entry: entry[0])[1]
        self.check_stop()

    def watch(self, action: Callable[[], Value]) -> Value:
        """Run a long call into LAPACK on another thread, so that this one still shows progress and heeds signals."""
        future: Future[Value] = Future()

        def work() -> None:
            try:
                future.set_result(action())
            except BaseException as failure:
                future.set_exception(failure)

        threading.Thread(target=work, daemon=True).start()
        while not wait([future], 0.2).done:
            self.reporter.tick()
        return future.result()


@functools.lru_cache(maxsize=1)
def _blas_libraries(_: bool) -> ThreadpoolController:
    """Finding them takes milliseconds, so it is done again only once scipy has brought its own."""
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    with _blas_libraries("scipy.linalg" in sys.modules).limit(limits=min(count, _CORES)):
        yield


@contextmanager
def open_context(
    memory: int | str | None = None, threads: int | None = None, *, together: bool = False, baseline: int | None = None
) -> Iterator[Context]:
    """The context for one call of a public function. With `together`, the ranks of an MPI launch share the work.

    On the command line, the cap covers the whole process. In a user's program, it covers what the call adds.
    """
    host = hosting_reporter()
    baseline = 0 if host else baseline or resident_bytes()
    cap = default_cap() if memory is None else parse_memory(memory)
    team = join_team() if together else Team()
    count = team.threads(allowed_cores()) if threads is None else parse_count("threads", threads, 1)
    with frugal_allocator(), blas_threads(count):
        yield Context(Budget(cap, baseline, team.sharers), min(count, _MOST_THREADS), host or Reporter(), team)
