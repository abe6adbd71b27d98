"""Readers: each format behind the `Series` protocol. A format's library is imported only when its files turn up."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from streampod.errors import InputError
from streampod.sources.protocol import Layout, ReadOptions, Series

if TYPE_CHECKING:
    from streampod.adaptive.series import AdaptiveSeries
    from streampod.sources.overlays import Overlay

__all__ = ["Layout", "ReadOptions", "Series", "names_files", "open_series", "read_array"]


def names_files(inputs: Any) -> bool:
    """Whether `inputs` is paths, folders or globs, rather than data."""
    if isinstance(inputs, list | tuple):
        return all(isinstance(item, str | os.PathLike) for item in inputs)
    return inputs is None or isinstance(inputs, str | os.PathLike)


def open_series(
    inputs: Any, options: ReadOptions, *, sample: bool = False, known: Layout | None = None
) -> "Series | AdaptiveSeries":
    """Survey paths, a folder, a glob, `options.lists`, an array, or any object with len() and [i].

    With `sample`, only a few files are opened and the steps of the others are estimated: such a series is not to be
    read. `known` is the layout of the store that is being resumed or added to.
    """
    from streampod.sources.series import GridSeries

    if names_files(inputs):
        return _open_files(inputs, options, sample, known)

    from streampod.sources.objects import ObjectOrigin, library_of
    from streampod.sources.sequences import LazySeries

    if hasattr(inputs, "iloc"):  # a pandas table's [i] is a column, and its snapshots are rows
        inputs = inputs.to_numpy()
    other_time_axis = hasattr(inputs, "shape") and options.time_axis not in (None, 0)
    if library_of(inputs) or isinstance(inputs, Mapping) or other_time_axis:
        return GridSeries(ObjectOrigin(inputs), options, sample, known)
    if hasattr(inputs, "__len__") and hasattr(inputs, "__getitem__"):
        return LazySeries(inputs, options, known)
    raise InputError(
        f"A {type(inputs).__name__} cannot be the input. Give a path or a list of paths, an array with time first, "
        "or an object with len() and [i]."
    )


def read_array(spec: str, layout: Layout, options: ReadOptions | None = None) -> "NDArray[np.float64] | Overlay":
    """The array FILE or FILE:NAME, with an axis for each of `layout.shape`, of that length or of length one.

    Points are in the order of the file, and cut as --select cut the series. `options` describes a raw binary file.
    A large array is read only when it is indexed by a box.
    """
    from streampod.sources import overlays

    return overlays.read_array(spec, layout, options)


def _open_files(inputs: Any, options: ReadOptions, sample: bool, known: Layout | None) -> "Series | AdaptiveSeries":
    from streampod.sources.contents import blaming
    from streampod.sources.files import find_files
    from streampod.sources.formats import FileOrigin, kind_of
    from streampod.sources.series import GridSeries

    files = find_files(inputs, options)
    first = files.groups[0][0]
    if not files.kind and kind_of(first, options) == "hdf5":
        from streampod.sources.hdf5 import is_wabbit

        with blaming(first):
            adaptive = is_wabbit(first)
        if adaptive:
            from streampod.adaptive.series import open_adaptive

            return open_adaptive(files, options)
    return GridSeries(FileOrigin(files, options), options, sample, known)
