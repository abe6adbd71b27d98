"""A loop over fields that each take a pass over the store gets many of them from one pass."""

from dataclasses import dataclass

import numpy as np

from streampod.bases.fieldset import FieldSet
from streampod.core.arrays import Box
from streampod.runtime.budget import UNLIMITED
from streampod.runtime.context import Context
from streampod.runtime.progress import Reporter
from streampod.runtime.ranks import even_share
from streampod.store.system.memory import available_bytes
from streampod.store.system.process import allowed_cores

_MOST_BYTES = 2 << 30
_FIELDS_FOR_A_THREAD = 12
_GROWTH = 12  # of the batch, each time that the loop runs past it


@dataclass(frozen=True, slots=True)
class _Batch:
    box: Box
    numbers: range
    values: list[np.ndarray] | None = None  # once they are all used, only the place is kept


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
            batch = _Batch(box, numbers, _render_on_all_cores(fields, numbers, box))
        assert batch.values is not None
        self._batch = _Batch(box, batch.numbers) if number == batch.numbers[-1] else batch
        values = batch.values[number - batch.numbers.start]
        return values.copy() if len(batch.numbers) > 1 else values


def _render_on_all_cores(fields: FieldSet, numbers: range, box: Box) -> list[np.ndarray]:
    """Each thread decodes the whole store, so it takes enough fields to repay that."""
    threads = max(1, min(allowed_cores(), len(numbers) // _FIELDS_FOR_A_THREAD))
    shares = [numbers[even_share(len(numbers), n, threads)] for n in range(threads)]
    rendered: dict[range, np.ndarray] = {}

    def render(share: range) -> None:
        rendered[share] = fields.render(share, box)

    if threads == 1:
        render(numbers)
    else:
        Context(UNLIMITED, threads, Reporter()).run(shares, lambda: render, threads)
    return [values for share in shares for values in rendered[share]]
