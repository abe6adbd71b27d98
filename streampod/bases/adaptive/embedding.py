"""The exact L² product of the interpolants: a tree's details as coefficients in an orthonormal basis.

On a block, the interpolants of its level form a space with as many dimensions as `Geometry.support` has points. Each
block's space lies within the sum of its children's, so an orthogonal two-scale matrix splits the children's
coefficients into the parent's and a remainder. The remainders, and the root's coefficients, are the embedding.
A level's details add to no remainder on finer levels, so one sweep from fine to coarse finds them all.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from streampod.bases.adaptive import kernels
from streampod.bases.adaptive.filters import along, along_each, prediction
from streampod.bases.adaptive.geometry import BATCH_BYTES, Geometry
from streampod.bases.adaptive.grid import among
from streampod.bases.adaptive.spill import BlockArray
from streampod.bases.adaptive.transform import family_stencil
from streampod.bases.adaptive.tree import Layer, Stencil, Tree
from streampod.core.arrays import Bools, Floats, Ints

PIECE_BITS = 6  # a key is a parent's treecode, then the number of a piece of its remainder

Sink = Callable[[int, Ints, Floats], None]
"""Takes a level, ascending keys and their pieces. Level 0 is the root; level j has the remainders of level j - 1."""


def _reach(order: int, intervals: int) -> range:
    return range(2 - order, intervals + order - 1)


def _foreign(order: int, intervals: int) -> tuple[int, ...]:
    """The points of other families whose interpolating functions reach into a family."""
    return tuple(point for point in _reach(order, 2 * intervals) if not 0 <= point < 2 * intervals)


def _sister_points(order: int, intervals: int) -> tuple[int, ...]:
    return tuple(point + shift for shift in (0, intervals) for point in _reach(order, intervals))


def _pick(points: Sequence[int], chosen: Sequence[int]) -> Floats:
    """The matrix that repeats the values at `chosen` wherever `points` has them."""
    return np.equal.outer(points, chosen).astype(float)


def axis_matrices(order: int, intervals: int) -> Floats:
    """For blocks with m points of support: R (m, m), zeros, and under both the two-scale matrix (2m, 2m).

    RᵀR is the mass matrix of a block of length 1. The two-scale matrix gives the remainder, then the parent. Both
    bases are turned so that a neighbour's details, which reach just over the edge, fill only the middle rows.
    """
    size = len(_reach(order, intervals))
    sisters = _sister_points(order, intervals)
    refine = prediction(order, sisters)
    root = _pick(_reach(order, intervals), range(intervals)) @ np.eye(intervals, size, order - 2) / math.sqrt(intervals)
    for _ in range(64):  # the sum over ever finer points; iterating on R avoids squaring its condition number
        basis, root = np.linalg.qr(along(root, refine, 0) / math.sqrt(2), mode="complete")
        signs = np.where(root.diagonal() < 0, -1.0, 1.0)
        root = root[:size] * signs[:, None]
        basis[:, :size] *= signs
    intruders = along(root, _pick(sisters, _foreign(order, intervals)), 0)
    parent_turn, rest_turn = (np.linalg.qr(half.T @ intruders, mode="complete")[0] for half in np.hsplit(basis, 2))
    columns = np.hstack([(basis[:, size:] @ rest_turn)[:, ::-1], basis[:, :size] @ parent_turn])
    return np.block([[parent_turn.T @ root, np.zeros((size, size))], [along(parent_turn.T, columns, 0).T]])


@dataclass(frozen=True, slots=True)
class _Axis:
    mass_root: Floats
    two_scale: Floats
    from_points: Floats  # from a family's distinct points, ghosts included, to the two-scale coefficients
    middle: slice  # the rows that foreign points fill

    @classmethod
    def of(cls, order: int, intervals: int, matrices: Floats) -> "_Axis":
        size, foreign = len(matrices) // 3, len(_foreign(order, intervals))
        mass_root, two_scale = matrices[:size, :size].copy(), matrices[size:]
        repeat = _pick(_sister_points(order, intervals), _reach(order, 2 * intervals))
        return cls(mass_root, two_scale, two_scale @ along(mass_root, repeat, 0), slice(size - foreign, size + foreign))


class Embedding:
    """`matrices` has the `axis_matrices` of each axis. A store keeps them, as their basis is one of many."""

    def __init__(self, geometry: Geometry, matrices: Sequence[Floats] | None = None) -> None:
        order = geometry.order
        self.geometry = geometry
        self.matrices = matrices or [axis_matrices(order, count) for count in geometry.intervals]
        self._axes = [_Axis.of(order, *pair) for pair in zip(geometry.intervals, self.matrices, strict=True)]
        self._block = tuple(_reach(order, count) for count in geometry.intervals)
        self._family = family_stencil(geometry, self._block)
        self._parent = (slice(None), *(slice(-size, None) for size in geometry.support))
        values = math.prod(geometry.support)
        self.piece_size = -(-values // min(9, max(1, values // 200)))
        self._two_scales = [axis.two_scale for axis in self._axes]
        self._to_parent = [matrix[len(matrix) // 2 :] for matrix in self._two_scales]
        self._slabs = [self._slab(normal) for normal in range(geometry.axes)]

    def energy(self, details: Tree) -> float:
        """The integral of the field's square."""
        energy = self.sweep(details, None)
        if energy > (details.magnitude() / 300) ** 2:
            return energy
        squares: list[float] = []  # the levels cancel, so their increments have lost too many digits
        self.sweep(details, lambda _level, _keys, values: squares.append(_squares(values)))
        return math.fsum(squares)

    def norm(self, details: Tree) -> float:
        return math.sqrt(self.energy(details))

    def most_values(self, details: Tree) -> int:
        """How many coefficients `sweep` hands over, not counting the zeros that fill a last piece."""
        families = sum(len(level.parents) + len(level.bordering) for level in details.grid.levels)
        return math.prod(self.geometry.support) * (1 + families * (self.geometry.sisters - 1))

    def sweep(self, details: Tree, sink: Sink | None) -> float:
        """Hand all coefficients to `sink`, from fine to coarse, and return the sum of the levels' energy increments."""
        geometry, grid = self.geometry, details.grid
        energy = 0.0
        below = _Projections(details, grid.finest)
        for level in range(grid.finest, 0, -1):
            above, coarse = _Projections(details, level - 1), grid.levels[level - 1]
            scale = math.sqrt(geometry.volume / geometry.sisters**level)
            corners, codes = 2 * coarse.corners[above.holders], coarse.codes[above.holders]
            thin = coarse.is_leaf[above.holders]
            if len(coarse.bordering) * geometry.family_bytes < BATCH_BYTES:  # too few to repay a batch of their own
                thin[:] = False
            elif not all(geometry.periodic):
                thin &= self._away_from_walls(corners, level)
            for are_thin, members in enumerate((np.flatnonzero(~thin), np.flatnonzero(thin))):
                for batch in details.family_batches(len(members)):
                    chosen = members[batch]
                    if are_thin:
                        values = self._from_slabs(details.layers[level], corners[chosen], scale)
                        energy += _squares(values)
                    else:
                        values = self._of_sisters(details.layers[level], corners[chosen], self._family, scale)
                        energy += _squares(values) + below.add_to(values, codes[chosen])
                        values = along_each(self._two_scales if sink else self._to_parent, values)
                    above.blocks[chosen] = values[self._parent]
                    if sink:
                        sink(level, *self._pieces(codes[chosen], values, _remainder_order(geometry)))
            below = above
        root = self._of_sisters(details.layers[0], grid.levels[0].corners, self._block, math.sqrt(geometry.volume))
        if len(below.holders):
            finer = below.blocks[0:1]
            root += finer
            energy -= _squares(finer)
        if sink:
            sink(0, *self._pieces(np.zeros(1, np.int64), root, np.arange(root.size)))
        return max(0.0, energy + _squares(root))

    def _of_sisters(self, layer: Layer, corners: Ints, stencil: Stencil, scale: float) -> Floats:
        """The coefficients of one level's details, on each block's own basis."""
        first, *others = (axis.mass_root for axis in self._axes)
        return along_each([scale * first, *others], layer.extended_window(corners, stencil))

    def _away_from_walls(self, corners: Ints, level: int) -> Bools:
        intervals = np.array(self.geometry.intervals)
        inner = (corners > 0) & (corners + 2 * intervals < intervals << level)
        return np.asarray((inner | self.geometry.periodic).all(axis=1))

    def _from_slabs(self, layer: Layer, corners: Ints, scale: float) -> Floats:
        """The two-scale coefficients of leaves, into which details reach only from outside, in a thin shell."""
        out = np.zeros((len(corners), *(2 * size for size in self.geometry.support)))
        for normal, (stencil, matrices) in enumerate(self._slabs):
            slab = layer.window(corners, stencil)
            if slab.any():
                to_front = (0, normal + 1, *(axis for axis in range(1, out.ndim) if axis != normal + 1))
                slab = scale * slab.transpose(to_front)  # with the thin axis first, the products are large
                for axis in range(len(matrices), 0, -1):
                    slab = along(matrices[axis - 1], slab, axis)
                out.transpose(to_front)[:, self._axes[normal].middle] += slab
        return out

    def _slab(self, normal: int) -> tuple[Stencil, list[Floats]]:
        """The shell's points that are foreign along `normal` and no earlier axis; their matrices, that one's first."""
        order, intervals = self.geometry.order, self.geometry.intervals
        stencil: Stencil = (
            *(range(2 * count) for count in intervals[:normal]),
            _foreign(order, intervals[normal]),
            *(_reach(order, 2 * count) for count in intervals[normal + 1 :]),
        )
        matrices = [
            axis.from_points[:, np.add(line, order - 2)] for axis, line in zip(self._axes, stencil, strict=True)
        ]
        return stencil, [matrices.pop(normal)[self._axes[normal].middle], *matrices]

    def _pieces(self, codes: Ints, values: Floats, places: Ints) -> tuple[Ints, Floats]:
        count = -(-len(places) // self.piece_size)
        pieces = np.empty((len(codes), count * self.piece_size))
        kernels.pick(values.reshape(len(codes), -1), places, pieces)
        return ((codes[:, None] << PIECE_BITS) + np.arange(count)).ravel(), pieces.reshape(-1, self.piece_size)


class _Projections:
    """The projection of all finer levels' details on those blocks of one level that they reach."""

    def __init__(self, details: Tree, level: int) -> None:
        blocks = details.grid.levels[level]
        self.holders = np.sort(np.concatenate([blocks.parents, blocks.bordering]))
        self.blocks: BlockArray = details.space.zeros(len(self.holders), details.geometry.support)
        self._codes, self._axes = blocks.codes[self.holders], details.geometry.axes

    def add_to(self, families: Floats, parents: Ints) -> float:
        """Add them to the children of `parents`; return twice their product with what was there."""
        held = np.flatnonzero(among(self._codes >> self._axes, parents))
        codes, shape = self._codes[held], (1,) * (3 - self._axes) + self.blocks.shape[1:]
        places = np.column_stack([parents.searchsorted(codes >> self._axes), codes & (1 << self._axes) - 1])
        families = families.reshape(len(families), *(1,) * (3 - self._axes), *families.shape[1:])
        return 2 * float(kernels.add_sisters(self.blocks[held].reshape(-1, *shape), places, families))


def _squares(values: Floats) -> float:
    return float(np.vdot(values, values))


@lru_cache(maxsize=2)
def _remainder_order(geometry: Geometry) -> Ints:
    """The remainder's places among the two-scale coefficients, sorted so that a neighbour fills few pieces."""
    order = geometry.order
    sides, in_parent = [], []
    for size in geometry.support:
        rank = np.concatenate([np.arange(size)[::-1], np.arange(size)])
        sides.append(np.digitize(rank, [order - 2, 2 * order - 3]).astype(np.int16))  # low side, high side, neither
        in_parent.append(np.arange(2 * size) >= size)
    group = sum(side * 3**axis + 27 * (side // 2) for axis, side in enumerate(np.meshgrid(*sides, indexing="ij")))
    places = np.flatnonzero(~np.logical_and.reduce(np.meshgrid(*in_parent, indexing="ij")))
    return places[np.argsort(np.ravel(group)[places], kind="stable")]
