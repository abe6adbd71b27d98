"""What every stage is given: the budget, threads and ranks, and someone to report to."""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from streampod.memory import Budget, allowed_cores, default_cap, frugal_allocator, resident_bytes
from streampod.progress import Reporter
from streampod.settings import parse_count, parse_memory
from streampod.team import Team

Task = TypeVar("Task")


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
        spares, threads = zip(*self.team.gather((self.budget.require(needed, purpose, otherwise), self.threads)), strict=True)
        return min(spares), min(threads)

    def check_stop(self) -> None:
        """Workers call this between the steps of a long task."""
        if self.stopping.is_set():
            raise Stopped

    def run(self, tasks: Iterable[Task], make_worker: Callable[[], Callable[[Task], Any]], workers: int) -> None:
        """Hand the tasks, in order, to `workers` threads, each with its own `make_worker()`.

        Threads that are left over go to BLAS. After a failure no new task starts, and the earliest task's is raised.
        """
        numbered = enumerate(tasks)
        handing = threading.Lock()
        failures: list[tuple[float, BaseException]] = []

        def work(finished: threading.Event) -> None:
            number: float = float("inf")
            try:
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

        events = [threading.Event() for _ in range(workers)]  # an interrupted `Thread.join` cannot be repeated safely
        started = []
        with blas_threads(max(1, self.threads // workers)):
            try:
                for event in events:
                    threading.Thread(target=work, args=(event,), daemon=True).start()
                    started.append(event)
                for event in events:
                    while not event.wait(0.25):
                        self.reporter.tick()
            except BaseException:
                self.stopping.set()
                for event in started:
                    event.wait()
                raise
        if failures:
            self.stopping.clear()
            raise min(failures, key=lambda entry: entry[0])[1]


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Limit the BLAS libraries that are loaded now."""
    with ThreadpoolController().limit(limits=count, user_api="blas"):
        yield


@contextmanager
def open_context(
    memory: int | str | None = None,
    threads: int | None = None,
    reporter: Reporter | None = None,
    *,
    baseline: int | None = None,
    team: Team | None = None,
) -> Iterator[Context]:
    """The context for one call. Memory counts from `baseline`, by default from what the process holds now."""
    team = team or Team()
    cap = default_cap() if memory is None else parse_memory(memory)
    count = team.threads(allowed_cores()) if threads is None else parse_count("threads", threads, 1)
    budget = Budget(cap, resident_bytes() if baseline is None else baseline, team.sharers)
    with frugal_allocator(), blas_threads(count):
        yield Context(budget, count, reporter or Reporter(), team)
