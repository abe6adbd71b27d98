"""The reference for centring: the pointwise median of a few snapshots.

Subtracting it before compressing makes the tolerance refer to the fluctuation. A median, since a start-up transient
among the pilots would spoil their mean.
"""

import os
import tempfile

import numpy as np

from streampod.arrays import Floats, Ints, box_shape
from streampod.legendre.frame import Frame
from streampod.reading.scan import Piece, Scan
from streampod.store.array_files import write_array

PILOTS = 5
_SLAB = 1 << 16
_GOLDEN = 0.6180339887498949


def pilot_positions(count: int) -> Ints:
    """One in each fifth of the series, unevenly spaced so that a periodic flow is not caught at one phase."""
    if count <= PILOTS:
        return np.arange(count)
    edges = np.arange(PILOTS + 1) * count // PILOTS
    return edges[:-1] + (np.diff(edges) * (_GOLDEN * np.arange(1, PILOTS + 1) ** 2 % 1)).astype(np.int64)


def write_reference(scan: Scan, frame: Frame) -> float:
    """Store each brick's reference, and return an estimate of a snapshot's energy about the mean."""
    bricks, dtype = frame.bricks, frame.dtype
    rows = scan.catalog.listed_rows()[pilot_positions(scan.catalog.snapshots)].tolist()
    room = bricks.values * dtype.itemsize
    found = np.zeros((len(rows), bricks.parts), bool)
    with tempfile.TemporaryFile(dir=frame.folder) as file:

        def keep(piece: Piece) -> None:
            for row, values in enumerate(piece.values, piece.row):
                content = np.ascontiguousarray(bricks.to_trees(values)).reshape(-1).view(np.uint8)
                written, start = 0, (piece.part * PILOTS + rows.index(row)) * room
                while written < len(content):
                    written += os.pwrite(file.fileno(), content[written:].data, start + written)
                found[rows.index(row), piece.part] = True

        def read(lenient: bool) -> None:
            wanted = np.zeros((scan.catalog.next_row, bricks.parts), bool)
            wanted[rows] = True
            with scan.context.reporter.stage("pilots", scan.brick_bytes(wanted), "bytes") as stage:
                scan.run(wanted, lambda: keep, stage, lenient=lenient)

        read(lenient=True)  # a bad file is reported when its turn comes, after those before it are stored
        if not found.all(axis=1).any():
            rows = scan.catalog.listed_rows()[:1].tolist()
            read(lenient=False)
        pilots = np.flatnonzero(found.all(axis=1)).tolist()

        distances, spread = np.zeros(len(pilots)), 0.0
        for part in range(bricks.parts):
            box, weights = bricks.box(part), frame.weights(part)
            points = int(np.prod(box_shape(box)))
            flat_weights = None if weights is None else frame.flatten(weights, box)
            reference = np.empty(bricks.fields * points, dtype)
            for start in range(0, len(reference), _SLAB):
                index = np.arange(start, min(start + _SLAB, len(reference)))
                offsets = [(part * PILOTS + pilot) * room + start * dtype.itemsize for pilot in pilots]
                slab = np.array(
                    [np.frombuffer(os.pread(file.fileno(), len(index) * dtype.itemsize, at), dtype) for at in offsets]
                )
                reference[start : start + _SLAB] = median = _lower_median(slab)
                if bricks.parts > 1:
                    with np.errstate(all="ignore"):
                        deviations = (slab.astype(float) - median) * frame.scales[index // points]
                        deviations *= 1 if flat_weights is None else np.sqrt(flat_weights[index % points])
                        deviations[~np.isfinite(deviations)] = 0
                        distances += np.square(deviations).sum(axis=1)
                        spread += float(deviations.var(axis=0).sum())
            write_array(frame.path("reference", part), reference)
    fluctuation = min(float(np.median(distances)), spread)
    return fluctuation if np.isfinite(fluctuation) else 0.0


def _lower_median(values: Floats) -> Floats:
    """One of the values themselves, so that it is exact in their type. Zero where it is not finite."""
    rows = list(values)
    for done in range((len(rows) + 1) // 2):  # each pass moves the least of the rest to the front
        for other in range(done + 1, len(rows)):
            rows[done], rows[other] = np.fmin(rows[done], rows[other]), np.maximum(rows[done], rows[other])
    median = rows[(len(rows) - 1) // 2]
    return np.where(np.isfinite(median), median, 0)
