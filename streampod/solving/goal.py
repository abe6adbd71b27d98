"""What an eigensolve is asked for, and what it gives."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from streampod.core.arrays import Floats

Wanted = Callable[[Floats], int | None]
"""From the leading eigenvalues, how many vectors are needed; None if more than that."""


class Slack(NamedTuple):
    """What an iteration on the store may leave, in the units of the eigenvalues."""

    energy: float = 0.0  # its result must be exact for data that differ from the store by no more than this
    single_noise: float = float("inf")  # by which products in float32 may move a sum of eigenvalues


class Goal(NamedTuple):
    """Which eigenpairs are wanted. `later_bytes` and `remedy` serve a refusal, which should name a cap that works."""

    wanted: Wanted
    most: int | None = None  # that `wanted` will ask for, if that is known
    needs_all_values: bool = False  # `wanted` must be shown the whole spectrum
    trace: float | None = None  # the sum of all eigenvalues, if `wanted` goes by that
    slack: Slack = Slack()
    single_range: float = 0.0  # the least ratio of the last eigenvalue to the first at which float32 will do
    folder: Path | None = None  # where an iteration keeps its progress
    later_bytes: Callable[[int], int] = lambda count: 0  # what the caller will need for that many vectors
    remedy: str = ""


class Eigenpairs(NamedTuple):
    values: Floats  # descending; there may be more than vectors
    vectors: Floats  # orthonormal columns, whose Rayleigh quotients are the values
