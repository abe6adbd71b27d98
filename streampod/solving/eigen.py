"""The leading eigenpairs of the correlation, by the method that suits its size and the memory."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streampod.core.arrays import Floats
from streampod.linalg.matrix import ALWAYS_FORMED, ImplicitMatrix, Matrix
from streampod.runtime.context import Context
from streampod.runtime.process_state import blas_threads
from streampod.solving.lanczos import (
    MOST_BLOCK,
    lanczos,
    least_lanczos_bytes,
    orthonormalise,
    roomy_lanczos_bytes,
    rotate,
)

Wanted = Callable[[Floats], int | None]
"""From the leading eigenvalues, how many vectors are needed; None if more than that."""

_SCIPY_BYTES = 40 << 20
_THREADED_SIZE = 1200  # below this, threads gain little, and on a busy machine their waiting costs seconds
_NARROW_VALUES = 4096


class Eigenpairs(NamedTuple):
    values: Floats  # descending; there may be more than vectors
    vectors: Floats  # orthonormal columns, whose Rayleigh quotients are the values


class Goal(NamedTuple):
    """Which eigenpairs are wanted. The last three entries serve a refusal, which should name a cap that works."""

    wanted: Wanted
    needs_all_values: bool = False  # `wanted` must be shown the whole spectrum
    trace: float | None = None  # the sum of all eigenvalues, if `wanted` goes by that
    later_bytes: Callable[[int], int] = lambda count: 0  # what the caller will need for that many vectors
    remedy: str = ""


def least_solver_bytes(size: int, vectors: int) -> int:
    """Spare memory that some method can work in."""
    return min(_dense_bytes(size, lean=False), least_lanczos_bytes(size, vectors) + (24 << 20))


def roomy_solver_bytes(size: int, vectors: int, work_bytes: int) -> int:
    """Spare memory in which some method finds that many vectors of any matrix whose products take `work_bytes`."""
    dense = min(_dense_bytes(size, lean=True), _dense_bytes(size, lean=False))
    return min(dense, roomy_lanczos_bytes(size, vectors, work_bytes)) if vectors < size // 3 else dense


def _dense_bytes(size: int, lean: bool) -> int:
    return int(8 * size**2 * (2.2 if lean else 5.2)) + (_SCIPY_BYTES if lean else 0) + min(12 << 20, 64 * size**2)


def _narrow_bytes(matrix: ImplicitMatrix, width: int) -> int:
    """With an eighth for making products faster."""
    return (56 * width**2 + matrix.work_bytes(1)) * 8 // 7


def leading_eigenpairs(matrix: Matrix, centre: bool, goal: Goal, context: Context) -> Eigenpairs:
    """Of the matrix G, or with `centre` of H G H, where H removes the mean."""
    spare, size, wanted = context.budget.spare(), matrix.size, goal.wanted
    dense_bytes = min(_dense_bytes(size, lean=True), _dense_bytes(size, lean=False))
    narrow_bytes = dense_bytes
    if isinstance(matrix, ImplicitMatrix):
        matrix.hold(spare // 8)
        if (keys := matrix.narrow_keys(min(_NARROW_VALUES, size // 2))) is not None:
            narrow_bytes = _narrow_bytes(matrix, len(keys) * matrix.forest.size)
            if narrow_bytes <= spare:
                return _narrow(matrix, keys, centre, goal, context)
    spectra: list[Floats] = []
    if not goal.needs_all_values and (size > ALWAYS_FORMED or dense_bytes > spare):
        # Past a quarter of all vectors, the iteration costs more than it saves.
        found = lanczos(matrix, centre, wanted, size // 4 if dense_bytes <= spare else size, context, spectra.append)
        matrix.hold(0)
        if found is not None:
            return Eigenpairs(*found)
    if dense_bytes > (spare := context.budget.spare()):
        count = 0 if goal.needs_all_values else _likely_count(goal, spectra[0] if spectra else np.ones(size))
        needed = min(
            narrow_bytes, roomy_solver_bytes(size, count, matrix.work_bytes(MOST_BLOCK)) if count else dense_bytes
        )
        purpose = f"the eigensolve for {f'about {count}' if count else 'all'} modes of {size} snapshots"
        raise context.budget.refusal(max(needed, goal.later_bytes(count)) - spare, purpose, goal.remedy)
    full = matrix.dense()
    if centre:
        full -= full.mean(axis=0)
        full -= full.mean(axis=1)[:, None]
    return _dense(full, wanted, context)


def _likely_count(goal: Goal, spectrum: Floats) -> int:
    """How many vectors will be wanted, with a margin, from an estimate of all eigenvalues."""
    if goal.trace is not None:  # the estimate of the tails is good, and that of the few largest values poor
        tails = np.append(goal.trace, np.minimum(np.cumsum(spectrum[::-1])[::-1][1:], goal.trace))
        spectrum = -np.diff(tails, append=0.0)
        spectrum = spectrum[np.argmax(spectrum > 0) :]
    count = goal.wanted(spectrum)
    margin = (
        0 if goal.trace is None or count == goal.wanted(np.full(len(spectrum), goal.trace / len(spectrum))) else 0.1
    )
    return len(spectrum) if count is None else min(len(spectrum), math.ceil(count * (1 + margin)))


def _dense(full: Floats, wanted: Wanted, context: Context) -> Eigenpairs:
    """Overwrites `full`. LAPACK's faster driver needs four more such matrices, its lean one a single."""
    if _dense_bytes(len(full), lean=False) - full.nbytes <= context.budget.spare():
        with blas_threads(context.threads if len(full) > _THREADED_SIZE else 1):
            values, vectors = context.watch(lambda: np.linalg.eigh(full))
    else:
        from scipy.linalg import eigh

        with blas_threads(context.threads):  # scipy has a BLAS of its own
            values, vectors = context.watch(lambda: eigh(full.T, overwrite_a=True, check_finite=False, driver="evr"))
    values = np.maximum(values[::-1], 0)
    count = wanted(values)
    count = len(values) if count is None else count
    kept = full.reshape(-1)[: len(full) * count].reshape(len(full), count)
    kept[...] = vectors[:, ::-1][:, :count]
    del vectors
    return Eigenpairs(values, kept.copy())


