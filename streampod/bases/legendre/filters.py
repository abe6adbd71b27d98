"""The orthogonal two-scale matrices of one axis."""

import functools

import numpy as np
from numpy.polynomial import legendre

from streampod.core.arrays import Floats

ORDER = 8
"""Coefficients of a box along each axis: polynomials of degree below this."""
NODE = 2 * ORDER
BUNDLE = ORDER * NODE
"""A tree of one axis handles eight nodes as one, so that its blocks have 64 values too."""


def node_length(axes: int) -> int:
    return BUNDLE if axes == 1 else NODE


def padded_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """To whole nodes, or bundles."""
    return tuple(length + -length % node_length(len(shape)) for length in shape)


def level_count(length: int) -> int:
    """The levels that it takes to reduce an axis to one box."""
    return max(1, (-(-length // ORDER) - 1).bit_length())


@functools.lru_cache(maxsize=32)
def axis_filters(length: int, levels: int) -> Floats:
    """`[level, kind]`, finest level first: the matrix of an inner node (kind 0) and of the axis's last node (kind 1).

    A matrix takes a node's 16 inputs (samples on the finest level, else its two children's coefficients) to 8
    coefficients of the parent box and 8 details. Rows and columns of entries that a short node lacks are zero.
    """
    filters = np.zeros((levels, 2, NODE, NODE))
    moments: dict[int, Floats] = {}  # by a box's sample count: its basis times the Legendre polynomials on it
    for level in range(levels):
        span = NODE << level
        for kind, samples in enumerate((span, (length - 1) % span + 1)):
            if level == 0:
                projections = legendre.legvander((2 * np.arange(samples) + 1) / samples - 1, NODE - 1)
            else:
                children = [(0, min(samples, span // 2)), (span // 2, samples)]
                projections = np.vstack([moments[b - a] @ _restriction(a, b, samples) for a, b in children if a < b])
            # Degrees 8 to 15 order the details by their vanishing moments, so that smooth data leaves most near zero.
            basis, triangle = np.linalg.qr(projections)
            signs = np.where(np.diag(triangle) < 0, -1.0, 1.0)[:, None]
            filters[level, kind, : len(basis), : len(basis)] = _polish(signs * basis.T)
            moments[samples] = (signs * triangle)[:ORDER]
    filters.flags.writeable = False  # the cache shares it
    return filters


def _polish(matrix: Floats) -> Floats:
    """A Newton step towards orthogonality. QR's few ulps of it would add up over the levels, always the same way."""
    precise = matrix.astype(np.longdouble)
    return precise + (np.eye(len(matrix)) - precise @ precise.T) @ precise / 2


@functools.lru_cache(maxsize=256)
def _restriction(start: int, stop: int, samples: int) -> Floats:
    """Column n: the parent's Legendre polynomial n, in those of the child that has samples `start` to `stop`."""
    points = np.cos(np.pi * (np.arange(NODE) + 0.5) / NODE)
    in_parent = (start + stop + points * (stop - start)) / samples - 1
    return np.linalg.solve(legendre.legvander(points, NODE - 1), legendre.legvander(in_parent, NODE - 1))
