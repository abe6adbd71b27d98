"""How a grid is cut into bricks, the pieces that are read and worked on one at a time."""

import math
from dataclasses import dataclass

import numpy as np

from streampod.core.arrays import Box, Ints
from streampod.core.wording import option
from streampod.errors import InputError

THIN = 4  # an axis up to this length is never cut
GRAIN = 16  # the shortest edge of a brick along an axis that is cut; workers may pad their bricks to multiples of it

_WHOLE_VALUES = {1: 1 << 20, 2: 1 << 22, 3: 1 << 22}  # by long axes: a snapshot up to this size is one brick
_BRICK_VALUES = {1: 1 << 20, 2: 1 << 21, 3: 1 << 21}
_ROW_PREFERENCE = 8  # bricks are this much longer along the last axis, where files are contiguous


def long_axes_of(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The one to three axes that are not thin."""
    axes = tuple(axis for axis, length in enumerate(shape) if length > THIN) or (int(np.argmax(shape)),)
    if len(axes) > 3:
        raise InputError(
            f"The grid {shape} has more than three axes. Name one with {option('component_axis')}, or use "
            f"{option('select')}."
        )
    return axes


def choose_edges(fields: int, shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of a full brick, from the grid's alone. Along an axis that is cut, the edge is a power of two."""
    axes, edges = long_axes_of(shape), list(shape)

    def padded() -> int:
        return fields * math.prod(GRAIN * -(-n // GRAIN) if a in axes else n for a, n in enumerate(edges))

    if padded() > _WHOLE_VALUES[len(axes)]:
        while padded() > _BRICK_VALUES[len(axes)] and max(edges) > GRAIN:
            splittable = [axis for axis in axes if edges[axis] > GRAIN]
            axis = max(splittable, key=lambda a: edges[a] / (_ROW_PREFERENCE if a == axes[-1] else 1))
            edges[axis] = 1 << ((edges[axis] - 1).bit_length() - 1)
    return tuple(edges)


@dataclass(frozen=True, slots=True)
class Bricks:
    """They are numbered in C order. A brick's number is its *part*."""

    fields: int
    shape: tuple[int, ...]
    edges: tuple[int, ...]  # of a full brick, along every grid axis

    @classmethod
    def choose(cls, fields: int, shape: tuple[int, ...]) -> "Bricks":
        return cls(fields, shape, choose_edges(fields, shape))

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(-(-length // edge) for length, edge in zip(self.shape, self.edges, strict=True))

    @property
    def parts(self) -> int:
        return math.prod(self.counts)

    @property
    def values(self) -> int:
        """In a full brick."""
        return self.fields * math.prod(self.edges)

    @property
    def work_values(self) -> int:
        """What a full brick comes to while it is worked on."""
        return self.values

    def box(self, part: int) -> Box:
        place = np.unravel_index(part, self.counts)
        sides = zip(map(int, place), self.edges, self.shape, strict=True)
        return tuple(slice(i * edge, min((i + 1) * edge, length)) for i, edge, length in sides)

    def parts_in(self, box: Box) -> Ints:
        """The bricks that touch `box`."""
        ranges = [np.arange(s.start // edge, -(-s.stop // edge)) for s, edge in zip(box, self.edges, strict=True)]
        return np.ravel_multi_index(np.ix_(*ranges), self.counts).reshape(-1)
