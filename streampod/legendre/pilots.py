"""The reference for centring: a median of a few snapshots.

Subtracting it before compressing makes the tolerance refer to the fluctuation. A median, since a start-up transient
among the pilots would spoil their mean, and a mean would add every pilot's features to every snapshot. It is taken of
the wavelet coefficients: that of the values has kinks where pilots cross, and smooth data would not compress.
"""

import math
import os
import tempfile
from contextlib import nullcontext, suppress
from pathlib import Path

import numpy as np

from streampod.arrays import Bools, Floats, Ints, box_shape
from streampod.legendre.coder import BadValues, BrickCoder, expand_brick, work_type
from streampod.legendre.frame import BrickFrame, Frame
from streampod.products.plans import plan_sweep
from streampod.products.spans import EVERYTHING
from streampod.products.strips import StripReader
from streampod.reading.scan import Piece, Scan
from streampod.store.array_files import write_array
from streampod.store.files import PARTIAL
from streampod.store.forest import Forest
from streampod.store.segments import ledger_for, write_segment

PILOTS = 5
_SLAB = 1 << 16
_STRIDE = 13  # the estimate of the fluctuation looks at one point in so many
_GOLDEN = 0.6180339887498949


def pilot_positions(count: int) -> Ints:
    """One in each fifth of the series, unevenly spaced so that a periodic flow is not caught at one phase."""
    if count <= PILOTS:
        return np.arange(count)
    edges = np.arange(PILOTS + 1) * count // PILOTS
    return edges[:-1] + (np.diff(edges) * (_GOLDEN * np.arange(1, PILOTS + 1) ** 2 % 1)).astype(np.int64)


def write_reference(scan: Scan, frame: Frame, tolerance: float) -> float:
    """Store each brick's reference, and return an estimate of a snapshot's energy about the mean."""
    with tempfile.TemporaryFile(dir=frame.folder) as file:
        pilots = _Pilots(scan, file.fileno())
        distances, spread = np.zeros(len(pilots.found)), 0.0
        for part in range(frame.bricks.parts):
            scan.context.check_stop()
            brick, weights = frame.bare_brick(part), frame.weights(part)
            flat_weights = None if weights is None else frame.flatten(weights, brick.box)
            points = math.prod(box_shape(brick.box))
            reference = np.empty(frame.bricks.fields * points, frame.dtype)
            for start in range(0, len(reference), _SLAB):
                count = min(_SLAB, len(reference) - start)
                slab = np.array([pilots.values(pilot, part, start, count) for pilot in pilots.found])
                reference[start : start + _SLAB] = median = _lower_median(slab)
                if frame.bricks.parts > 1:
                    with np.errstate(all="ignore"):
                        index = np.arange(start, start + count, _STRIDE)
                        deviations = (slab[:, ::_STRIDE].astype(float) - median[::_STRIDE]) * frame.scales[
                            index // points
                        ]
                        deviations *= 1 if flat_weights is None else np.sqrt(flat_weights[index % points])
                        deviations[~np.isfinite(deviations)] = 0
                        distances += np.square(deviations).sum(axis=1)
                        spread += float(deviations.var(axis=0).sum())
            brick = brick._replace(reference=reference.reshape(-1, points), plain=False)
            used = True if flat_weights is None else flat_weights > 0
            del flat_weights
            brick.reference[...] += _median_of_deviations(pilots, frame, brick, used, tolerance)
            write_array(frame.path("reference", part), reference)
    fluctuation = _STRIDE * min(float(np.median(distances)), spread)
    return fluctuation if np.isfinite(fluctuation) else 0.0


