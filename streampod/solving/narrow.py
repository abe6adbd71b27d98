"""A long series on a small grid: the covariance of the wavelet coefficients has the correlation's eigenvalues."""

import numpy as np

from streampod.core.arrays import Ints
from streampod.linalg.implicit import ImplicitMatrix
from streampod.runtime.context import Context
from streampod.solving.dense import dense_eigenpairs, least_dense_bytes
from streampod.solving.goal import Eigenpairs, Goal
from streampod.solving.lanczos import orthonormalise, rotate


def narrow_bytes(matrix: ImplicitMatrix, width: int) -> int:
    return least_dense_bytes(width) + matrix.work_bytes(1)


def narrow_eigenpairs(matrix: ImplicitMatrix, keys: Ints, centre: bool, goal: Goal, context: Context) -> Eigenpairs:
    """`keys` are all that the rows hold."""
    width = len(keys) * matrix.forest.size
    covariance, total = np.zeros((width, width)), np.zeros(width)
    for _, rows in matrix.narrow_rows(keys):
        covariance += rows.T @ rows
        total += rows.sum(axis=0)
    mean = total / matrix.size * centre
    covariance -= np.outer(mean, total)
    values, directions, _ = dense_eigenpairs(covariance, goal.wanted, context)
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
