"""The part of the grid that is wanted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from streampod.bases.protocol import Basis
from streampod.core.arrays import Box, box_shape, whole_box
from streampod.core.selection import parse_cuts
from streampod.core.series import Coordinate, Layout
from streampod.core.wording import option
from streampod.errors import InputError

BoxChoice = str | Sequence[slice]


@dataclass(frozen=True, slots=True)
class Region:
    """A box on the lattice of `basis`. Points are in the order of the input, also where the store has another."""

    basis: Basis
    box: Box

    @classmethod
    def of(cls, basis: Basis, level: int | None = None, box: BoxChoice | None = None) -> "Region":
        basis = basis if level is None else basis.at_level(level)
        return cls(basis, whole_box(basis.layout.shape) if box is None else _parse_box(box, basis.layout))

    @property
    def is_whole(self) -> bool:
        return self.box == whole_box(self.basis.layout.shape)

    @property
    def layout(self) -> Layout:
        whole = self.basis.layout
        if self.is_whole:
            return whole
        sides = dict(zip(whole.axes, self.box, strict=True))
        coordinates = {
            name: Coordinate(axes, values[tuple(sides[axis] for axis in axes)])
            for name, (axes, values) in whole.coordinates.items()
        }
        return replace(whole, shape=box_shape(self.box), coordinates=coordinates, cells={}, point_order=None)


def _parse_box(choice: BoxChoice, layout: Layout) -> Box:
    """Each side is A:B in the order of the axes, or AXIS=A:B, and is read as a selection of the inputs is."""
    given = option("box", choice)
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
            raise InputError(f"{given} names an axis that the grid lacks. {usage}")
        axis, coordinate = layout.axes.index(name), layout.coordinates.get(name)
        try:
            cut = parse_cuts([f"{name}={text.rpartition('=')[2]}"], "box")[0]
        except InputError:
            raise InputError(f"{given} is not understood. {usage}") from None
        kept = cut.indices(layout.shape[axis], coordinate.values if coordinate else None)
        if cut.step > 1:
            raise InputError(f"{given} has a step, and a box takes every point. {usage}")
        box[axis] = slice(kept.start, kept.stop)
    return tuple(box)
