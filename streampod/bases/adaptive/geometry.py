"""The box, its blocks and their interpolation: what all trees of a series share."""

import math
from dataclasses import dataclass
from typing import Any

from streampod.core.trees import DEEPEST_LEVEL, BlockDomain

LEVELS = DEEPEST_LEVEL + 1
WALL_GAIN = 1.6  # for each non-periodic axis; on a periodic one the mass matrix has norm 1
BATCH_BYTES = 1 << 19  # of one working array; fixed, so that no budget changes a result


@dataclass(frozen=True, slots=True)
class Geometry(BlockDomain):
    """A domain with the wavelet on it."""

    order: int = 4  # of the Deslauriers-Dubuc predictor
    lifting: int = 4  # order of the filter applied when coarsening; 0 is plain decimation

    @property
    def sisters(self) -> int:
        return 1 << self.axes

    @property
    def support(self) -> tuple[int, ...]:
        """The points, ghosts included, that determine the interpolant on a block."""
        return tuple(count + 2 * self.order - 3 for count in self.intervals)

    @property
    def family_bytes(self) -> int:
        """Of the largest array that holds one family of sisters with its ghosts."""
        return 8 * math.prod(2 * count + 4 * self.order + 2 * self.lifting for count in self.intervals)

    @property
    def gain(self) -> float:
        """The most by which the norm of one level's interpolant exceeds that of its values times `weight`."""
        return WALL_GAIN ** self.periodic.count(False)

    def weight(self, level: int) -> float:
        """The root of a cell's volume."""
        return math.sqrt(math.prod(self.spacing(level)))

    def block_batches(self, count: int) -> list[slice]:
        return batches(count, BATCH_BYTES // (8 * self.block_size))

    def family_batches(self, count: int) -> list[slice]:
        return batches(count, 2 * BATCH_BYTES // self.family_bytes)

    def children(self, families: slice) -> slice:
        """Sisters are consecutive in a level, in the order of their parents."""
        return slice(families.start * self.sisters, families.stop * self.sisters)

    @classmethod
    def from_json(cls, values: dict[str, Any]) -> "Geometry":
        intervals, periodic, lengths = (tuple(values[name]) for name in ("intervals", "periodic", "lengths"))
        return cls(intervals, periodic, lengths, values["order"], values["lifting"])


def batches(count: int, most: int) -> list[slice]:
    most = max(1, most)
    return [slice(start, min(start + most, count)) for start in range(0, count, most)]
