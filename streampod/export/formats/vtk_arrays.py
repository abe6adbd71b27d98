"""What all VTK formats share: the point arrays that the fields become, and filling them and the mesh's arrays."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from streampod.core.arrays import Box
from streampod.export.job import WriteJob
from streampod.export.labelled import Names
from streampod.export.mesh import Mesh, vectors_of

Assign = Callable[[int, int, Box, np.ndarray], None]
"""Takes an entry's place, a channel's number, a box of the mesh and the values (k, j, i, components)."""


class Channel(NamedTuple):
    """A field, or a vector of fields, which ParaView needs for glyphs and streamlines."""

    name: str
    fields: tuple[int | None, ...]  # one, or those along x, y and z
    part: Callable[[np.ndarray], np.ndarray]

    def pick(self, values: np.ndarray) -> np.ndarray:
        if len(self.fields) == 1:
            return self.part(values[..., self.fields[0], None])
        vectors = np.zeros((*values.shape[:-1], 3))
        for component, field in enumerate(self.fields):
            if field is not None:
                vectors[..., component] = self.part(values[..., field])
        return vectors


def channels_of(job: WriteJob, names: Names) -> list[Channel]:
    layout = job.layout
    groups = [*((name, (field,)) for field, name in enumerate(layout.fields)), *vectors_of(layout).items()]
    parts = {"_real": np.real, "_imag": np.imag} if job.spec.is_complex else {"": np.real}
    return [
        Channel(names.new(name + ending), fields, part) for name, fields in groups for ending, part in parts.items()
    ]


def array_name(job: WriteJob, place: int, channel: Channel) -> str:
    """In a file that holds all entries side by side."""
    return f"{job.spec.entry_name(place)}_{channel.name}"


def fill_channels(
    job: WriteJob, mesh: Mesh, channels: Sequence[Channel], assign: Assign, places: Sequence[int] | None = None
) -> None:
    def sink(place: int, box: Box, values: np.ndarray) -> None:
        within, arranged = mesh.arrange(box, values)
        for number, channel in enumerate(channels):
            assign(place, number, within, channel.pick(arranged))

    job.fill(sink, places)


def fill_points(mesh: Mesh, assign: Callable[[Box, np.ndarray], None]) -> None:
    for box in mesh.batches():
        assign(*mesh.arrange(box, mesh.positions_in(box)))


def fill_cells(mesh: Mesh, connectivity: Any, offsets: Any, types: Any, *, leading_zero: bool = True) -> None:
    for first, corners, bounds, kinds in mesh.cell_batches():
        connectivity[(slice(int(bounds[0]), int(bounds[-1])),)] = corners
        offsets[(slice(first, first + len(kinds) + leading_zero),)] = bounds if leading_zero else bounds[1:]
        types[(slice(first, first + len(kinds)),)] = kinds
