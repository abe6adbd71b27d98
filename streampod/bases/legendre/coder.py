"""One thread's memory for turning bricks into blocks, and blocks back into a brick."""

import math
from typing import NamedTuple

import numpy as np

from streampod.bases.legendre import threshold
from streampod.bases.legendre.bricks import TreeBricks
from streampod.bases.legendre.filters import level_count, padded_shape
from streampod.bases.legendre.preprocessing import BrickArrays, Preprocessing, preprocessing_bytes
from streampod.bases.legendre.synthesis import synthesise
from streampod.bases.legendre.tree import pyramid_shapes, scratch_values
from streampod.core.arrays import Floats, Ints
from streampod.store.alignment import aligned_empty
from streampod.store.codec.chunks import Chunk, ChunkEncoder

# Outside these energies, squares overflow or lose digits; such bricks are first multiplied by a power of two.
_SAFE_ENERGY = {4: (1e-16, 1e30), 8: (1e-200, 1e200)}
LARGEST_MAGNITUDE, SMALLEST_MAGNITUDE = 1e130, 1e-130


class BadValues(Exception):
    """Row `row` of a batch has Inf, misplaced NaN, or values too large to square."""

    def __init__(self, row: int) -> None:
        self.row = row


class Compressed(NamedTuple):
    chunks: list[Chunk]
    energy: Floats  # lower bounds
    error: Floats  # upper bounds


def arithmetic_error(bricks: TreeBricks, dtype: np.dtype) -> float:
    """A worst-case bound on the relative error of the transform's floating-point arithmetic.

    Each pass is a product with an orthogonal 16 x 16 matrix, whose entries are rounded too: 17 roundings, times 4
    for the norm of the matrix of magnitudes. One more pass covers the preparation and the sums of squares.
    """
    levels = max(level_count(bricks.edges[axis]) for axis in bricks.tree_axes)
    return (levels * len(bricks.tree_axes) + 1) * 17 * 4 * float(np.finfo(dtype).eps) / 2


def work_type(bricks: TreeBricks, tolerance: float) -> np.dtype:
    single = np.dtype(np.float32)
    return single if 8 * arithmetic_error(bricks, single) <= tolerance else np.dtype(np.float64)


def _tree_shape(bricks: TreeBricks) -> tuple[int, ...]:
    return tuple(bricks.edges[axis] for axis in bricks.tree_axes)


def _pyramid_values(bricks: TreeBricks) -> int:
    shape = _tree_shape(bricks)
    return sum(math.prod(padded_shape(level)) for level in pyramid_shapes(shape, max(map(level_count, shape))))


def coder_bytes(bricks: TreeBricks, batch: int, source: np.dtype, work: np.dtype) -> int:
    """What a `BrickCoder` allocates, with the chunks of one batch."""
    blocks = bricks.blocks_in(bricks.edges)
    kept = (batch * blocks + 9) * (2 * bricks.block_size * work.itemsize + 32)
    tree = (bricks.channels * _pyramid_values(bricks) + scratch_values(_tree_shape(bricks))) * work.itemsize
    copied = bricks.parts > 1 or bricks.tree_axes != tuple(range(len(bricks.shape)))
    return batch * bricks.values * (work.itemsize + copied * source.itemsize) + kept + tree + 24 * blocks + (1 << 20)


def expansion_bytes(bricks: TreeBricks, dtype: np.dtype, centred: bool, weighted: bool) -> int:
    """What rendering one brick allocates: the output, and two of the blocks, the padded brick and its trimmed copy."""
    padded = bricks.channels * math.prod(padded_shape(_tree_shape(bricks)))
    blocks = bricks.blocks_in(bricks.edges)
    return (
        8 * (2 * padded + _pyramid_values(bricks) + bricks.values)
        + 32 * blocks
        + preprocessing_bytes(bricks, dtype, centred, weighted)
        + (10 << 20)
    )


