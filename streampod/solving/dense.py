"""All eigenvalues of a matrix that lies in memory, by LAPACK."""

import numpy as np

from streampod.core.arrays import Floats
from streampod.runtime.context import Context
from streampod.runtime.process_state import blas_threads
from streampod.solving.goal import Eigenpairs, Wanted

_SCIPY_BYTES = 40 << 20
_THREADED_SIZE = 1200  # below this, threads gain little, and on a busy machine their waiting costs seconds


def _dense_bytes(size: int, lean: bool) -> int:
    return int(8 * size**2 * (2.2 if lean else 5.2)) + (_SCIPY_BYTES if lean else 0) + min(12 << 20, 64 * size**2)


def least_dense_bytes(size: int) -> int:
    """With the matrix itself."""
    return min(_dense_bytes(size, lean=True), _dense_bytes(size, lean=False))


def dense_eigenpairs(full: Floats, wanted: Wanted, context: Context) -> Eigenpairs:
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
