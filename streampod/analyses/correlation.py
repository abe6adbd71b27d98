"""The inner products of a result's stored snapshots, in the order of time. The POD's tiles are only read."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from streampod.analyses.operators import Dyad, LinearMap, Mapped
from streampod.arrays import Floats, Ints
from streampod.context import Context
from streampod.errors import BudgetError
from streampod.products import combination
from streampod.products.correlation import cross
from streampod.products.matrix import ImplicitMatrix, Matrix, TiledMatrix
from streampod.products.tiles import TileFolder
from streampod.solving import eigen
from streampod.state import read_optional
from streampod.store.array_files import as_bytes
from streampod.store.files import checksum
from streampod.store.forest import Forest
from streampod.stored import StoredResult


def _unchanged(vectors: Floats) -> Floats:
    return vectors


def _finished_tiles(stored: StoredResult) -> TileFolder | None:
    """The tiles of this result's rows, if all are there. A later job may have added others, or replaced these."""
    folder, rows = stored.series.path / "correlation", stored.snapshots.rows
    recorded = read_optional(folder / "sizes.json") or []
    if [len(rows), checksum(as_bytes(rows))] not in recorded:
        return None
    tiles = TileFolder(folder, [size for size, _ in recorded if size <= len(rows)])
    return None if any(map(tiles.missing, tiles.tiles())) else tiles


class Correlation:
    """`G[i, j] = <s_i, s_j>`, where `s_i` is snapshot i as stored: without the reference, if there is one."""

    def __init__(self, stored: StoredResult, context: Context) -> None:
        self._stored, self._context = stored, context
        self.size = len(stored.order)
        self._tiles = _finished_tiles(stored)
        if not self._tiles:
            combination.load_kernels()
        certificate, volume = stored.solution.certificate, stored.basis.volume
        self.trace = certificate.trace / volume
        self.rounding_share = certificate.rounding_share

    @cached_property
    def trees(self) -> Forest:
        """The snapshots in an orthonormal basis, by row."""
        return self._stored.series.orthonormal(self._stored.snapshots, self._context)

    @cached_property
    def _by_row(self) -> Matrix:
        return TiledMatrix(self._tiles, self._context) if self._tiles else ImplicitMatrix(self.trees, self._context)

    def mapped(
        self,
        forward: LinearMap = _unchanged,
        backward: LinearMap = _unchanged,
        *,
        size: int | None = None,
        dyads: Sequence[Dyad] = (),
    ) -> Matrix:
        """`T G Tᵀ` plus dyads. `forward` applies T, which has `size` rows, and `backward` applies Tᵀ."""
        order, factor = self._stored.order, 1 / math.sqrt(self._stored.basis.volume)
        places = np.argsort(order)
        return Mapped(
            self._by_row,
            size or self.size,
            lambda vectors: forward(vectors[order] * factor),
            lambda vectors: backward(vectors)[places] * factor,
            dyads,
            self._context.budget.spare() // 8,
        )

    def multiply(self, vectors: Floats) -> Floats:
        """`G @ vectors`."""
        matrix, count = self.mapped(), vectors.shape[1]
        if not count:
            return vectors.copy()
        needed = 2 * vectors.nbytes + matrix.work_bytes(count)
        spare = self._context.budget.require(needed, f"multiplying {self.size} snapshots by {count} vectors")
        matrix.hold(0 if self._tiles else spare - needed)  # one product has no use for tiles that stay
        return matrix.multiply(vectors)

    def eigenpairs(self, matrix: Matrix, count: int, floor: float, otherwise: str) -> eigen.Eigenpairs:
        """The `count` leading pairs of a matrix from `mapped`, without those whose eigenvalue is at most `floor`."""

        def wanted(values: Floats) -> int | None:
            above = int(np.count_nonzero(values[:count] > floor))
            return above if above < len(values) or above == count else None

        try:
            values, vectors = eigen.leading_eigenpairs(matrix, False, wanted, False, self._context)
        except BudgetError as error:
            raise BudgetError(str(error).replace(eigen.OTHERWISE, otherwise)) from None
        return eigen.Eigenpairs(values[: vectors.shape[1]], vectors)

    def part(self, rows: range, columns: range) -> Floats:
        """`G[rows][:, columns]`. Where there are no tiles, it takes twice its own size."""
        left, right = (self._stored.order[side.start : side.stop] for side in (rows, columns))
        out = _gather(self._tiles, left, right) if self._tiles else self._computed(left, right)
        out /= self._stored.basis.volume
        return out

    def _computed(self, left: Ints, right: Ints) -> Floats:
        trees = self.trees
        sides = [Forest(trees.folder, trees.size, trees.rows[np.sort(rows)], trees.names) for rows in (left, right)]
        products = cross(sides[0], sides[0 if np.array_equal(left, right) else 1], self._context)
        return products[np.ix_(np.argsort(np.argsort(left)), np.argsort(np.argsort(right)))]


def _gather(tiles: TileFolder, left: Ints, right: Ints) -> Floats:
    def within(rows: Ints, band: range) -> tuple[Ints, Ints]:
        places = np.flatnonzero((band.start <= rows) & (rows < band.stop))
        return places, rows[places] - band.start

    out = np.empty((len(left), len(right)))
    for tile in tiles.tiles():
        values = None
        for mirrored in (False, True) if tile.rows != tile.columns else (False,):
            (down, rows), (across, columns) = map(within, (left, right), tile[::-1] if mirrored else tile)
            if len(down) and len(across):
                values = tiles.read(tile) if values is None else values
                out[np.ix_(down, across)] = (values.T if mirrored else values)[np.ix_(rows, columns)]
    return out
