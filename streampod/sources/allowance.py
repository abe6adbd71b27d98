"""The memory that opening one input takes. Readers state it before they allocate, and may be refused."""

from collections.abc import Callable
from typing import NamedTuple

from streampod.errors import BudgetError
from streampod.runtime.budget import MARGIN, MIB, UNLIMITED, Budget

UNMEASURED_BYTES = 8 * MIB
"""So little fits the budget's margin. Ordinary files stay below it, and cost no measurement."""

# A cap that Python alone exceeds is lost anyway. This much is then let through, so that the plan names the exact least.
_GRACE_BYTES = 64 * MIB
# The plan is made after the inputs are open, so a refusal here can only allow for it. Tests hold these against it.
_ENGINE_BYTES = 80 * MIB  # the kernels and the smallest solver
_BRICK_VALUES, _VALUE_BYTES = 1 << 22, 44  # what one worker holds at most, with centring and weights
INPUT_BYTES = 1100
SNAPSHOT_BYTES = 600  # with a dozen modes

Later = int | Callable[[], int]
"""Bytes; or a function that finds them, where that is too slow to do for every file."""


def job_bytes(inputs: int, snapshots: int, values: int = _BRICK_VALUES) -> int:
    """About what a job takes beside the memory of its readers. `values` are those of a snapshot, if known."""
    worker = _VALUE_BYTES * min(values, _BRICK_VALUES)
    return _ENGINE_BYTES + worker + INPUT_BYTES * inputs + SNAPSHOT_BYTES * snapshots


class BeyondPlan(BudgetError):
    """An input takes more than the plan has set aside for each worker."""


class _Need(NamedTuple):
    now: int
    peak: Later
    later: Later
    once: bool


def _found(size: Later) -> int:
    return size() if callable(size) else size


class Allowance:
    """Adds up the needs of one input, and puts them to the budget."""

    def __init__(
        self, budget: Budget | None = UNLIMITED, *, granted: int = UNMEASURED_BYTES, job: int = 0, remedy: str = ""
    ) -> None:
        """Up to `granted` bytes are taken without asking. Beyond that, with no `budget`, comes `BeyondPlan`.

        `job` is what the rest of the job will take, for the cap that a refusal names.
        """
        self._budget, self._granted, self._job, self._remedy = budget, granted, job, remedy
        self._needs: dict[str, _Need] = {}
        self._first_spare: int | None = None

    @property
    def recurring_bytes(self) -> int:
        """What opening this input again will take."""
        return sum(need.now for need in self._needs.values() if not need.once)

    def require(self, subject: str, needed: int, later: Later = 0, *, peak: Later = 0, once: bool = False) -> None:
        """Refuse unless `needed` bytes fit: the peak of reading `subject`, which is a path or a part of that file.

        This replaces what was said of that subject before. With `once`, the work is not repeated when the input is
        opened again. The rest is for the cap that a refusal names: `peak` is what `needed` will grow to, and `later`
        what the job will take for the subject once all is open.
        """
        needs = self._needs | {subject: _Need(needed, peak, later, once)}
        total = sum(need.now for need in needs.values())
        if self._budget is None and total > self._granted:
            raise BeyondPlan(f"Reading {subject} takes more memory than was planned.")
        self._needs = needs
        if self._budget is not None and total > self._granted:
            self._ask(self._budget, total)

    def _ask(self, budget: Budget, total: int) -> None:
        if self._first_spare is None:
            self._first_spare = budget.spare()
        cap_is_lost = self._first_spare + MARGIN + budget.reserved < 0
        if total <= self._first_spare or (cap_is_lost and total <= _GRACE_BYTES):
            return
        needs = self._needs.values()
        peak = sum(max(need.now, _found(need.peak)) for need in needs)
        later = self._job + sum(max(0 if need.once else need.now, _found(need.later)) for need in needs)
        later = max(later, peak + peak // 16)  # which may be estimated from samples
        largest = max(self._needs, key=lambda subject: self._needs[subject].now)
        in_use = self._first_spare - budget.spare()  # a part of `total` may be allocated already
        spare = budget.require(total - in_use, f"reading {largest}", self._remedy, later - in_use)
        self._first_spare = spare + in_use
