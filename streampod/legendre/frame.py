"""What all snapshots share, brick by brick: the filters, the reference, the weights and the mask."""

import math
import threading
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from streampod.arrays import Bools, Box, Bytes, Floats, box_shape
from streampod.legendre.filters import axis_filters, level_count
from streampod.legendre.thinning import EXCLUDED, MISSING
from streampod.legendre.tree import Tree, build_tree
from streampod.reading.bricks import Bricks
from streampod.sources.protocol import Layout
from streampod.store.array_files import read_array, write_array
from streampod.store.files import read_record, write_record


class BrickFrame(NamedTuple):
    """Arrays are flat, in the order of `Bricks.to_trees`, and empty where they don't apply."""

    part: int
    box: Box
    tree_shape: tuple[int, ...]
    reference: Floats  # (fields, points)
    roots: Floats  # (points,): of the weights
    states: Bytes  # (fields, points)
    plain: bool  # values are transformed as they come


def frame_bytes(bricks: Bricks, dtype: np.dtype, centred: bool, weighted: bool) -> int:
    """One brick's arrays, with the temporaries that build its mask."""
    return bricks.values * (centred * dtype.itemsize + 3) + weighted * 8 * bricks.values // bricks.fields


def make_filters(bricks: Bricks) -> Floats:
    """`[tree axis, is the last brick]`. They are stored, since another LAPACK may complete them differently."""
    levels = max(level_count(bricks.edges[axis]) for axis in bricks.tree_axes)
    lengths = [(bricks.edges[axis], (bricks.shape[axis] - 1) % bricks.edges[axis] + 1) for axis in bricks.tree_axes]
    filters = {length: axis_filters(length, levels) for pair in lengths for length in pair}
    return np.array([[filters[length] for length in pair] for pair in lengths])


