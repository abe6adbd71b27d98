"""What an eigensolve is asked for, and what it gives."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streampod.core.arrays import Floats

_ACCURACY = 2e-5  # of each eigenvalue that an iteration on the store gives
_ONE_PAIR = 0.2  # of the slack

Wanted = Callable[[Floats], int | None]
"""From the leading eigenvalues, how many vectors are needed; None if more than that."""


class Slack(NamedTuple):
    """What an iteration on the store may leave, or has left, in the units of the eigenvalues."""

    energy: float = 0.0  # its result must be exact for data that differ from the store by no more than this
    single_noise: float = float("inf")  # by which products in float32 may move a sum of eigenvalues


class Goal(NamedTuple):
    """Which eigenpairs are wanted. `later_bytes` and `remedy` serve a refusal, which should name a cap that works."""

    wanted: Wanted
    most: int | None = None  # that `wanted` will ask for, if that is known
    likely: int = 0  # else a guess at it
    needs_all_values: bool = False  # `wanted` must be shown the whole spectrum
    trace: float | None = None  # the sum of all eigenvalues, if `wanted` goes by that
    slack: Slack = Slack()
    single_range: float = 0.0  # the least ratio of the last eigenvalue to the first at which float32 will do
    folder: Path | None = None  # where an iteration keeps its progress
    later_bytes: Callable[[int], int] = lambda count: 0  # what the caller will need for that many vectors
    remedy: str = ""


class Eigenpairs(NamedTuple):
    values: Floats  # descending; there may be more than vectors
    vectors: Floats  # orthonormal columns, whose Rayleigh quotients are at least the values
    left: Slack = Slack(0.0, 0.0)  # by an iteration on the store


def moved_energies(values: Floats, residuals: Floats) -> Floats:
    """Each Ritz pair is exact for data that differ from the store by this. `residuals` has their norms."""
    return residuals * (residuals / np.maximum(values, 1e-290))


def has_converged(values: Floats, residuals: Floats, beyond: float, goal: Goal) -> bool:
    """`beyond` is about the largest eigenvalue that the iteration's block leaves out."""
    moved = moved_energies(values, residuals)
    if moved.sum() > goal.slack.energy or moved.max(initial=0) > _ONE_PAIR * goal.slack.energy:
        return False
    # An eigenvalue is off by its residual's square over its gap to what the block leaves out, or by the residual.
    gaps = np.maximum(np.maximum(values - beyond, residuals), 1e-290)
    return bool((residuals * (residuals / gaps) <= _ACCURACY * values).all())