def _narrow(matrix: ImplicitMatrix, keys: np.ndarray, centre: bool, goal: Goal, context: Context) -> Eigenpairs:
    """For a long series on a small grid: the covariance of the coefficients has the same eigenvalues."""
    width = len(keys) * matrix.forest.size
    covariance, total = np.zeros((width, width)), np.zeros(width)
    for _, rows in matrix.narrow_rows(keys):
        covariance += rows.T @ rows
        total += rows.sum(axis=0)
    mean = total / matrix.size * centre
    covariance -= np.outer(mean, total)
    values, directions = _dense(covariance, goal.wanted, context)
    del covariance
    count = directions.shape[1]
    needed = 8 * count * (matrix.size + 8 * width) + matrix.work_bytes(1)
    context.budget.require(needed, f"the eigensolve for {count} modes", goal.remedy, goal.later_bytes(count))
    vectors = np.empty((matrix.size, count))
    for place, rows in matrix.narrow_rows(keys):
        vectors[place] = rows @ directions - mean @ directions
    if count:
        # Weak vectors are orthogonal only to the rounding of the strongest. The certificate needs them exactly so.
        orthonormalise(vectors)
        combined = np.zeros((width, count))
        for place, rows in matrix.narrow_rows(keys):
            combined += rows.T @ vectors[place]
        _, singular, turn = np.linalg.svd(combined - np.outer(mean, vectors.sum(axis=0)), full_matrices=False)
        rotate(vectors, turn.T)
        values[:count] = singular**2
    return Eigenpairs(np.minimum.accumulate(values), vectors)
