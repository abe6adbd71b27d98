"""A loop over fields that each take a pass over the store gets many of them from one pass."""

from dataclasses import dataclass

import numpy as np

from streampod.bases.fieldset import FieldSet
from streampod.core.arrays import Box
from streampod.store.system.memory import available_bytes

_MOST_BYTES = 2 << 30
_GROWTH = 8  # of the batch, each time that the loop runs past it


@dataclass(frozen=True, slots=True)
class _Batch:
    box: Box
    numbers: range
    values: np.ndarray | None = None  # once they are all used, only the place is kept


class ReadAhead:
    """For one set of fields. Several threads may share it."""

    def __init__(self) -> None:
        self._batch = _Batch((), range(0))

    def render(self, fields: FieldSet, number: int, box: Box) -> np.ndarray:
        """(fields, *box)."""
        batch = self._batch
        if batch.values is None or batch.box != box or number not in batch.numbers:
            follows = batch.box == box and number == batch.numbers.stop
            wanted = range(number, len(fields))[: _GROWTH * len(batch.numbers) if follows else 1]
            self._batch = batch = _Batch(box, range(number, number))  # which frees the last
            room = min(_MOST_BYTES, available_bytes() // 8) // len(fields.tiles(box) or [box])
            numbers = wanted[: len(next(fields.batches(wanted, room)))]
            batch = _Batch(box, numbers, fields.render(numbers, box))
        assert batch.values is not None
        self._batch = _Batch(box, batch.numbers) if number == batch.numbers[-1] else batch
        values: np.ndarray = batch.values[number - batch.numbers.start]
        return values.copy() if len(batch.numbers) > 1 else values
