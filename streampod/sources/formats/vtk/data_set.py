"""A VTK data set as arrays, whichever kind of file held it."""

from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

Arrays = dict[str, NDArray[Any]]


@dataclass(slots=True, kw_only=True)
class VtkDataSet:
    """The points, the cells and the arrays of one file."""

    dimensions: tuple[int, ...] = ()  # points along x, y and z, if it is structured
    lines: Arrays = field(default_factory=dict)  # the coordinates x, y and z, if it is rectilinear
    points: NDArray[Any] | None = None  # else (points, 3)
    cells: Arrays = field(default_factory=dict)  # as in `Layout`, but the types may be absent
    # Each is (entries,) or (entries, components).
    at_points: Arrays = field(default_factory=dict)
    at_cells: Arrays = field(default_factory=dict)
    overall: Arrays = field(default_factory=dict)
