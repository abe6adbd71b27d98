"""The leading eigenpairs of the correlation, by the method that suits its size and the memory."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streampod.arrays import Floats
from streampod.context import Context, blas_threads
from streampod.products.matrix import ALWAYS_FORMED, ImplicitMatrix, Matrix
from streampod.solving.lanczos import lanczos, least_lanczos_bytes, orthonormalise, rotate

Wanted = Callable[[Floats], int | None]
"""From the leading eigenvalues, how many vectors are needed; None if more than that."""

PURPOSE = "the eigensolve"
OTHERWISE = ", or ask for fewer modes with --modes or a looser --error: the store is kept"
_SCIPY_BYTES = 40 << 20
_THREADED_SIZE = 1200  # below this, threads gain little, and on a busy machine their waiting costs seconds
_NARROW_VALUES = 4096


class Eigenpairs(NamedTuple):
    values: Floats  # descending; there may be more than vectors
    vectors: Floats  # orthonormal columns, whose Rayleigh quotients are the values


def least_solver_bytes(size: int, vectors: int) -> int:
    """Spare memory that some method can work in."""
    return min(_dense_bytes(size, lean=False), least_lanczos_bytes(size, vectors) + (24 << 20))


def _dense_bytes(size: int, lean: bool) -> int:
    return int(8 * size**2 * (2.2 if lean else 5.2)) + (_SCIPY_BYTES if lean else 0) + min(12 << 20, 64 * size**2)


def leading_eigenpairs(matrix: Matrix, centre: bool, wanted: Wanted, everything: bool, context: Context) -> Eigenpairs:
    """With `centre`, of H G H, where H removes the mean. With `everything`, `wanted` is shown all eigenvalues."""
    spare, size = context.budget.spare(), matrix.size
    dense_bytes = min(_dense_bytes(size, lean=True), _dense_bytes(size, lean=False))
    if isinstance(matrix, ImplicitMatrix):
        matrix.hold(spare // 8)
        room = spare - spare // 8 - matrix.work_bytes(1)
        keys = matrix.narrow_keys(min(_NARROW_VALUES, size // 2, int(np.sqrt(max(0, room) / 56))))
        if keys is not None:
            return _narrow(matrix, keys, centre, wanted, context)
    if not everything and (size > ALWAYS_FORMED or dense_bytes > spare):
        # Past a quarter of all vectors, the iteration costs more than it saves.
        found = lanczos(matrix, centre, wanted, size // 4 if dense_bytes <= spare else size, context)
        matrix.hold(0)
        if found is not None:
            return Eigenpairs(*found)
    context.budget.require(dense_bytes, f"{PURPOSE} for this many modes of {size} snapshots", OTHERWISE)
    full = matrix.dense()
    if centre:
        full -= full.mean(axis=0)
        full -= full.mean(axis=1)[:, None]
    return _dense(full, wanted, context)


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


def _narrow(matrix: ImplicitMatrix, keys: np.ndarray, centre: bool, wanted: Wanted, context: Context) -> Eigenpairs:
    """For a long series on a small grid: the covariance of the coefficients has the same eigenvalues."""
    width = len(keys) * matrix.forest.size
    covariance, total = np.zeros((width, width)), np.zeros(width)
    for _, rows in matrix.narrow_rows(keys):
        covariance += rows.T @ rows
        total += rows.sum(axis=0)
    mean = total / matrix.size * centre
    covariance -= np.outer(mean, total)
    values, directions = _dense(covariance, wanted, context)
    del covariance
    count = directions.shape[1]
    context.budget.require(8 * matrix.size * count + matrix.work_bytes(1), f"{PURPOSE} for {count} modes", OTHERWISE)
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
