"""Finds the grid in columns of coordinates."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from streampod.core.arrays import Ints
from streampod.core.series import Coordinate

Column = NDArray[np.float64]


@dataclass(frozen=True, slots=True, kw_only=True)
class Arrangement:
    """Where the rows of a table lie."""

    columns: Mapping[str, Column]  # that it was found from
    axes: tuple[str, ...]
    shape: tuple[int, ...]
    coordinates: Mapping[str, Coordinate]
    rows: Ints | None = None  # the row of each point in C order, unless that is their own order

    def fits(self, columns: Mapping[str, Column], count: int) -> bool:
        """Whether another table of `count` rows has just these coordinates, in this order."""
        same = columns.keys() == self.columns.keys() and count == math.prod(self.shape)
        return same and all(np.array_equal(values, self.columns[name]) for name, values in columns.items())

    def place(self, values: Column) -> Column:
        """The values on the grid. They have the rows along their last axis."""
        return (values if self.rows is None else values[..., self.rows]).reshape(*values.shape[:-1], *self.shape)


def arrange(
    columns: Mapping[str, Column], count: int, declared: tuple[int, ...] | None, earlier: Arrangement | None
) -> Arrangement:
    """A rectilinear grid if the rows fill one, else the `declared` curvilinear one, else a list of points."""
    if earlier and earlier.fits(columns, count):
        return earlier
    columns = {name: values.copy() for name, values in columns.items()}
    if lattice := find_lattice(columns, earlier):
        return lattice
    shape = declared or (count,)
    axes = ("k", "j", "i")[-len(shape) :] if len(shape) > 1 else ("point",)
    coordinates = {name: Coordinate(axes, values.reshape(shape)) for name, values in columns.items()}
    return Arrangement(columns=columns, axes=axes, shape=shape, coordinates=coordinates)


def find_lattice(columns: Mapping[str, Column], earlier: Arrangement | None = None) -> Arrangement | None:
    """The rectilinear grid that the rows fill, if they do.

    Axes come as z, y, x. Each runs the way that it does in the `earlier` file, or else in this one.
    """
    if not columns or not all(np.isfinite(values).all() for values in columns.values()):
        return None
    count = len(next(iter(columns.values())))
    coordinates, places = {}, np.zeros(count, np.int64)
    for name in sorted(columns, reverse=True):
        levels, ranks = _levels(columns[name])
        if len(levels) > 1:
            model = earlier.coordinates[name].values if earlier and name in earlier.axes else columns[name]
            if model[0] > model[-1]:
                levels, ranks = levels[::-1], len(levels) - 1 - ranks
            coordinates[name] = Coordinate((name,), levels)
            places = places * len(levels) + ranks
    shape = tuple(len(coordinate.values) for coordinate in coordinates.values())
    if not shape or math.prod(shape) != count or np.bincount(places).max() > 1:
        return None
    rows = None if np.all(np.diff(places) > 0) else np.argsort(places).astype(np.int64)
    return Arrangement(columns=columns, axes=tuple(coordinates), shape=shape, coordinates=coordinates, rows=rows)


def _levels(values: Column) -> tuple[Column, Ints]:
    """The distinct values, but for rounding, and which of them each row has."""
    ordered = np.sort(values)
    levels = ordered[np.append(True, np.diff(ordered) > 2e-7 * (ordered[-1] - ordered[0]))]
    return levels, (np.searchsorted(levels, values, side="right") - 1).astype(np.int64)
