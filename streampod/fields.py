"""Sequences of fields that are made on demand from the store."""

import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from streampod.arrays import Box, Ints, whole_box
from streampod.basis import Basis
from streampod.store.forest import Forest


class Combination(NamedTuple):
    """`offset * reference + sum(weights[n] * trees[rows[n]])`. The weights and the offset may be complex."""

    trees: Forest
    rows: Ints
    weights: np.ndarray
    offset: complex

    def render(self, basis: Basis, box: Box) -> np.ndarray:
        """(fields, *box), with a point list still in the store's order."""
        real = basis.render(self.trees, self.rows, np.ascontiguousarray(self.weights.real), box, self.offset.real)
        if not np.iscomplexobj(self.weights):
            return real
        values = real.astype(complex)
        values.imag = basis.render(
            self.trees, self.rows, np.ascontiguousarray(self.weights.imag), box, self.offset.imag
        )
        return values


class Fields:
    """Indexed like an array of shape (count, *grid), or (count, fields, *grid) for several fields.

    Only the bricks that an index touches are made: `modes[k, 100:200, :, 5]`. Masked points are NaN.
    """

    def __init__(
        self, basis: Basis, count: int, combination: Callable[[int], Combination], dtype: type = np.float64
    ) -> None:
        self._basis, self._combination = basis, combination
        layout = basis.layout
        self.shape = (count, *([len(layout.fields)] if len(layout.fields) > 1 else []), *layout.shape)
        self.dtype, self.ndim = np.dtype(dtype), len(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self[number] for number in range(len(self)))

    def __repr__(self) -> str:
        return f"<streampod fields of shape {self.shape}, made on demand>"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __getitem__(self, index: Any) -> Any:
        layout = self._basis.layout
        first, *rest = self._spelled_out(index)
        field, grid = rest[: -len(layout.shape)] or [0], rest[-len(layout.shape) :]
        if layout.point_order is None:
            box, within = zip(*map(_bounds, grid, layout.shape), strict=True)
        else:
            box, within = whole_box(layout.shape), tuple(grid)

        def make(number: int) -> np.ndarray:
            values = self._combination(number).render(self._basis, box)
            if layout.point_order is not None:
                values.reshape(len(values), -1)[:, layout.point_order] = values.reshape(len(values), -1).copy()
            return values[field[0]][(..., *within)]

        if isinstance(first, int):
            return make(range(len(self))[first])[()]
        numbers = np.arange(len(self))[first].tolist()
        shape = np.broadcast_to(0, self.shape[1:])[tuple(rest)].shape
        out = np.empty((len(numbers), *shape), self.dtype)
        for place, number in enumerate(numbers):
            out[place] = make(number)
        return out

    def _spelled_out(self, index: Any) -> list[Any]:
        entries = list(index) if isinstance(index, tuple) else [index]
        gap = next((place for place, entry in enumerate(entries) if entry is Ellipsis), len(entries))
        del entries[gap : gap + 1]
        if len(entries) > self.ndim:
            raise IndexError(f"{len(entries)} indices for fields of shape {self.shape}")
        entries[gap:gap] = [slice(None)] * (self.ndim - len(entries))
        for axis, entry in enumerate(entries):
            if isinstance(entry, slice) or (axis == 0 and np.ndim(entry) == 1):
                continue
            try:
                entries[axis] = operator.index(entry)
            except TypeError:
                raise IndexError(
                    "Only the first axis takes a list. Index the others with numbers and slices."
                ) from None
            if not -self.shape[axis] <= entries[axis] < self.shape[axis]:
                raise IndexError(f"Index {entry} is out of range for axis {axis} of fields of shape {self.shape}.")
        return entries


def _bounds(entry: int | slice, length: int) -> tuple[slice, int | slice]:
    """The run of points that covers an index, and the index within that run."""
    chosen = range(length)[entry]
    if isinstance(chosen, int):
        return slice(chosen, chosen + 1), 0
    if not chosen:
        return slice(0, 0), slice(None)
    return slice(min(chosen[0], chosen[-1]), max(chosen[0], chosen[-1]) + 1), slice(None, None, chosen.step)
