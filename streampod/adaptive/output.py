"""A linear combination of stored trees as adaptive files.

`write_wabbit` and `write_vtkhdf` take `basis, trees, rows, weights, offset` as `Basis.render` does, and write
`offset * reference + sum(weights[n] * trees[rows[n]])` in physical units. With `basis.at_level(level)` they leave out
finer blocks; that basis also renders the dense lattice of `level`. With a `context` they keep to its budget, and hold
what exceeds it in temporary files beside the target. A target appears only when it is complete.
"""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from streampod.adaptive.basis import AdaptiveBasis
from streampod.adaptive.coarsening import Threshold, coarsen
from streampod.adaptive.grid import NO_CODES, Grid, united
from streampod.adaptive.piles import Workspace
from streampod.adaptive.rounding import field_norms
from streampod.adaptive.series import handed_over
from streampod.adaptive.stored import Combination
from streampod.adaptive.transform import fill_parents, to_points, with_ghosts
from streampod.adaptive.tree import Tree
from streampod.adaptive.wabbit import DIGIT_BITS
from streampod.adaptive.writing import working_bytes
from streampod.arrays import Floats, Ints
from streampod.context import Context
from streampod.errors import InputError
from streampod.store.files import PARTIAL, unique_name
from streampod.store.forest import Forest

WABBIT_VERSION = 20240410


def write_wabbit(
    basis: AdaptiveBasis,
    trees: Forest,
    rows: Ints,
    weights: Floats,
    offset: float,
    paths: Sequence[Path],
    *,
    time: float = 0.0,
    iteration: int = 0,
    threshold: Threshold | None = None,
    context: Context | None = None,
) -> None:
    """One file for each field, all on one grid; `wabbit_name` gives the usual names. `threshold` adapts them first."""
    fields = _point_trees(
        basis, Combination(basis.geometry, trees, rows, weights), offset, paths[0], context, threshold
    )
    for path, points in zip(paths, fields, strict=True):
        with _new_file(path) as file:
            _write_leaves(lay_out_wabbit(file, points.grid, time, iteration, basis.recipe.symmetric), points)


def wabbit_name(prefix: str, time: float) -> str:
    return f"{prefix}_{round(time * 1e6):012d}.h5"


def _write_leaves(blocks: h5py.Dataset, points: Tree) -> None:
    written = 0
    for level, own in enumerate(points.grid.levels):
        is_leaf = own.is_leaf
        for batch, values in with_ghosts(points, level, 0) if is_leaf.any() else ():
            leaves = values[is_leaf[batch]]
            blocks[written : written + len(leaves)] = leaves
            written += len(leaves)


def lay_out_wabbit(
    file: h5py.File, grid: Grid, time: float, iteration: int, symmetric: Sequence[bool], dtype: str = "f8"
) -> h5py.Dataset:
    """Write all but the values, and return their dataset. Leaves are in the order of level and treecode."""
    geometry, axes = grid.geometry, grid.geometry.axes
    blocks = file.create_dataset("blocks", (grid.leaves, *(count + 1 for count in geometry.intervals)), dtype)
    corners = np.concatenate([own.corners[own.is_leaf] for own in grid.levels])
    levels = np.concatenate([np.full(own.is_leaf.sum(), level) for level, own in enumerate(grid.levels)])
    spacings = np.divide(geometry.spacing(0), 2.0 ** levels[:, None])
    positions = corners // geometry.intervals << (grid.finest - levels[:, None])
    file["coords_origin"], file["coords_spacing"], file["level"] = corners * spacings, spacings, levels.astype("i4")
    file["block_treecode_num"] = sum(
        ((positions >> digit & 1) << axes * digit + np.array(DIGIT_BITS[-axes:])).sum(axis=1)
        for digit in range(grid.finest)
    )
    whole_numbers = {
        "version": [WABBIT_VERSION],
        "block-size": _xyz(geometry.intervals, 1),
        "periodic_BC": _xyz(geometry.periodic, 1),
        "symmetry_BC": _xyz(symmetric, 0),
        "iteration": [iteration],
        "total_number_blocks": [grid.leaves],
        "max_level": [grid.finest],
        "dim": [axes],
    }
    blocks.attrs.update({name: np.array(values, "i4") for name, values in whole_numbers.items()})
    blocks.attrs.update({"domain-size": np.array(geometry.lengths[::-1]), "time": np.array([float(time)])})
    return blocks


