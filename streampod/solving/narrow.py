"""A long series on a small grid: the covariance of the wavelet coefficients has the correlation's eigenvalues."""

import math

import numpy as np

from streampod.core.arrays import DOUBLE, SINGLE, Floats, Ints
from streampod.linalg.implicit import ImplicitMatrix
from streampod.runtime.context import Context
from streampod.runtime.process_state import blas_threads
from streampod.solving.dense import dense_eigenpairs, least_dense_bytes
from streampod.solving.goal import Eigenpairs, Goal, Slack
from streampod.solving.lanczos import orthonormalise, rotate

_EXACT_WIDTH = 2048  # up to which float64 and numpy's own routines are quick
_SINGLE_ERROR = 4e-7  # of the largest eigenvalue: the residual that float32 leaves
_SINGLE_RANGE = 3e-4  # of the last eigenvalue to the first, at which that residual tilts a mode by 2e-6
_SINGLE_SLACK = 1e-7  # of the trace, which covers those residuals


def narrow_bytes(matrix: ImplicitMatrix, width: int) -> int:
    return least_dense_bytes(width) + matrix.work_bytes(1)


def narrow_eigenpairs(matrix: ImplicitMatrix, keys: Ints, centre: bool, goal: Goal, context: Context) -> Eigenpairs:
    """`keys` are all that the rows hold."""
    width = len(keys) * matrix.forest.size
    mean = np.zeros(width)
    for _, rows in matrix.narrow_rows(keys) if centre else ():
        mean += rows.sum(axis=0) / matrix.size
    if width > _EXACT_WIDTH and not goal.needs_all_values and (found := _in_single(matrix, keys, mean, goal, context)):
        return found
    values, directions, _ = dense_eigenpairs(
        _covariance(matrix, keys, mean, DOUBLE, 1.0, context), goal.wanted, context
    )
    vectors = _coefficients(matrix, keys, mean, directions, goal, context)
    count = directions.shape[1]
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


def _covariance(
    matrix: ImplicitMatrix, keys: Ints, mean: Floats, dtype: np.dtype, scale: float, context: Context
) -> Floats:
    """Of the rows over `scale`, times their number. For a wide one, only the upper triangle is filled."""
    covariance = np.zeros((len(mean),) * 2, dtype)
    if is_wide := len(mean) > _EXACT_WIDTH:
        from scipy.linalg import get_blas_funcs

        add_square = get_blas_funcs("syrk", [covariance])  # which, unlike numpy's, adds in place
    with blas_threads(context.threads):
        for _, rows in matrix.narrow_rows(keys):
            rows -= mean
            rows /= scale
            if is_wide:
                add_square(1.0, rows.astype(dtype, copy=False).T, 1.0, covariance.T, lower=1, overwrite_c=1)
            else:
                covariance += rows.T @ rows
    return covariance


def _coefficients(
    matrix: ImplicitMatrix, keys: Ints, mean: Floats, directions: Floats, goal: Goal, context: Context
) -> Floats:
    count = directions.shape[1]
    needed = 8 * count * (matrix.size + 8 * len(mean)) + matrix.work_bytes(1)
    context.budget.require(needed, f"the eigensolve for {count} modes", goal.remedy, goal.later_bytes(count))
    coefficients = np.empty((matrix.size, count))
    for place, rows in matrix.narrow_rows(keys):
        rows -= mean
        np.matmul(rows, directions, out=coefficients[place])
    return coefficients


def _in_single(matrix: ImplicitMatrix, keys: Ints, mean: Floats, goal: Goal, context: Context) -> Eigenpairs | None:
    """Directions from a covariance in float32, and all else in float64. None if they would not be fine enough.

    The pairs are the SVD of the coefficients on those directions, so their values are lower bounds in any case.
    """
    if not goal.trace or goal.slack.energy < _SINGLE_SLACK * goal.trace:
        return None
    scale = math.sqrt(goal.trace / matrix.size)

    def wanted(values: Floats) -> int:
        """With a margin for rounding, or none at all."""
        count = goal.wanted(values * scale**2)
        count = len(values) if count is None else min(len(values), count + 2 + count // 200)
        return count if values[count - 1] >= _SINGLE_RANGE * values[0] else 0

    directions = dense_eigenpairs(_covariance(matrix, keys, mean, SINGLE, scale, context), wanted, context).vectors
    if not directions.size:
        return None
    orthonormalise(directions)
    vectors = _coefficients(matrix, keys, mean, directions, goal, context)
    values, turn = np.linalg.eigh(vectors.T @ vectors)
    values, turn = values[::-1], turn[:, ::-1]
    if (count := goal.wanted(values)) is None:
        return None
    rotate(vectors, turn[:, :count] / np.sqrt(values[:count]))
    context.budget.require(8 * matrix.size * count, f"the eigensolve for {count} modes", goal.remedy)
    moved = float(np.sum(_SINGLE_ERROR * values[0] * (_SINGLE_ERROR * values[0] / values[:count])))
    return Eigenpairs(values[:count], np.array(vectors[:, :count], order="C"), Slack(moved, 0.0))
