"""What the ways to a Gram matrix's eigenvectors cost, in multiply-adds of float32. Only their ratios matter."""

import numpy as np

ALWAYS_FORMED = 2048
"""Up to this many rows the matrix is formed, and all its eigenvalues are found."""

_DECODING = 60  # for each stored value, with reading and checking it
_PASSES = 2  # of a typical iteration that starts from a sketch
_PAIR_COST = 0.45  # half of the products, mostly in integers
_TILE_EDGE = 2048
_PRODUCTS_WITH_TILES = 15 * 64  # vectors that an iteration from a random start multiplies
_ORTHOGONALISING = 150  # for each row and pair of vectors, over a whole iteration
_EIGENSOLVE = 6  # for each cube of a dense matrix's size


def block_width(count: int) -> int:
    """Of an iteration for that many vectors. The extra ones speed it up, and fill the kernels' tiles."""
    width = count + max(8, count // 10)
    return width + -width % 6


def pass_cost(stored_values: int, vectors: int, dtype: np.dtype) -> float:
    return 2.0 * stored_values * (_DECODING + vectors * dtype.itemsize // 4)


def iterating_cost(rows: int, stored_values: int, count: int) -> float:
    passes = _PASSES * pass_cost(stored_values, block_width(count), np.dtype(np.float32))
    return stored_values * _DECODING + passes + _ORTHOGONALISING * rows * count**2


def products_cost(rows: int, stored_values: int, overlap: float) -> float:
    """Of all pairs of rows, where two rows share `overlap` of their blocks."""
    return stored_values * rows * (overlap * _PAIR_COST + _DECODING / _TILE_EDGE)


def tile_iterating_cost(rows: int) -> float:
    return 2.0 * rows**2 * _PRODUCTS_WITH_TILES


def covariance_cost(rows: int, width: int) -> float:
    """For rows that all lie within `width` columns."""
    return float(rows * width * (width // 2 + 3 * _DECODING) + _EIGENSOLVE * width**3)


def combining_cost(stored_values: int, count: int) -> float:
    return stored_values * (_DECODING + 3.0 * count)


def solving_cost(rows: int, stored_values: int, overlap: float, width: int, rank: int) -> tuple[bool, float]:
    """Whether the matrix would be formed, and the cost of the cheapest way. All rows lie within `width` columns."""
    forming, whole = products_cost(rows, stored_values, overlap), float(_EIGENSOLVE * rows**3)
    if rows <= ALWAYS_FORMED:
        return True, forming + whole
    forming += whole if 4 * rank > rows else tile_iterating_cost(rows) * max(1, rank / 200)
    cheapest = forming
    if 2 * width <= rows:
        cheapest = min(cheapest, covariance_cost(rows, width))
    if 8 * rank <= rows:
        cheapest = min(cheapest, iterating_cost(rows, stored_values, rank))
    return cheapest == forming, cheapest
