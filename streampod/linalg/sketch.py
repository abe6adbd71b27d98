"""A sketch of a forest: a narrow dense matrix whose rows have nearly the dot products of the forest's.

Its first columns are the strongest blocks, which in a wavelet tree are the coarse levels. All other blocks share the
remaining columns, each with a random sign and place, so that a mode which lives only on fine levels shows too.
"""

from dataclasses import dataclass, replace

import numpy as np

from streampod.core.arrays import Floats, Ints
from streampod.linalg.sweep import block_energies
from streampod.store.forest import Forest

_SAMPLED_ROWS = 8
_MOST_KEYS = 512
_SHARED_SHARE = 1 / 4  # of the columns
_SCRAMBLES = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xBF58476D1CE4E5B9)


@dataclass(frozen=True, slots=True)
class Sample:
    """What a few rows show of a forest."""

    strongest: Ints  # (part, key), by descending energy
    overlap: float  # the share of a row's blocks that another row holds too

    @classmethod
    def of(cls, forest: Forest) -> "Sample":
        rows = forest.subset(np.unique(((np.arange(_SAMPLED_ROWS) + 0.5) * len(forest) / _SAMPLED_ROWS).astype(int)))
        strongest, energies, held, pairs = np.empty((0, 2), np.int64), np.empty(0), 0, 0
        for part, blocks, own in block_energies(rows):
            keys, numbers, counts = np.unique(blocks.keys, return_inverse=True, return_counts=True)
            energies = np.append(energies, np.bincount(numbers, own, len(keys)))
            best = np.argsort(-energies, kind="stable")[:_MOST_KEYS]
            strongest = np.vstack([strongest, np.column_stack([np.full(len(keys), part), keys])])[best]
            energies, held, pairs = energies[best], held + len(numbers), pairs + int(counts @ (counts - 1))
        return cls(strongest, pairs / (held * (len(rows) - 1)) if held and len(rows) > 1 else 1.0)


class SketchColumns:
    """Where each block goes among `width` columns."""

    def __init__(self, sample: Sample, width: int, block_size: int) -> None:
        self.width, self._size = width, block_size
        self._own = sample.strongest[: int(width * (1 - _SHARED_SHARE)) // block_size]
        self.shared = len(self._own) * block_size  # the first column that blocks share

    def of(self, part: int, keys: Ints) -> tuple[Ints, Floats]:
        """The first column and the sign of each of those blocks."""
        mixed = keys.astype(np.uint64) + np.uint64(part * int(_SCRAMBLES[1]) % 2**64)
        for factor in _SCRAMBLES:
            mixed = (mixed ^ mixed >> np.uint64(31)) * factor
        bits = (mixed >> np.uint64(32)).astype(np.int64)
        places, signs = self.shared + (bits >> 1) % max(1, self.width - self.shared), 1.0 - 2 * (bits & 1)
        numbers = np.flatnonzero(self._own[:, 0] == part)
        _, given, own = np.intersect1d(keys, self._own[numbers, 1], assume_unique=True, return_indices=True)
        places[given] = numbers[own] * self._size
        return places, signs


@dataclass(frozen=True, slots=True)
class Sketch:
    values: np.ndarray  # float32 (rows, width), in units of `scale`
    scale: float
    shared: int  # the first column that blocks share

    @property
    def coarse(self) -> "Sketch":
        """The columns that hold one block each."""
        return replace(self, values=self.values[:, : self.shared])

    @property
    def fine(self) -> "Sketch":
        return replace(self, values=self.values[:, self.shared :], shared=0)

    def multiply(self, vectors: Floats) -> Floats:
        """Nearly `G @ vectors`."""
        combined = vectors.astype(np.float32).T @ self.values
        return np.multiply(self.values @ combined.T, self.scale**2, dtype=float)

    def energy(self, centre: bool) -> float:
        """The trace of the matrix that `multiply` stands for; with `centre`, once the mean is removed."""
        total = float(np.einsum("ij,ij->i", self.values, self.values).sum(dtype=float))
        if centre:
            sums = (np.ones(len(self.values), np.float32) @ self.values).astype(float)
            total -= float(sums @ sums) / len(self.values)
        return total * self.scale**2
