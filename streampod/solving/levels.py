"""Solving by levels: first on a sketch of the store, then by a few passes over all of it. See docs/method.md."""

import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from streampod.core.arrays import Floats
from streampod.linalg import costs
from streampod.linalg.implicit import DOUBLE, SINGLE, ImplicitMatrix
from streampod.linalg.matrix import Matrix
from streampod.runtime.context import Context
from streampod.solving.goal import Eigenpairs, Goal
from streampod.solving.lanczos import RitzPairs, Steering, lanczos, least_block_bytes
from streampod.store.array_files import read_array, write_array
from streampod.store.drafts import make_folder
from streampod.store.segments import COMMIT_SECONDS

_FIRST_WIDTH = 32  # where the number of vectors is not known
_RANDOM_COLUMNS = 4  # of the start, for what the sketch may have missed
_SKETCH_PRODUCTS = 10  # at most, once it shows enough vectors
_SKETCH_ACCURACY, _ACCURACY = 1e-3, 2e-5  # of each eigenvalue


def solve_by_levels(
    matrix: Matrix, implicit: ImplicitMatrix, centre: bool, goal: Goal, budget: float, context: Context
) -> Eigenpairs | None:
    """`matrix` is made of `implicit`. None if there is no room, or if it would cost more than `budget`."""
    most = _affordable_count(implicit, budget)
    if (goal.most or 1) > most:
        return None
    start = _saved_start(goal.folder, implicit)
    if start is None:
        start = _start_from_sketch(matrix, implicit, centre, goal, most, context)
    if start is None:
        return None
    implicit.is_iterated = True
    found = _iterate(matrix, implicit, centre, goal, start, budget, context)
    if found and implicit.dtype == SINGLE and not _single_will_do(found.values, goal):  # the sketch has misled
        implicit.dtype, count = DOUBLE, len(found.values)
        extra = np.random.default_rng(1).standard_normal((matrix.size, costs.block_width(count) - count))
        start, found = np.hstack([found.vectors, extra / np.sqrt(matrix.size)]), None
        found = _iterate(matrix, implicit, centre, goal, start, budget, context)
    return found


class _NotWorthIt(Exception):
    """Another method is cheaper after all."""


def _iterate(
    matrix: Matrix, implicit: ImplicitMatrix, centre: bool, goal: Goal, start: Floats, budget: float, context: Context
) -> Eigenpairs | None:
    """Passes over the store. None if far more vectors are wanted than `start` has, or the budget is spent."""
    width, deadline = start.shape[1], time.monotonic() + COMMIT_SECONDS

    def wanted(values: Floats) -> int | None:
        count = goal.wanted(values)
        if len(values) >= 3 * width and (count is None or 2 * count > 3 * width):  # noise looks simpler in a sketch
            raise _NotWorthIt
        return count

    def after_pass(next_block: Callable[[], Floats]) -> None:
        nonlocal deadline
        if goal.folder and time.monotonic() > deadline:
            write_array(_start_path(make_folder(goal.folder), implicit.dtype), next_block())
            deadline = time.monotonic() + COMMIT_SECONDS
        if implicit.spent > 2 * budget:  # the spectrum is flat, and many more passes may follow
            raise _NotWorthIt

    def suffices(pairs: RitzPairs) -> bool:
        moved = np.sum(pairs.residuals * (pairs.residuals / np.maximum(pairs.values, 1e-290)))
        return bool(moved <= goal.slack.energy) and _are_within(pairs, _ACCURACY)

    found = None
    with suppress(_NotWorthIt):
        found = lanczos(matrix, centre, wanted, matrix.size, context, Steering(start, suffices, after_pass))
    matrix.hold(0)
    return found and Eigenpairs(*found)


def _affordable_count(implicit: ImplicitMatrix, budget: float) -> int:
    count = implicit.size // 8
    while count and costs.iterating_cost(implicit.stored_values, count) > budget:
        count = count * 7 // 8
    return count


def _are_within(pairs: RitzPairs, accuracy: float) -> bool:
    """An eigenvalue is off by its residual's square over its gap to what the block leaves out, or by the residual."""
    gaps = np.maximum(np.maximum(pairs.values - pairs.beyond, pairs.residuals), 1e-290)
    return bool((pairs.residuals * (pairs.residuals / gaps) <= accuracy * pairs.values).all())


def _start_path(folder: Path, dtype: np.dtype) -> Path:
    return folder / f"start-{dtype.name}.npy"


def _saved_start(folder: Path | None, implicit: ImplicitMatrix) -> Floats | None:
    for dtype in (DOUBLE, SINGLE):
        if folder and _start_path(folder, dtype).exists():
            implicit.drop_sketch()
            implicit.dtype = dtype
            return read_array(_start_path(folder, dtype))
    return None


def _start_from_sketch(
    matrix: Matrix, implicit: ImplicitMatrix, centre: bool, goal: Goal, most: int, context: Context
) -> Floats | None:
    """The sketch's leading vectors. They also show whether float32 will do for the passes."""
    width, random = costs.block_width(goal.most) if goal.most else _FIRST_WIDTH, np.random.default_rng(0)
    sketch = implicit.take_sketch()
    if sketch is None or context.budget.spare() < least_block_bytes(matrix, width):
        return None
    # Blocks that share columns change the trace a little, which `wanted` must not take for a tail.
    excess = 0.0 if goal.trace is None else goal.trace - sketch.energy(centre)
    count, products = 0, 0

    def wanted(values: Floats) -> int | None:
        nonlocal count
        found = goal.wanted(np.append(values[0] + excess, values[1:]))
        count = most + 1 if found is None else found
        return None if count > most else costs.block_width(count)

    def suffices(pairs: RitzPairs) -> bool:
        nonlocal products
        products += 1
        leading = RitzPairs(pairs.values[:count], pairs.residuals[:count], pairs.values[-1])
        return products >= _SKETCH_PRODUCTS or _are_within(leading, _SKETCH_ACCURACY)

    steering = Steering(random.standard_normal((matrix.size, width)), suffices)
    with implicit.standing_in(sketch):
        capacity = max(costs.block_width(most) + 4 * width, 16 * width if goal.most else 0)
        found = lanczos(matrix, centre, wanted, min(capacity, matrix.size - 1), context, steering)
    if found is None:
        return None
    values, start = found
    start[:, -_RANDOM_COLUMNS:] = random.standard_normal((matrix.size, _RANDOM_COLUMNS)) / np.sqrt(matrix.size)
    implicit.dtype = SINGLE if _single_will_do(values[:count], goal) else DOUBLE
    return start


def _single_will_do(values: Floats, goal: Goal) -> bool:
    """Whether float32 is fine enough for the wanted eigenvalues."""
    noise = goal.slack.single_noise
    resolves_last = len(values) and values[-1] >= max(4 * noise, goal.single_range * values[0])
    keeps_bound_tight = goal.trace is None or goal.trace - values.sum() >= 100 * noise  # to a hundredth
    # Rounding leaves residuals of under 1e-6 of the noise's energy, which must not keep the iteration from ending.
    can_converge = goal.slack.energy >= 1e-5 * noise
    return bool(resolves_last and keeps_bound_tight and can_converge)
