"""Reading WABBIT's files: one scalar field at one time, as the leaves of a tree."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import h5py
import numpy as np

from streampod.core.arrays import Ints
from streampod.core.trees import DEEPEST_LEVEL, BlockDomain, BlockSink, Leaves
from streampod.errors import InputError
from streampod.sources.allowance import Allowance
from streampod.sources.formats.hdf5 import is_unwritten
from streampod.sources.formats.hdf5_files import open_root
from streampod.sources.formats.hdf5_links import linked_files

DIGIT_BITS = (2, 0, 1)  # of z, y and x within a digit of WABBIT's treecodes
_READ_BYTES = 2 << 20
_LEAF_BYTES, _DIGIT_BYTES = 100, 32  # while the places of the blocks are worked out
_TREE_BYTES, _BLOCK_WORK_BYTES = 1000, 1000  # about what compressing takes for each block, and for each point of one


def _damaged(path: str, cause: str) -> InputError:
    return InputError(f"{path} is not a valid WABBIT file: {cause}. Replace it, or leave it out.")


def recognises(path: str) -> bool:
    """Whether this HDF5 file is one of WABBIT's."""
    root = open_root(path)
    return "blocks" in root and ("block_treecode" in root or "block_treecode_num" in root)


@contextmanager
def opened(path: str) -> Iterator[h5py.File]:
    """The open file, with its faults named. A failure of the device keeps its OSError, to be tried again."""
    try:
        with h5py.File(path, "r", locking=False, rdcc_nbytes=0) as file:
            yield file
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"{path} cannot be opened ({type(error).__name__}). Check the path and its rights.") from None
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        if getattr(error, "errno", None):
            raise
        raise _damaged(path, f"it is cut short or damaged ({error})") from error


def _has(file: h5py.File, *names: str) -> bool:
    return all(file.id.links.exists(name.encode()) for name in names)


def read_leaves(path: str, file: h5py.File, allowance: Allowance) -> Leaves:
    """The file's tree and time, checked.

    This uses h5py's low-level calls: the usual ones would take longer than reading a small file's values.
    """
    blocks = h5py.h5o.open(file.id, b"blocks") if _has(file, "blocks") else None
    if not isinstance(blocks, h5py.h5d.DatasetID) or blocks.rank not in (3, 4) or blocks.dtype.kind not in "fiu":
        raise _damaged(path, "it has no dataset `blocks` of 2D or 3D blocks of real numbers")
    count, *points = blocks.shape
    axes = len(points)
    if is_unwritten(blocks, blocks.shape):
        raise _damaged(path, f"`blocks` declares the shape {blocks.shape}, but no value was written")

    def numbers(name: str, length: int, default: int | None = None) -> list[float]:
        """The first `length` entries, in the order of the array's axes."""
        values = np.full(length, np.nan if default is None else default)
        if h5py.h5a.exists(blocks, name.encode()):
            attribute = h5py.h5a.open(blocks, name.encode())
            values = np.empty(attribute.get_space().get_simple_extent_npoints())
            attribute.read(values, h5py.h5t.NATIVE_DOUBLE)
        entries: list[float] = values[:length].tolist()
        if len(entries) < length or not all(map(math.isfinite, entries)):
            raise _damaged(path, f"the attribute `{name}` of `blocks` is missing or wrong")
        return entries[::-1]

    if count == 0 or numbers("total_number_blocks", 1, count) != [count]:
        raise _damaged(path, f"it holds {count} blocks, which is none or not its `total_number_blocks`")
    if any(side % 2 == 0 or side < 3 for side in points):
        raise _damaged(path, f"its blocks have {points[::-1]} points a side, and these must be odd and at least 3")
    lengths = tuple(numbers("domain-size", axes))
    if min(lengths) <= 0:
        raise _damaged(path, "its `domain-size` is not positive")
    domain = BlockDomain(tuple(side - 1 for side in points), tuple(map(bool, numbers("periodic_BC", axes, 1))), lengths)
    _require_room(path, file, blocks, allowance)
    by_treecode = _by_treecode(path, file, count, axes, int(numbers("max_level", 1, -1)[0]))
    places = [place for place in (by_treecode, _by_coordinates(path, file, count, domain)) if place is not None]
    if not places:
        raise _damaged(path, "it has neither treecodes nor `coords_origin` and `coords_spacing`")
    if not all(map(np.array_equal, places[0], places[-1])):
        raise _damaged(path, "its treecodes and its coordinates put the blocks in different places")
    levels, positions = places[0]
    symmetric = tuple(map(bool, numbers("symmetry_BC", axes, 0)))
    return Leaves(path, domain, symmetric, numbers("time", 1)[0], levels, positions)


