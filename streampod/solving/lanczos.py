"""Block Lanczos with thick restarts: the leading eigenpairs of a matrix that can only be multiplied by."""

from collections.abc import Callable

import numpy as np

from streampod.arrays import Floats
from streampod.context import Context
from streampod.products.matrix import Matrix

_LEAST_BLOCK, _MOST_BLOCK = 4, 64
_TEMPORARIES = 4  # blocks in memory beside the basis
_MOST_PRODUCTS = 300
_SLAB = 4096


def least_lanczos_bytes(size: int, vectors: int) -> int:
    return 8 * size * (2 * vectors + (_TEMPORARIES + 4) * _LEAST_BLOCK)


def rotate(vectors: Floats, turn: Floats) -> None:
    """`vectors[:, :k] = vectors[:, :m] @ turn` for an (m, k) `turn`, without a second copy."""
    for start in range(0, len(vectors), step := max(1, _SLAB * 64 // max(1, turn.shape[1]))):
        rows = vectors[start : start + step]
        rows[:, : turn.shape[1]] = rows[:, : turn.shape[0]] @ turn


def orthonormalise(vectors: Floats) -> None:
    """Cholesky QR, twice, for columns that are far from dependent."""
    for _ in range(2):
        rotate(vectors, np.linalg.inv(np.linalg.cholesky(vectors.T @ vectors)).T)


def _extend(basis: Floats, block: Floats, centre: bool, random: np.random.Generator) -> None:
    """Make `block` orthonormal, and orthogonal to `basis`. Directions that vanish on the way are drawn afresh."""
    for _ in range(8):
        if centre:
            block -= block.mean(axis=0)
        block -= basis @ (basis.T @ block)
        squares, turn = np.linalg.eigh(block.T @ block)
        sound = squares > max(1e-14 * squares[-1], 1e-290)
        rotate(block, turn / np.sqrt(np.where(sound, squares, 1)))
        if abs(squares - 1).max() < 1e-3:
            return
        block[:, ~sound] = random.standard_normal((len(block), int((~sound).sum()))) / np.sqrt(len(block))


def lanczos(
    matrix: Matrix, centre: bool, wanted: Callable[[Floats], int | None], most_vectors: int, context: Context
) -> tuple[Floats, Floats] | None:
    """Ritz values and vectors; or None if more are wanted than the memory or `most_vectors` allows."""
    size, spare = matrix.size, context.budget.spare() - matrix.work_bytes(_MOST_BLOCK)
    width = int(np.clip(spare // (8 * size * 16), _LEAST_BLOCK, min(_MOST_BLOCK, max(_LEAST_BLOCK, size // 32))))
    capacity = min(most_vectors, size - 1 - width)
    # The projected matrix and its eigensolve take six squares of the basis's width. The result is a copy of part of it.
    while capacity > 0 and 8 * (size * (1.5 * capacity + _TEMPORARIES * width) + 6 * capacity**2) > spare:
        capacity = capacity * 15 // 16
    if capacity < 3 * width:
        return None
    random = np.random.default_rng(0)
    basis = np.empty((size, capacity), order="F")  # the columns that are never reached take no memory
    projected = np.zeros((0, 0))
    block: Floats = random.standard_normal((size, width))
    used, limit, next_check, restarts = 0, 0, 0, 0
    for products in range(1, 1 << 30):
        if used + width > limit:  # memory that the basis does not need yet makes the products faster
            limit = min(capacity, max(16 * width, 2 * limit))
            matrix.hold(max(0, spare - 8 * int(size * (1.5 * limit + _TEMPORARIES * width) + 6 * limit**2)))
        _extend(basis[:, :used], block, centre, random)
        basis[:, used : used + width] = block
        block = matrix.multiply(block)
        if centre:
            block -= block.mean(axis=0)
        used += width
        coupling = basis[:, :used].T @ block
        block -= basis[:, :used] @ coupling
        projected = np.pad(projected, (0, width))
        projected[:, -width:], projected[-width:] = coupling, coupling.T
        full = used + width > capacity
        if used >= next_check or full:
            next_check = used + used // 8
            values, turn = np.linalg.eigh(projected)
            values, turn = np.maximum(values[::-1], 0), turn[:, ::-1]
            count = wanted(values)
            if count is not None and count <= used - width:
                scale = max(values[0], 1e-290)
                last, residual = turn[-width:, :count], block / scale
                residuals = scale * np.sqrt(np.abs(np.sum(last * (residual.T @ residual @ last), axis=0)))
                del residual
                converged = (residuals <= 1e-8 * values[:count] + 1e-14 * scale).all()
                if converged or (products >= _MOST_PRODUCTS and restarts):
                    if not converged:
                        context.reporter.notice(
                            "The eigenvalues lie too close together for the iteration to tell all modes apart. The "
                            "error bound holds, but more --memory may give slightly better modes."
                        )
                    matrix.hold(0)
                    del block
                    rotate(basis, np.ascontiguousarray(turn[:, :count]))
                    context.budget.require(8 * size * count, f"the eigensolve for {count} modes")
                    return values[:count], np.array(basis[:, :count], order="C")
            if full:
                restarts += 1
                room = capacity - 2 * width
                if (count is None or count > room) and (restarts > 3 or most_vectors < size):
                    return None
                used = room if count is None else min(room, max(count + width, (count + capacity) // 2))
                rotate(basis, np.ascontiguousarray(turn[:, :used]))
                projected, next_check = np.diag(values[:used]), 0
        block /= max(float(np.abs(block).max()), 1e-290)
    return None
