"""The filters of the CDF wavelets as matrices, and applying them along the axes of blocks."""

import math
from collections.abc import Iterable, Sequence
from functools import cache

import numpy as np

from streampod.core.arrays import Floats

Offsets = tuple[int, ...] | range
"""Lattice points along one axis, counted from a corner."""


def lagrange(nodes: Sequence[float], at: float) -> Floats:
    """The weights that evaluate the polynomial through `nodes`."""
    return np.array(
        [
            math.prod(at - other for other in nodes if other != node)
            / math.prod(node - other for other in nodes if other != node)
            for node in nodes
        ]
    )


@cache
def midpoint_weights(order: int) -> Floats:
    """Of the `order` points around a midpoint: (-1, 9, 9, -1) / 16 for order 4."""
    return lagrange(range(order), (order - 1) / 2)


def predictors(order: int, fine: Offsets) -> range:
    """The coarse points from which the points `fine` are predicted."""
    return range((min(fine) - order + 2) // 2, (max(fine) + order - 1) // 2 + 1)


@cache
def prediction(order: int, fine: Offsets) -> Floats:
    """The matrix from the coarse points `predictors(order, fine)` to the points `fine`."""
    coarse = predictors(order, fine)
    matrix = np.zeros((len(fine), len(coarse)))
    for row, point in enumerate(fine):
        left = point // 2 - coarse.start
        if point % 2:
            matrix[row, left + 1 - order // 2 : left + 1 + order // 2] = midpoint_weights(order)
        else:
            matrix[row, left] = 1
    return matrix


@cache
def dual_filter(order: int, lifting: int) -> Floats:
    """The low-pass filter applied before decimating: a point, plus half the interpolated details beside it."""
    if not lifting:
        return np.ones(1)
    detail, update = np.zeros(2 * order - 1), np.zeros(2 * lifting - 1)
    detail[::2], detail[order - 1] = -midpoint_weights(order), 1
    update[::2] = midpoint_weights(lifting) / 2
    taps = np.convolve(update, detail)
    taps[len(taps) // 2] += 1
    return taps


@cache
def restriction(order: int, lifting: int, coarse: range) -> tuple[range, Floats]:
    """The fine points that the filter reaches from the points `coarse`, and the matrix from those to these."""
    taps = dual_filter(order, lifting)
    fine = range(2 * coarse.start - len(taps) // 2, 2 * coarse[-1] + len(taps) // 2 + 1)
    matrix = np.zeros((len(coarse), len(fine)))
    for row in range(len(coarse)):
        matrix[row, 2 * row : 2 * row + len(taps)] = taps
    return fine, matrix


@cache
def _extrapolation(order: int, ghosts: int) -> Floats:
    return np.array([lagrange(range(order), point) for point in range(-ghosts, 0)])


def extrapolate(values: Floats, axis: int, before: int, after: int, order: int) -> None:
    """Set the first `before` and the last `after` points along `axis` from the `order` points next to them."""
    lines = np.moveaxis(values, axis, -1)
    for view, ghosts in ((lines, before), (lines[..., ::-1], after)):
        if ghosts > 0:
            view[..., :ghosts] = view[..., ghosts : ghosts + order] @ _extrapolation(order, ghosts).T


def along(matrix: Floats, blocks: Floats, axis: int) -> Floats:
    """Apply `matrix` along `axis`; where that is a multiple of its width, to each stretch of it."""
    rows, columns = matrix.shape
    inner = math.prod(blocks.shape[axis + 1 :])
    product = blocks.reshape(-1, columns) @ matrix.T if inner == 1 else matrix @ blocks.reshape(-1, columns, inner)
    return product.reshape(*blocks.shape[:axis], blocks.shape[axis] // columns * rows, *blocks.shape[axis + 1 :])


def along_each(matrices: Iterable[Floats], blocks: Floats) -> Floats:
    """Apply one matrix along each axis but the first, which counts the blocks."""
    for axis, matrix in enumerate(matrices, 1):
        blocks = along(matrix, blocks, axis)
    return blocks


def by_sister(families: Floats) -> Floats:
    """A view of (families, 2a, 2b, ...) as (families, 2, 2, ..., a, b, ...)."""
    axes = families.ndim - 1
    halves = families.reshape(len(families), *(size for side in families.shape[1:] for size in (2, side // 2)))
    return halves.transpose(0, *range(1, 2 * axes, 2), *range(2, 2 * axes + 1, 2))


def split_families(families: Floats) -> Floats:
    """From (families, 2a, 2b, ...) to (blocks, a, b, ...), in the order of the treecodes."""
    return by_sister(families).reshape(-1, *(side // 2 for side in families.shape[1:]))
