"""Stored trees seen as blocks: for adaptive files, and for the report's map of levels."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from streampod.bases.adaptive.coarsening import Threshold, coarsen
from streampod.bases.adaptive.config import AdaptiveConfig
from streampod.bases.adaptive.embedding import Embedding
from streampod.bases.adaptive.geometry import LEVELS, Geometry
from streampod.bases.adaptive.grid import NO_CODES, Grid, among, treecodes, united
from streampod.bases.adaptive.leaves import handed_over
from streampod.bases.adaptive.rounding import field_norms
from streampod.bases.adaptive.sums import DetailSum
from streampod.bases.adaptive.transform import fill_parents, to_points, with_ghosts
from streampod.bases.adaptive.tree import Tree
from streampod.core.arrays import Floats, Ints
from streampod.core.trees import BlockField
from streampod.store.forest import Forest


def common_grid(source: DetailSum, config: AdaptiveConfig, level: int, cut_level: int) -> Grid:
    """A grid for all fields of `source`, down to `cut_level` at most.

    It reaches `level` in one place at least, so that a file that is read back has the same lattice.
    """
    codes = united(*map(source.codes, range(len(config.scales))))[: cut_level + 1]
    finest = max((own_level for own_level, own in enumerate(codes) if len(own)), default=0)
    if finest < level:
        first = codes[finest][:1] if finest else np.zeros(1, np.int64)
        codes = united(codes, [NO_CODES] * level + [first << config.geometry.axes * (level - finest)])
    return Grid.holding(config.geometry, codes, max(1, min(config.min_level, cut_level)))


def adapted_points(details: list[Tree], threshold: Threshold, embedding: Embedding) -> Iterator[Tree]:
    """The fields' point values on the grid that the paper's threshold leaves. `details` is used up."""
    energies = [embedding.energy(tree) for tree in details]
    kept = coarsen(details, field_norms([*map(to_points, details)], energies, threshold.norm), threshold)
    return (fill_parents(tree.on(kept)) for tree in handed_over(details))


def block_field(points: Tree, symmetric: Sequence[bool]) -> BlockField:
    return BlockField(points.geometry, symmetric, points.grid.levels, partial(with_ghosts, points, ghosts=0))


def finest_levels(
    geometry: Geometry, trees: Forest, rows: Ints, fields: int, level: int, lines: Sequence[range]
) -> Floats:
    """At the points `lines` of the lattice of `level`: the finest level of any field's blocks, averaged over `rows`."""
    points = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, geometry.axes)
    deepest = max((part % LEVELS for part in trees.part_blocks), default=0)
    blocks = ((points << deepest) // (np.array(geometry.intervals) << level)).clip(0, (1 << deepest) - 1)
    codes, back = np.unique(treecodes(blocks), return_inverse=True)
    levels = np.zeros((len(rows), len(codes)))
    for own, row in zip(levels, rows.tolist(), strict=True):
        for field in range(fields):
            for own_level, held in enumerate(DetailSum(geometry, trees, [row]).codes(field)[: deepest + 1]):
                if len(held):
                    np.maximum(own, own_level * among(codes >> geometry.axes * (deepest - own_level), held), out=own)
    return levels.mean(axis=0)[back]
