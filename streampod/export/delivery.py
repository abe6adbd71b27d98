"""One export under way: what a writer is given."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from streampod.arrays import Box, relative_box
from streampod.context import Context
from streampod.export.product import SIGNATURE, Product
from streampod.export.region import Region
from streampod.export.targets import Targets
from streampod.fields import Combination
from streampod.progress import Stage
from streampod.sources.protocol import Layout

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

    def require_memory(self, copies: int) -> None:
        """For rendering, and for the `copies` of a piece that the writer makes."""
        piece = self.product.fields.dtype.itemsize * self.region.piece_values
        rendering = self.region.render_bytes + 2 * piece * self.product.is_complex
        self.context.budget.require(max(rendering, (1 + copies) * piece) + (4 << 20), "the export")

    def fill(self, sink: Sink, copies: int = 1, places: Iterable[int] | None = None) -> None:
        """Render the entries at `places`, by default all, one piece at a time."""
        if not self.stage.done:
            self.require_memory(copies)
        places = range(self.count) if places is None else list(places)
        for box in self.region.boxes():  # outermost, since the entries share a brick's mask and reference
            for place in places:
                values = self.region.render(self.combination(place), box).astype(self.product.fields.dtype, copy=False)
                sink(place, relative_box(box, self.region.box), values)
                self.advance(values.nbytes)
                del values

    def fill_stacked(self, write: Callable[[tuple[int | slice, ...], np.ndarray], None]) -> None:
        def sink(place: int, box: Box, values: np.ndarray) -> None:
            for field, own in enumerate(values):
                write(self.stacked_index(place, box, field), own)

        self.fill(sink)

    def advance(self, amount: float) -> None:
        self.stage.advance(amount)
        self.context.reporter.tick()
