"""The part of the grid that is wanted, and its rendering piece by piece."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from streampod.adaptive import render
from streampod.adaptive.basis import AdaptiveBasis
from streampod.arrays import Box, box_shape, overlap, whole_box
from streampod.basis import Basis
from streampod.errors import InputError
from streampod.fields import Combination
from streampod.legendre.basis import LegendreBasis
from streampod.products.combination import load_kernels
from streampod.settings import parse_count
from streampod.sources.protocol import Coordinate, Layout
from streampod.sources.selection import parse_cuts
from streampod.stored import StoredResult

BoxChoice = str | Sequence[slice]
_ADAPTIVE_RENDER_BYTES = 8 * 8 * render.TILE_VALUES


@dataclass(frozen=True, slots=True)
class Region:
    """Points are in the order of the input, also where the store has another."""

    basis: Basis
    box: Box

    @classmethod
    def of(cls, stored: StoredResult, level: int | str | None = None, box: BoxChoice | None = None) -> "Region":
        basis = stored.basis
        if level is not None:
            if not isinstance(basis, AdaptiveBasis):
                raise InputError(f"{stored.folder.root} is not adaptive, so it has no --level. Use --box for a part.")
            basis = cast(Basis, basis.at_level(parse_count("level", level, 0)))
        return cls(basis, whole_box(basis.layout.shape) if box is None else _parse_box(box, basis.layout))

    @property
    def layout(self) -> Layout:
        whole = self.basis.layout
        if self.box == whole_box(whole.shape):
            return whole
        sides = dict(zip(whole.axes, self.box, strict=True))
        coordinates = {
            name: Coordinate(axes, values[tuple(sides[axis] for axis in axes)])
            for name, (axes, values) in whole.coordinates.items()
        }
        return replace(whole, shape=box_shape(self.box), coordinates=coordinates, cells={}, point_order=None)

    @property
    def piece_values(self) -> int:
        """The most in one piece."""
        layout = self.basis.layout
        if layout.point_order is not None:
            return len(layout.fields) * len(layout.point_order)
        return self.basis.bricks.values if isinstance(self.basis, LegendreBasis) else render.TILE_VALUES

    @property
    def render_bytes(self) -> int:
        """What making one real piece allocates."""
        if isinstance(self.basis, AdaptiveBasis):
            return _ADAPTIVE_RENDER_BYTES
        reordered = 0 if self.basis.layout.point_order is None else 8 * self.piece_values
        return cast(LegendreBasis, self.basis).render_bytes + reordered

    def boxes(self) -> list[Box]:
        """The pieces, as boxes of the whole grid."""
        if self.basis.layout.point_order is not None:  # the layout already holds several arrays of this size
            return [self.box]
        if isinstance(self.basis, AdaptiveBasis):
            sides = render.tile_shape(box_shape(self.box), render.TILE_VALUES // self.basis.fields)
            return render.tiles(self.box, sides)
        return [common for box in self.basis.boxes() if (common := overlap(box, self.box))]

    def render(self, combination: Combination, box: Box) -> np.ndarray:
        """(fields, *box) for one of `boxes`."""
        layout = self.basis.layout
        if layout.point_order is None:
            return combination.render(self.basis, box)
        values = np.empty((len(layout.fields), math.prod(layout.shape)), np.result_type(combination.weights, float))
        for brick in self.basis.boxes():
            values[:, layout.point_order[brick]] = combination.render(self.basis, brick)
        return values[(slice(None), *box)]


def load_render_kernels(stored: StoredResult) -> None:
    """Before the memory floor is measured."""
    load_kernels()
    stored.series.kind.load_kernels(stored.series.settings, stored.layout)


def _parse_box(choice: BoxChoice, layout: Layout) -> Box:
    """Each side is A:B in the order of the axes, or AXIS=A:B, and is read as --select reads it."""
    usage = (
        f"The axes are {', '.join(layout.axes)}. Write it like {layout.axes[-1]}=0:10, or A:B for each axis in turn."
    )
    if isinstance(choice, str):
        texts = choice.split(",")
    else:
        texts = [":".join("" if n is None else str(n) for n in (side.start, side.stop, side.step)) for side in choice]
    box = list(whole_box(layout.shape))
    for place, text in enumerate(texts):
        name = text.rpartition("=")[0].strip() or (layout.axes[place] if place < len(box) else "")
        if name not in layout.axes:
            raise InputError(f"--box {choice} names an axis that the grid lacks. {usage}")
        axis, coordinate = layout.axes.index(name), layout.coordinates.get(name)
        try:
            cut = parse_cuts([f"{name}={text.rpartition('=')[2]}"])[0]
        except InputError:
            raise InputError(f"--box {choice} is not understood. {usage}") from None
        try:
            kept = cut.indices(layout.shape[axis], coordinate.values if coordinate else None)
        except InputError as error:
            raise InputError(str(error).replace("--select", "--box", 1)) from None
        if cut.step > 1:
            raise InputError(f"--box {choice} has a step, and a box takes every point. {usage}")
        box[axis] = slice(kept.start, kept.stop)
    return tuple(box)
