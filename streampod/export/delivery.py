"""One export under way: what a writer is given."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from streampod.arrays import Box, box_shape, relative_box
from streampod.context import Context
from streampod.export.product import SIGNATURE, Product
from streampod.export.region import Region
from streampod.export.targets import Targets
from streampod.fields import Combination
from streampod.progress import Stage
from streampod.sources.protocol import Layout

_MOST_DENSE_BYTES = 32 << 20

Sink = Callable[[int, Box, np.ndarray], None]
"""Takes an entry's place among the chosen, a box, and the values (fields, *box)."""


@dataclass(frozen=True)
class Delivery:
    product: Product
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
        return len(self.product.chosen)

    @property
    def entry_bytes(self) -> int:
        return self.product.fields.dtype.itemsize * len(self.layout.fields) * math.prod(self.layout.shape)

    @property
    def attributes(self) -> Mapping[str, str | float]:
        return {"title": self.product.title, "source": SIGNATURE, **self.product.attributes}

    @property
    def leading(self) -> dict[str, int]:
        """The axes in front of the grid's in the stacked array, with their lengths."""
        fields = len(self.layout.fields)
        return ({self.product.axis: self.count} if self.product.axis else {}) | (
            {"field": fields} if fields > 1 else {}
        )

    @property
    def stacked_shape(self) -> tuple[int, ...]:
        return (*self.leading.values(), *self.layout.shape)

    def stacked_index(self, place: int, box: Box, field: int = 0) -> tuple[int | slice, ...]:
        """Where one field of a piece lies in the stacked array."""
        return (*(field if axis == "field" else place for axis in self.leading), *box)

    def combination(self, place: int) -> Combination:
        return self.product.fields._combination(int(self.product.chosen[place]))

    def _spare_bytes(self, copies: int) -> int:
        """After the room for rendering, and for the `copies` of a piece that the writer makes."""
        piece = self.product.fields.dtype.itemsize * self.region.piece_values
        needed = max(self.region.render_bytes + 2 * piece * self.product.is_complex, (1 + copies) * piece) + (4 << 20)
        return self.context.budget.require(needed, "the export") - needed

    def fill(self, sink: Sink, copies: int = 1, places: Sequence[int] | None = None) -> None:
        """Render the entries at `places`, by default all, one piece at a time."""
        spare = 0 if self.stage.done else self._spare_bytes(copies)
        places = range(self.count) if places is None else places
        for box in self.region.boxes():  # outermost, since the entries share a brick's mask and reference
            render = self._renderer(box, places, spare)
            for place in places:
                values = render(self.combination(place)).astype(self.product.fields.dtype, copy=False)
                sink(place, relative_box(box, self.region.box), values)
                self.advance(values.nbytes)
                del values
            del render

    def _renderer(self, box: Box, places: Sequence[int], spare: int) -> Callable[[Combination], np.ndarray]:
        """Many reconstructions on a small grid come fastest from the modes' dense values."""
        first, shape = self.combination(places[0]), (len(self.layout.fields), *box_shape(box))
        size = 8 * (len(first.rows) + 1) * math.prod(shape)
        worthwhile = 1 < len(first.rows) < len(places) / 2 and not self.product.is_complex
        if not worthwhile or size > min(spare, _MOST_DENSE_BYTES):
            return lambda combination: self.region.render(combination, box)
        dense = np.empty((len(first.rows) + 1, *shape))
        for number in range(len(dense)):  # the last has no row, and is the reference alone
            rows = first.rows[number : number + 1]
            dense[number] = self.region.render(Combination(first.trees, rows, np.ones(len(rows)), 1.0 - len(rows)), box)

        def render(combination: Combination) -> np.ndarray:
            if combination.trees is not first.trees or not np.array_equal(combination.rows, first.rows):
                return self.region.render(combination, box)
            return np.tensordot(np.append(combination.weights, combination.offset), dense, 1)

        return render

    def fill_stacked(self, write: Callable[[tuple[int | slice, ...], np.ndarray], None]) -> None:
        def sink(place: int, box: Box, values: np.ndarray) -> None:
            for field, own in enumerate(values):
                write(self.stacked_index(place, box, field), own)

        self.fill(sink)

    def advance(self, amount: float) -> None:
        self.stage.advance(amount)
        self.context.reporter.tick()
