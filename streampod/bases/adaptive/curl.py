"""Vorticity on an adaptive grid: central differences of the predictor's order, on each leaf's own level."""

from collections.abc import Iterable

import numpy as np

from streampod.bases.adaptive.filters import along
from streampod.bases.adaptive.transform import fill_parents, with_ghosts
from streampod.bases.adaptive.tree import Tree
from streampod.core.arrays import Floats
from streampod.treatments.vorticity import curl_terms, derivative_weights


def curl(velocity: Iterable[Tree]) -> list[Tree]:
    """From the leaves' values of (ux, uy[, uz]), where x is the last axis, to those of the vorticity."""
    vorticity: list[Tree] = []
    for component, points in enumerate(velocity):
        terms = curl_terms(points.geometry.axes)
        vorticity = vorticity or [Tree.zeros(points.grid, points.space) for _ in range(terms[-1].target + 1)]
        fill_parents(points)
        for term in terms:
            if term.component == component:
                _add_derivative(points, points.geometry.axes - 1 - term.direction, term.sign, vorticity[term.target])
    return vorticity


def _add_derivative(points: Tree, axis: int, sign: int, target: Tree) -> None:
    geometry, ghosts = points.geometry, points.geometry.order // 2
    differences = sign * _differences(geometry.block_shape[axis], geometry.intervals[axis] + 1, ghosts)
    own = [slice(ghosts, ghosts + size) for size in geometry.block_shape]
    own[axis] = slice(None)
    for level, layer in enumerate(target.layers):
        for blocks, values in with_ghosts(points, level, ghosts):
            layer.blocks[blocks] += along(differences / geometry.spacing(level)[axis], values[:, *own], axis + 1)


def _differences(rows: int, points: int, ghosts: int) -> Floats:
    weights = derivative_weights(np.arange(-ghosts, ghosts + 1.0)[None], np.zeros(1))[0]
    return np.sum([weight * np.eye(rows, points + 2 * ghosts, shift) for shift, weight in enumerate(weights)], axis=0)
