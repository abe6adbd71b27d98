"""A series of WABBIT files: one snapshot is one file for each field."""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np

from streampod.adaptive import wabbit
from streampod.adaptive.curl import curl
from streampod.adaptive.geometry import Geometry
from streampod.adaptive.grid import Grid
from streampod.adaptive.piles import Workspace
from streampod.adaptive.tree import Tree
from streampod.errors import InputError
from streampod.reading.scan import read_patiently
from streampod.settings import flag
from streampod.sources.files import FileSet, Group, describe_input
from streampod.sources.protocol import Coordinate, Input, Layout, ReadOptions
from streampod.sources.vorticity import vorticity_fields

_LONGEST_COORDINATE = 1 << 17  # the finest lattice of a deep tree has too many points to list


class Snapshot(NamedTuple):
    time: float
    fields: Iterator[Tree]  # on one grid, with the point values of the leaves; read as they are asked for


@dataclass(slots=True, kw_only=True)
class AdaptiveSeries:
    """A `Survey` whose layout is that of the finest level."""

    groups: Sequence[Group]
    geometry: Geometry
    symmetric: tuple[bool, ...]
    finest: int
    most_leaves: int
    layout: Layout
    inputs: Sequence[Input]
    keep_order: bool
    notices: list[str]
    failure: InputError | None
    time_source: str = "WABBIT files, one for each field and time"
    derives: bool = False  # the fields are the vorticity of the files' velocity
    adaptive: bool = True

    def continues(self, index: int, stored: Input) -> bool:
        return self.inputs[index].stamp == stored.stamp

    def close(self) -> None:
        """No file stays open."""

    def with_vorticity(self) -> "AdaptiveSeries":
        if self.derives:
            return self
        fields = vorticity_fields(self.layout.fields, self.geometry.axes, self.inputs[0].name)
        return replace(self, layout=replace(self.layout, fields=fields), derives=True)

    def snapshot(self, index: int, geometry: Geometry, space: Workspace) -> Snapshot:
        first = _header(self.groups[index][0])
        first.require_like(geometry, "the series")
        grid = wabbit.grid_of(first, geometry)
        fields = (_field(path, first, grid, space) for path in self.groups[index])
        return Snapshot(first.time, handed_over(curl(fields)) if self.derives else fields)


def handed_over(trees: list[Tree]) -> Iterator[Tree]:
    """Empties the list as it goes, so that each tree is freed when its user is done with it."""
    while trees:
        yield trees.pop(0)


def _header(path: str) -> wabbit.Header:
    def read() -> Any:
        with wabbit.opened(path) as file:
            return wabbit.read_header(path, file)

    return cast(wabbit.Header, read_patiently(read, path))


def _field(path: str, first: wabbit.Header, grid: Grid, space: Workspace) -> Tree:
    points = Tree.zeros(grid, space)

    def read() -> Any:
        with wabbit.opened(path) as file:
            header = first if path == first.path else wabbit.read_header(path, file)
            if header is not first:
                _require_partner(header, first)
            wabbit.read_leaves(header, file, points)

    read_patiently(read, path)
    return points


def _require_partner(header: wabbit.Header, first: wabbit.Header) -> None:
    header.require_like(first.geometry, first.path)
    own, other = header.leaves(), first.leaves()
    if len(own) != len(other) or not all(map(np.array_equal, own, other)):
        cause = f"other blocks than {first.path}"
    elif not np.isclose(header.time, first.time, rtol=1e-6, atol=0):
        cause = f"the time {header.time:.9g}, and {first.path} has {first.time:.9g}"
    else:
        return
    raise InputError(f"{header.path} has {cause}. The fields of a snapshot share their time and grid: check the pairs.")


def open_adaptive(files: FileSet, options: ReadOptions) -> AdaptiveSeries:
    """Each snapshot's first file is opened, for its levels."""
    groups = _selected(files.groups, options)
    first = _header(groups[0][0])
    inputs, finest, most_leaves, failure = [], 0, 0, None
    for group in groups:
        try:
            header = _header(group[0])
            header.require_like(first.geometry, first.path)
            inputs.append(describe_input(group))
        except InputError as error:
            failure = error
            break
        finest, most_leaves = max(finest, int(header.levels.max())), max(most_leaves, len(header.codes))
    if failure and not inputs:
        raise failure
    return AdaptiveSeries(
        groups=groups[: len(inputs)],
        geometry=first.geometry,
        symmetric=first.symmetric,
        finest=finest,
        most_leaves=most_leaves,
        layout=lattice_layout(first.geometry, finest, files.fields or _field_names(groups[0], options)),
        inputs=inputs,
        keep_order=files.keep_order,
        notices=list(files.notices),
        failure=failure,
    )


def lattice_layout(geometry: Geometry, level: int, fields: tuple[str, ...]) -> Layout:
    axes, shape = ("z", "y", "x")[-geometry.axes :], geometry.shape(level)
    coordinates = {
        axis: Coordinate((axis,), np.arange(count) * spacing)
        for axis, count, spacing in zip(axes, shape, geometry.spacing(level), strict=True)
        if count <= _LONGEST_COORDINATE
    }
    return Layout(fields=fields, shape=shape, dtype="float64", axes=axes, coordinates=coordinates)


def _field_names(group: Group, options: ReadOptions) -> tuple[str, ...]:
    names = tuple(re.sub(r"[_-]?\d{3,}$", "", os.path.basename(path).rsplit(".", 1)[0]) or "u" for path in group)
    if options.fields not in ((), ("blocks",), names):
        raise InputError(
            f"{group[0]} is a WABBIT file of the field {names[0]}, and no files are named after --field "
            f"{', '.join(options.fields)}. Check the names, or give one --list for each field."
        )
    return names


def _selected(groups: Sequence[Group], options: ReadOptions) -> Sequence[Group]:
    for name in ("time_axis", "component_axis", "shape"):
        if getattr(options, name) is not None:
            raise InputError(f"{groups[0][0]} is a WABBIT file, which says what it holds. Leave out {flag(name)}.")
    for text in options.select:
        match = re.fullmatch(r"(?:time|t)=(-?\d+)?:(-?\d+)?(?::([1-9]\d*)?)?", text)
        chosen = groups[slice(*(int(bound) if bound else None for bound in match.groups()))] if match else ()
        if not chosen:
            raise InputError(
                f"{groups[0][0]} is a WABBIT file, and --select {text} takes none of its series' {len(groups)} "
                "snapshots. Write it like time=0:100:2. A part of an adaptive grid can be cut out when exporting."
            )
        groups = chosen
    return groups