class _Pilots:
    """The pilots, read in the order of the inputs into a scratch file, to be taken from there brick by brick."""

    def __init__(self, scan: Scan, descriptor: int) -> None:
        self._scan, self._descriptor, self._dtype = scan, descriptor, np.dtype(scan.series.layout.dtype)
        rows = scan.catalog.listed_rows()
        # A bad file is reported when its turn comes, after those before it are stored.
        self.found = self._read(rows[pilot_positions(len(rows))].tolist(), True) or self._read([int(rows[0])], False)

    def _offset(self, pilot: int, part: int, start: int) -> int:
        return ((part * PILOTS + pilot) * self._scan.bricks.values + start) * self._dtype.itemsize

    def _read(self, rows: list[int], lenient: bool) -> list[int]:
        scan = self._scan
        wanted = np.zeros((scan.catalog.next_row, scan.bricks.parts), bool)
        wanted[rows] = True
        seen = np.zeros((len(rows), scan.bricks.parts), bool)

        def keep(piece: Piece) -> None:
            for row, values in enumerate(piece.values, piece.row):
                content = np.ascontiguousarray(scan.bricks.to_trees(values)).reshape(-1).view(np.uint8)
                written, start = 0, self._offset(rows.index(row), piece.part, 0)
                while written < len(content):
                    written += os.pwrite(self._descriptor, content[written:].data, start + written)
                seen[rows.index(row), piece.part] = True

        with scan.context.reporter.stage("pilots", scan.brick_bytes(wanted), "bytes") as stage:
            scan.run(wanted, lambda: keep, stage, lenient=lenient)
        return list(np.flatnonzero(seen.all(axis=1)).tolist())

    def values(self, pilot: int, part: int, start: int, count: int) -> Floats:
        """Flat, in the order of `Bricks.to_trees`."""
        values = np.empty(count, self._dtype)
        os.preadv(self._descriptor, [values.data], self._offset(pilot, part, start))
        return values


def _median_of_deviations(
    pilots: _Pilots, frame: Frame, brick: BrickFrame, used: Bools | bool, tolerance: float
) -> Floats:
    """The coefficient-wise median of the pilots' differences from the brick's reference, as (fields, points)."""
    bricks, count = frame.bricks, len(pilots.found)
    coder = BrickCoder(frame, 1, work_type(bricks, tolerance))
    with tempfile.TemporaryDirectory(PARTIAL, ".", frame.folder) as folder:
        for row, pilot in enumerate(pilots.found):
            values = pilots.values(pilot, brick.part, 0, brick.reference.size).reshape(brick.reference.shape)
            np.copyto(values, brick.reference, where=~(np.isfinite(values) & used))
            with suppress(BadValues):
                in_grid_order = bricks.from_trees(values, box_shape(brick.box))[None]
                chunks = coder.compress(in_grid_order, brick, row, max(tolerance / 4, 2.0**-53)).chunks
                ledger = ledger_for(brick.part, range(row, row + 1))
                write_segment(Path(folder), bricks.block_size, chunks, ledger, durable=False)
                del chunks, in_grid_order
            del values
        del coder
        forest, plan = (
            Forest(Path(folder), bricks.block_size, np.arange(count)),
            plan_sweep(count, bricks.block_size, 0, 1),
        )
        keys = [np.empty(0, np.int64)]
        medians: list[Floats] = [np.empty(0)]
        for strip in StripReader(forest, plan, lambda: None, nullcontext()).strips(
            EVERYTHING, _SLAB // 4 // forest.size
        ):
            strip.combine(np.eye(count), coefficients := np.empty((count, strip.width)))
            keys.append(strip.keys)
            medians.append(_lower_median(coefficients))
    blocks = np.concatenate(medians).reshape(-1, forest.size)
    del medians
    correction = expand_brick(frame, brick, np.concatenate(keys), blocks)
    correction /= frame.scales[:, None]
    return correction


def _lower_median(values: Floats) -> Floats:
    """One of the values themselves, so that it is exact in their type. Zero where it is not finite."""
    rows = list(values)
    for done in range((len(rows) + 1) // 2):  # each pass moves the least of the rest to the front
        for other in range(done + 1, len(rows)):
            rows[done], rows[other] = np.fmin(rows[done], rows[other]), np.maximum(rows[done], rows[other])
    median = rows[(len(rows) - 1) // 2]
    return np.where(np.isfinite(median), median, 0)