def write_vtkhdf(
    basis: AdaptiveBasis,
    trees: Forest,
    rows: Ints,
    weights: Floats,
    offset: float,
    path: Path,
    *,
    context: Context | None = None,
) -> None:
    """An overlapping AMR data set with a point array for each field.

    VTK reads only 3D boxes, and hides a coarse cell only under boxes at least two cells thick. So a 2D block is two
    cells thick, around z = 0.
    """
    fields = _point_trees(basis, Combination(basis.geometry, trees, rows, weights), offset, path, context, None)
    geometry = basis.geometry
    layers, floor = (1, 0.0) if geometry.axes == 3 else (3, -min(geometry.spacing(0)))
    with _new_file(path) as file:
        root = file.create_group("VTKHDF")
        root.attrs.update({"Version": [2, 0], "Type": np.bytes_("OverlappingAMR"), "Origin": [0, 0, floor]})
        size = layers * math.prod(count + 1 for count in geometry.intervals)
        for name, points in zip(basis.layout.fields, fields, strict=True):
            for level, own in enumerate(points.grid.levels):
                group = root.require_group(f"Level{level}")
                if "AMRBox" not in group:
                    group.attrs["Spacing"] = _xyz(geometry.spacing(level), min(geometry.spacing(level)))
                    boxes = np.full((len(own.codes), 3, 2), [2**level - 1, 2**level], "i4")  # first and last cell
                    boxes[:, : geometry.axes] = np.stack([own.corners, own.corners + geometry.intervals - 1], 2)[
                        :, ::-1
                    ]
                    group["AMRBox"] = boxes.reshape(-1, 6)
                    for kind in ("PointData", "CellData", "FieldData"):
                        group.create_group(kind)
                array = group["PointData"].create_dataset(name.replace("/", "_"), (len(own.codes) * size,), "f8")
                for batch, values in with_ghosts(points, level, 0):
                    array[batch.start * size : batch.stop * size] = values[:, None].repeat(layers, axis=1).ravel()


def _xyz(values: Sequence[float], filler: float) -> list[float]:
    return [*values[::-1], filler][:3]


def _point_trees(
    basis: AdaptiveBasis,
    source: Combination,
    offset: float,
    target: Path,
    context: Context | None,
    threshold: Threshold | None,
) -> Iterator[Tree]:
    if basis.geometry.axes == 1:
        raise InputError(f"{target}: adaptive files hold 2D or 3D grids, and this one is 1D. Export it as .npy or .h5.")
    grid = _common_grid(basis, source)
    space = Workspace()
    if context:
        working = working_bytes(basis.geometry, grid.leaves)
        space = Workspace(0.9 * (context.budget.require(working, "an adaptive file") - working), target.parent)
    details = (source.details(field, space, grid) for field in range(basis.fields))
    if threshold:
        held = list(details)
        energies = [basis.embedding.energy(tree) for tree in held]
        kept = coarsen(held, field_norms([*map(to_points, held)], energies, threshold.norm), threshold)
        points = (fill_parents(tree.on(kept)) for tree in handed_over(held))
    else:
        points = (to_points(tree) for tree in details)
    return (basis.recipe.physical(tree, field, offset) for field, tree in enumerate(points))


def _common_grid(basis: AdaptiveBasis, source: Combination) -> Grid:
    """It reaches the basis's level in one place at least, so that a file that is read back has the same lattice."""
    codes = united(*map(source.codes, range(basis.fields)))[: basis.cut_level + 1]
    finest = max((level for level, own in enumerate(codes) if len(own)), default=0)
    if finest < basis.level:
        first = codes[finest][:1] if finest else np.zeros(1, np.int64)
        codes = united(codes, [NO_CODES] * basis.level + [first << basis.geometry.axes * (basis.level - finest)])
    return Grid.holding(basis.geometry, codes, max(1, min(basis.recipe.min_level, basis.cut_level)))


@contextmanager
def _new_file(path: Path) -> Iterator[h5py.File]:
    partial = path.with_name(f".{unique_name()}{PARTIAL}")
    try:
        with h5py.File(partial, "w", locking=False) as file:
            yield file
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
