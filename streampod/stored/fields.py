"""A set of fields as users see it: indexed like an array, and made on demand from the store."""

import operator
from collections.abc import Iterator
from typing import Any

import numpy as np

from streampod.bases.fieldset import FieldSet
from streampod.stored.read_ahead import ReadAhead
from streampod.stored.result import StoredResult

_BATCH_BYTES = 64 << 20  # for making several fields in one pass, beside what one takes


class Fields:
    """Indexed like an array of shape (count, *grid), or (count, fields, *grid) for several fields.

    Only the bricks that an index touches are made: `modes[k, 100:200, :, 5]`. Masked points are NaN.
    """

    def __init__(self, fields: FieldSet, stored: StoredResult, ahead: ReadAhead | None = None) -> None:
        """`ahead` makes fields before they are asked for, where each would take a pass over the store."""
        self._fields, self._stored, self._ahead = fields, stored, ahead
        layout = fields.basis.layout
        self.shape = (len(fields), *([len(layout.fields)] if len(layout.fields) > 1 else []), *layout.shape)
        self.dtype, self.ndim = fields.dtype, len(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self[number] for number in range(len(self)))

    def __repr__(self) -> str:
        return f"<streampod fields of shape {self.shape}, made on demand>"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __getitem__(self, index: Any) -> Any:
        fields, grid_shape = self._fields, self._fields.basis.layout.shape
        first, *rest = self._spelled_out(index)
        (field,), grid = rest[: -len(grid_shape)] or [0], rest[-len(grid_shape) :]
        box, within = zip(*map(_bounds, grid, grid_shape), strict=True)
        with self._stored.reading():
            if isinstance(first, int):
                number = range(len(self))[first]
                if self._ahead and fields.take([number]).deferred:
                    return self._ahead.render(fields, number, box)[(field, *within)]
                return fields.render([number], box)[(0, field, *within)]
            numbers, done = np.arange(len(self))[first], 0
            out = np.empty((len(numbers), *np.broadcast_to(0, self.shape[1:])[tuple(rest)].shape), self.dtype)
            for batch in fields.batches(numbers, fields.render_bytes() + _BATCH_BYTES // len(fields.tiles(box) or [0])):
                out[done : done + len(batch)] = fields.render(batch, box)[(slice(None), field, *within)]
                done += len(batch)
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


def field_set_of(fields: Fields) -> FieldSet:
    """The set behind the view, for the package's own use."""
    return fields._fields