class Frame:
    def __init__(self, record: dict[str, Any], layout: Layout, folder: Path, filters: Floats | None = None) -> None:
        self.record, self.folder = record, folder
        self.bricks = Bricks(len(layout.fields), layout.shape, tuple(record["tree_axes"]), tuple(record["edges"]))
        self.dtype = np.dtype(layout.dtype)
        self.scales = np.array(record["scales"], np.float64)
        self._filters = read_array(folder / "filters.npy") if filters is None else filters
        self._trees: dict[tuple[tuple[int, ...], np.dtype], Tree] = {}
        self._last: dict[int, BrickFrame] = {}
        self._lock = threading.RLock()
        self._masks: dict[str, Any] | None = None

    def tree(self, shape: tuple[int, ...], dtype: np.dtype) -> Tree:
        with self._lock:
            if (shape, dtype) not in self._trees:
                levels = max(map(level_count, shape))
                short = [int(n != self.bricks.edges[a]) for n, a in zip(shape, self.bricks.tree_axes, strict=True)]
                filters = [self._filters[axis, kind, :levels] for axis, kind in enumerate(short)]
                self._trees[shape, dtype] = build_tree(shape, filters, dtype)
            return self._trees[shape, dtype]

    def allowance(self, brick: BrickFrame, tolerance: float) -> tuple[float, float]:
        """The energy that compressing may lose: a share of the brick's own, plus a fixed amount.

        A snapshot's distance from the median is, on average, at most twice its energy about the mean. Where there
        are several bricks, a part of the allowance is spread evenly, so that quiet bricks need not keep their noise.
        """
        if not self.record["centred"]:
            return tolerance**2, 0.0
        if self.bricks.parts == 1:
            return 0.5 * tolerance**2, 0.0
        share = math.prod(box_shape(brick.box)) / math.prod(self.bricks.shape)
        return 0.35 * tolerance**2, 0.25 * tolerance**2 * share * self.record["fluctuation"]

    def path(self, name: str, part: int) -> Path:
        return self.folder / f"{name}-{part}.npy"

    def flatten(self, values: np.ndarray, box: Box, dtype: type | None = None) -> np.ndarray:
        """(..., *box), or anything that broadcasts to the box, as (..., points)."""
        leading = values.shape[: max(0, values.ndim - len(box))]
        ordered = self.bricks.to_trees(np.broadcast_to(values, leading + box_shape(box)))
        return np.array(ordered, dtype, order="C").reshape(*leading, -1)

    def weights(self, part: int) -> Floats | None:
        """Relative to the largest, zero at excluded points, and in a shape that broadcasts to the brick."""
        return read_array(self.path("weights", part)) if self.record["weighted"] else None

    def bare_brick(self, part: int) -> BrickFrame:
        """With no reference, weights or mask."""
        box = self.bricks.box(part)
        tree_shape = tuple(box_shape(box)[axis] for axis in self.bricks.tree_axes)
        return BrickFrame(
            part, box, tree_shape, np.empty((0, 0), self.dtype), np.empty(0), np.empty((0, 0), np.uint8), True
        )

    def brick(self, part: int, first: Floats | None = None) -> BrickFrame:
        """While the mask is not settled, `first` (fields, *brick) is a snapshot to take it from."""
        with self._lock:
            if part in self._last:
                return self._last[part]
            self._last.clear()
        brick, weights = self.bare_brick(part), self.weights(part)
        if weights is not None:
            brick = brick._replace(roots=self.flatten(np.sqrt(weights), brick.box))
        if self.record["centred"]:
            brick = brick._replace(reference=read_array(self.path("reference", part)).reshape(self.bricks.fields, -1))
        states = self._states(part, brick.box, brick.roots, first)
        plain = not (brick.reference.size or brick.roots.size or states.size) and bool((self.scales == 1).all())
        brick = brick._replace(states=states, plain=plain)
        with self._lock:
            self._last = {part: brick}
        return brick

    def forget(self) -> None:
        """Free the last brick's arrays, for a stage that does not need them."""
        self._last = {}

    def _states(self, part: int, box: Box, roots: Floats, first: Floats | None) -> Bytes:
        path, shape = self.path("missing", part), (self.bricks.fields, math.prod(box_shape(box)))
        missing: Bools | None = None
        if path.exists() or (self.settled and part in self.masks["missing"]):
            missing = np.unpackbits(read_array(path), count=math.prod(shape)).reshape(shape).view(bool)
        elif not self.settled and first is not None and np.isnan(first.min()):
            missing = self.flatten(np.isnan(first), box)
            write_array(path, np.packbits(missing))
        if missing is None and roots.all():
            return np.empty((0, 0), np.uint8)
        states = np.zeros(shape, np.uint8) if missing is None else missing.view(np.uint8) * np.uint8(MISSING)
        if roots.size:
            states[:, roots == 0] = EXCLUDED
        return states

    @property
    def settled(self) -> bool:
        return self._masks is not None or (self.folder / "masks.json").exists()

    @property
    def masks(self) -> dict[str, Any]:
        """The parts with NaN (`missing`) and with any point left out (`masked`); the rest's `volume` and `values`."""
        if self._masks is None:
            self._masks = read_record(self.folder / "masks.json")
        return self._masks

    def settle(self) -> None:
        """Fix the mask, once every brick of the first snapshot has been seen."""
        missing, masked, volume, values = [], [], 0.0, 0
        for part in range(self.bricks.parts):
            box, weights = self.bricks.box(part), self.weights(part)
            points = math.prod(box_shape(box))
            roots = np.empty(0) if weights is None else self.flatten(np.sqrt(weights), box)
            states = self._states(part, box, roots, None)
            used = (states == 0).any(axis=0) if states.size else np.ones(points, bool)
            volume += float(used.sum() if weights is None else np.sum(roots**2, where=used))
            values += self.bricks.fields * points - int(np.count_nonzero(states))
            missing += [part] if self.path("missing", part).exists() else []
            masked += [part] if states.size else []
        write_record(
            self.folder / "masks.json", {"missing": missing, "masked": masked, "volume": volume, "values": values}
        )