def _require_room(path: str, file: h5py.File, blocks: h5py.h5d.DatasetID, allowance: Allowance) -> None:
    """Ask for what the places of the blocks take, and one chunk of their values."""
    count, *points = blocks.shape
    digits = DEEPEST_LEVEL
    if _has(file, "block_treecode"):
        digits = max(digits, math.prod((h5py.h5d.open(file.id, b"block_treecode").shape or ())[1:]))
    creation = blocks.get_create_plist()
    chunk = math.prod(creation.get_chunk()) if creation.get_layout() == h5py.h5d.CHUNKED else 0
    needed = count * (_LEAF_BYTES + _DIGIT_BYTES * digits) + 2 * blocks.dtype.itemsize * chunk
    allowance.require(path, needed, needed + count * _TREE_BYTES + _BLOCK_WORK_BYTES * math.prod(points))


def _column(path: str, file: h5py.File, name: str, shape: tuple[int, ...], dtype: type = np.int64) -> Any:
    """A dataset with a row for each block; -1 in `shape` takes any length."""
    dataset = h5py.h5d.open(file.id, name.encode())
    found = dataset.shape or ()
    if found[:1] != shape[:1] or (-1 not in shape and math.prod(found) != math.prod(shape)):
        raise _damaged(path, f"`{name}` has the shape {found}, for {shape[0]} blocks")
    values: Any = np.empty(found, dtype)
    dataset.read(h5py.h5s.ALL, h5py.h5s.ALL, values)
    return values.reshape(shape)


def _checked_levels(path: str, levels: Any) -> Ints:
    if not np.all((levels >= 0) & (levels <= DEEPEST_LEVEL)):
        raise _damaged(path, f"its blocks must lie on levels 0 to {DEEPEST_LEVEL}")
    return np.asarray(levels, np.int64)


def _by_treecode(path: str, file: h5py.File, count: int, axes: int, depth: int) -> tuple[Ints, Ints] | None:
    if _has(file, "block_treecode_num", "level") and depth >= 0:
        levels = _checked_levels(path, _column(path, file, "level", (count,)))
        numbers = _column(path, file, "block_treecode_num", (count,))
        if levels.max() > depth or axes * depth > 63 or (numbers >> axes * depth).any():
            raise _damaged(path, f"its treecodes do not fit its `max_level` of {depth}")
        digits = numbers[:, None] >> axes * np.arange(depth)[::-1] & (1 << axes) - 1
    elif _has(file, "block_treecode"):
        digits = _column(path, file, "block_treecode", (count, -1))
        levels = _checked_levels(path, (digits >= 0).sum(axis=1))
    else:
        return None
    shifts = levels[:, None] - 1 - np.arange(digits.shape[1])
    digits = np.where(shifts >= 0, digits, 0)
    if (digits >> axes).any():
        raise _damaged(path, "a treecode has a digit out of range")
    positions = [((digits >> bit & 1) << shifts.clip(0)).sum(axis=1) for bit in DIGIT_BITS[-axes:]]
    return levels, np.column_stack(positions)


def _by_coordinates(path: str, file: h5py.File, count: int, domain: BlockDomain) -> tuple[Ints, Ints] | None:
    if not _has(file, "coords_origin", "coords_spacing"):
        return None
    origins, spacings = (
        _column(path, file, name, (count, domain.axes), float) for name in ("coords_origin", "coords_spacing")
    )
    with np.errstate(all="ignore"):
        exact_levels = np.log2(np.divide(domain.spacing(0), spacings))
        levels = np.rint(exact_levels[:, :1])
        exact = origins / domain.lengths * 2**levels
        positions = np.rint(exact)
        fits = (abs(exact_levels - levels) < 1e-3) & (abs(exact - positions) < 0.2)
        if not np.all(fits & (positions >= 0) & (positions < 2**levels)):
            raise _damaged(path, "its `coords_origin` and `coords_spacing` are not those of a tree in its domain")
    return _checked_levels(path, levels[:, 0]), positions.astype(np.int64)


def files_linked_from(file: h5py.File) -> list[str]:
    """The other files that its values lie in."""
    return linked_files(file.id, ["blocks"])


def read_blocks(leaves: Leaves, file: h5py.File, sink: BlockSink) -> None:
    """Pass the values that each block owns to `sink`."""
    blocks, owned = file["blocks"], tuple(map(slice, leaves.domain.block_shape))
    most = max(1, _READ_BYTES // (8 * leaves.domain.block_size))
    if blocks.chunks and most > blocks.chunks[0]:
        most -= most % blocks.chunks[0]
    for first in range(0, len(leaves.levels), most):
        batch = slice(first, first + most)
        values = blocks[batch][:, *owned]
        if not np.isfinite(values).all():
            raise InputError(f"{leaves.path} holds NaN or Inf. Replace it, or leave it out.")
        sink(leaves.levels[batch], leaves.positions[batch], values)