class BrickCoder:
    def __init__(self, preprocessing: Preprocessing, batch: int, work: np.dtype) -> None:
        bricks = preprocessing.bricks
        blocks = bricks.blocks_in(bricks.edges)
        self._preprocessing, self._work = preprocessing, work
        self._arithmetic = arithmetic_error(bricks, work)
        self._takes_values_as_they_are = preprocessing.dtype == work and bool((preprocessing.scales == 1).all())
        self._encoder = ChunkEncoder(bricks.block_size)
        self._gathered = np.empty(batch * bricks.values, preprocessing.dtype)
        self._prepared = np.empty(batch * bricks.values, work)
        self._pyramids = np.zeros((bricks.channels, _pyramid_values(bricks)), work)
        self._pyramid_shape: tuple[int, ...] | None = _tree_shape(bricks)
        self._scratch = aligned_empty(scratch_values(_tree_shape(bricks)), work)
        nodes = blocks + 64 * bricks.channels  # at most
        self._energies = np.empty(2 * threshold.BINS + nodes + (batch + 1) * blocks + 9)
        self._records = np.empty(nodes, np.int64)
        self._keys, self._places = np.empty((2, batch * blocks + 8), np.int64)
        self._values = aligned_empty((batch * blocks + 9) * bricks.block_size, work).reshape(-1, bricks.block_size)

    def compress(self, values: Floats, brick: BrickArrays, row: int, tolerance: float) -> Compressed:
        """Compress `values` (rows, fields, *brick), which is not changed, as the stored rows from `row` on."""
        rows = len(values)
        values = self._preprocessing.bricks.to_trees(values)
        if not values.flags.c_contiguous:
            gathered = self._gathered[: values.size].reshape(values.shape)
            np.copyto(gathered, values)
            values = gathered
        values = values.reshape(rows, self._preprocessing.bricks.fields, -1)
        relative, absolute = self._preprocessing.allowance(brick, max(tolerance - self._arithmetic, tolerance / 2))
        boosts = np.ones(rows)
        sizes = self._prepare(values, brick, boosts) if self._needs_preparing(brick) else None
        counts, total, report = self._threshold(values if sizes is None else None, brick, relative, absolute * boosts)
        energy = report[:, threshold.ENERGY]
        least, most = _SAFE_ENERGY[self._work.itemsize]
        unsafe = ~((energy >= least) & (energy <= most))
        faint: Floats | float = 0.0
        if unsafe.any():
            self._pyramid_shape = None  # it may hold NaN now
            sizes = self._prepare(values, brick, boosts) if sizes is None else sizes
            if not (sizes < LARGEST_MAGNITUDE).all():
                raise BadValues(int(np.argmin(sizes < LARGEST_MAGNITUDE)))
            boosted = unsafe & (sizes > SMALLEST_MAGNITUDE)
            faint = np.where(unsafe & ~boosted & (sizes > 0), SMALLEST_MAGNITUDE**2, 0.0)
            if boosted.any():
                boosts[boosted] = 2.0 ** -np.frexp(sizes[boosted])[1].astype(float)
                self._prepare(values, brick, boosts)
                with np.errstate(over="ignore"):
                    counts, total, report = self._threshold(None, brick, relative, absolute * boosts * boosts)
        energy, error, inverses, skipped = report.T
        chunks = self._encoder.encode(
            brick.part, row, counts, self._keys[:total], self._values,
            1 / (inverses * boosts), inverses.astype(self._work), self._places,
        )  # fmt: skip
        norms = np.sqrt(energy) / boosts
        error = ((np.sqrt(error) + np.sqrt(skipped)) / boosts + self._arithmetic * norms) ** 2 + faint
        return Compressed(chunks, (norms * (1 - self._arithmetic)) ** 2, error)

    def _needs_preparing(self, brick: BrickArrays) -> bool:
        """The transform itself can subtract the reference, but no more."""
        return not self._takes_values_as_they_are or bool(brick.sqrt_weights.size or brick.point_status.size)

    def _prepare(self, values: Floats, brick: BrickArrays, boosts: Floats) -> Floats:
        sizes, out = np.empty(len(values)), self._prepared[: values.size].reshape(values.shape)
        threshold.prepare(
            values,
            brick.reference,
            brick.sqrt_weights,
            brick.point_status,
            self._preprocessing.scales,
            boosts,
            out,
            sizes,
        )
        return sizes

    def _threshold(
        self, raw: Floats | None, brick: BrickArrays, relative: float, absolute: Floats
    ) -> tuple[Ints, int, Floats]:
        """Of `raw` values, or else of the prepared ones."""
        values, reference = (self._prepared, self._prepared[:0]) if raw is None else (raw, brick.reference.reshape(-1))
        rows, channels = len(absolute), self._preprocessing.bricks.channels
        if self._pyramid_shape != brick.tree_shape:
            self._pyramids.fill(0)
            self._pyramid_shape = brick.tree_shape
        points = math.prod(brick.tree_shape)
        counts, report = np.empty(rows, np.int64), np.empty((rows, 4))
        tree = self._preprocessing.tree(brick.tree_shape, self._work)
        total = threshold.threshold_bricks(
            values.reshape(-1)[: rows * channels * points].reshape(rows, channels, points),
            reference, relative, absolute, *_SAFE_ENERGY[self._work.itemsize], *tree[:5],
            self._pyramids, self._scratch, self._energies, self._records,
            counts, self._keys, self._places, self._values, report,
        )  # fmt: skip
        return counts, total, report


def expand(preprocessing: Preprocessing, shape: tuple[int, ...], keys: Ints, values: Floats) -> Floats:
    """The inverse transform: (channels, *shape), where `shape` is the brick's along the tree axes."""
    tree, channels = preprocessing.tree(shape, np.dtype(np.float64)), preprocessing.bricks.channels
    padded = padded_shape(shape)
    out = np.empty((channels, math.prod(padded)))
    synthesise(keys, values, *tree[:5], np.zeros(tree.pyramid), aligned_empty(scratch_values(shape), out.dtype), out)
    return out.reshape(channels, *padded)[(slice(None), *map(slice, shape))]


def expand_brick(preprocessing: Preprocessing, brick: BrickArrays, keys: Ints, values: Floats) -> Floats:
    """(fields, points) in the order of the brick's frame, weighted and scaled as the trees are."""
    return expand(preprocessing, brick.tree_shape, keys, values).reshape(preprocessing.bricks.fields, -1)
