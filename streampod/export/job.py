"""One export under way: what a writer is given."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from streampod.bases.fieldset import FieldSet
from streampod.core.arrays import Box, relative_box
from streampod.core.series import Layout
from streampod.export.region import Region
from streampod.export.spec import SIGNATURE, ExportSpec
from streampod.export.targets import Targets
from streampod.runtime.budget import MIB
from streampod.runtime.context import Context
from streampod.runtime.progress import Stage

_MOST_COPIES = 3  # of a piece, that any writer makes
_WRITER_BYTES = 8 * MIB  # its library's buffers
_BATCH_BYTES = 128 * MIB  # more makes rendering no faster

Sink = Callable[[int, Box, np.ndarray], None]
"""Takes an entry's place among the chosen, a box, and the values (fields, *box)."""


def _piece_bytes(fields: FieldSet) -> int:
    """Of one entry on one tile."""
    layout = fields.basis.layout
    points = math.prod(fields.basis.tile_edges if layout.point_order is None else layout.shape)
    return fields.dtype.itemsize * len(layout.fields) * points


def least_writing_bytes(fields: FieldSet) -> int:
    """For rendering a piece, or for holding it with the copies that a writer makes."""
    return max(fields.render_bytes(), (1 + _MOST_COPIES) * _piece_bytes(fields)) + _WRITER_BYTES


@dataclass(frozen=True)
class WriteJob:
    spec: ExportSpec
    fields: FieldSet  # the chosen entries, on the region's lattice
    region: Region
    target: Path
    targets: Targets
    context: Context
    stage: Stage  # counts the bytes of dense values

    @cached_property
    def layout(self) -> Layout:
        return self.region.layout

    @property
    def count(self) -> int:
        return len(self.spec.chosen)

    @property
    def entry_bytes(self) -> int:
        return self.spec.fields.dtype.itemsize * len(self.layout.fields) * math.prod(self.layout.shape)

    @property
    def attributes(self) -> Mapping[str, str | float]:
        return {"title": self.spec.title, "source": SIGNATURE, **self.spec.attributes}

    @property
    def leading(self) -> dict[str, int]:
        """The axes in front of the grid's in the stacked array, with their lengths."""
        fields = len(self.layout.fields)
        return ({self.spec.axis: self.count} if self.spec.axis else {}) | ({"field": fields} if fields > 1 else {})

    @property
    def stacked_shape(self) -> tuple[int, ...]:
        return (*self.leading.values(), *self.layout.shape)

    def stacked_index(self, place: int, box: Box, field: int = 0) -> tuple[int | slice, ...]:
        """Where one field of a piece lies in the stacked array."""
        return (*(field if axis == "field" else place for axis in self.leading), *box)

    @cached_property
    def _batch_room(self) -> int:
        """For rendering several entries in one pass, beside the writer's copies of one."""
        spare = self.context.budget.spare() - _MOST_COPIES * _piece_bytes(self.fields) - 2 * _WRITER_BYTES
        return min(spare, self.fields.render_bytes() + _BATCH_BYTES)

    def fill(self, sink: Sink, places: Sequence[int] | None = None) -> None:
        """Render the entries at `places`, by default all, and hand them over one piece at a time."""
        for box in self.fields.tiles(
            self.region.box
        ):  # outermost, since the entries share a brick's mask and reference
            for batch in self.fields.batches(range(self.count) if places is None else places, self._batch_room):
                values = self.fields.render(batch, box)
                for number, place in enumerate(batch.tolist()):
                    sink(place, relative_box(box, self.region.box), values[number])
                    self.advance(values[number].nbytes)
                del values

    def fill_stacked(self, write: Callable[[tuple[int | slice, ...], np.ndarray], None]) -> None:
        def sink(place: int, box: Box, values: np.ndarray) -> None:
            for field, own in enumerate(values):
                write(self.stacked_index(place, box, field), own)

        self.fill(sink)

    def advance(self, amount: float) -> None:
        self.stage.advance(amount)
        self.context.reporter.tick()
