import math
from dataclasses import astuple

import numpy as np
import pytest
import tree_oracles as oracles

from streampod.bases.adaptive.embedding import Embedding
from streampod.bases.adaptive.filters import dual_filter
from streampod.bases.adaptive.geometry import Geometry
from streampod.bases.adaptive.leaves import read_trees
from streampod.bases.adaptive.spill import Workspace
from streampod.bases.adaptive.transform import to_details, to_points, with_ghosts
from streampod.core.series import ReadOptions
from streampod.sources.opening import open_series

CASES = [
    (2, (4, 6), (True, True), 4),
    (4, (8, 4), (True, True), 4),
    (6, (6, 8), (True, True), 3),
    (2, (2, 4), (False, True), 4),
    (4, (4, 6), (False, False), 4),
    (6, (6, 6), (True, False), 3),
    (4, (6, 8, 6), (True, True, True), 3),
    (4, (6, 6, 6), (True, False, True), 4),
    (4, (8, 8), (False, True), 0),
]


def read_tree(path, leaves, periodic, order, memory=math.inf):
    series = open_series(oracles.write_file(path, leaves, periodic=periodic), ReadOptions())
    geometry = Geometry(*astuple(series.domain), order)
    return next(read_trees(series, 0, geometry, Workspace(memory)).fields)


def embedded(embedding, details):
    pieces = {}

    def keep(level, keys, values):
        pieces.update({(level, key): row for key, row in zip(keys.tolist(), values, strict=True)})

    embedding.sweep(details, keep)
    return pieces


@pytest.mark.parametrize(("order", "intervals", "periodic", "finest"), CASES)
def test_fast_product_is_the_mass_matrix_product_on_a_common_grid(tmp_path, order, intervals, periodic, finest):
    rng = np.random.default_rng(order + finest)
    fields = [oracles.random_leaves(rng, intervals, max(0, finest - coarser)) for coarser in (0, 0, 1)]
    trees = [to_details(read_tree(tmp_path / "u.h5", leaves, periodic, order)) for leaves in fields]
    embedding = Embedding(trees[0].geometry)
    rows = [embedded(embedding, tree) for tree in trees]
    products = np.array([[sum(a[key] @ b[key] for key in a.keys() & b.keys()) for a in rows] for b in rows])
    dense = [oracles.lattice(leaves, periodic, order, finest) for leaves in fields]
    expected = oracles.mean_products(dense, order, periodic)
    tolerance = 1e-13 if all(periodic) and order < 6 else 1e-9  # the oracle's quadrature
    np.testing.assert_allclose(products, expected, rtol=0, atol=tolerance)
    np.testing.assert_allclose([embedding.energy(tree) for tree in trees], products.diagonal(), rtol=1e-13)


@pytest.mark.parametrize(("order", "intervals", "periodic", "finest"), CASES)
@pytest.mark.parametrize("memory", [0, math.inf])
def test_blocks_come_back_with_their_levels_lattice(tmp_path, order, intervals, periodic, finest, memory):
    leaves = oracles.random_leaves(np.random.default_rng(0), intervals, finest)
    points = to_points(to_details(read_tree(tmp_path / "u.h5", leaves, periodic, order, memory)))
    dense = oracles.lattice(leaves, periodic, order, finest)
    for axis, wraps in enumerate(periodic):
        dense = np.moveaxis(oracles.extended(np.moveaxis(dense, axis, 0), 2, order, wraps), 0, axis)
    for blocks, values in with_ghosts(points, finest, 1):
        for corner, block in zip(points.grid.levels[finest].corners[blocks], values, strict=True):
            box = tuple(slice(start + 1, start + n + 4) for start, n in zip(corner, intervals, strict=True))
            np.testing.assert_allclose(block, dense[box], rtol=0, atol=1e-9)


def test_low_pass_filter_is_half_the_papers():
    printed = [-1 / 256, 0, 9 / 128, -1 / 16, -63 / 256, 9 / 16, 87 / 64]
    np.testing.assert_array_equal(2 * dual_filter(4, 4), printed + printed[-2::-1])
