"""The compression stage: each brick of each snapshot is read once and stored."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from streampod.arrays import box_shape
from streampod.catalog import Catalog
from streampod.context import Context
from streampod.errors import InputError
from streampod.ledger import stored_parts
from streampod.legendre.coder import LARGEST_MAGNITUDE, BadValues, BrickCoder, coder_bytes, work_type
from streampod.legendre.frame import BrickFrame, Frame, frame_bytes
from streampod.legendre.thinning import MISSING, VALID
from streampod.memory import MIB
from streampod.reading.bricks import Bricks
from streampod.reading.plan import ReadPlan, batch_size, plan_reads
from streampod.reading.scan import Consumer, Piece, Scan
from streampod.sources.protocol import Series
from streampod.sources.series import GridSeries
from streampod.store.segments import SegmentWriter, ledger_for

_OWN_PRECISION = {"float32": 2.0**-27, "float64": 2.0**-53}


def effective_tolerance(tolerance: float, dtype: str) -> float:
    return max(tolerance, _OWN_PRECISION["float64"]) if tolerance else _OWN_PRECISION[dtype]


def plan_compression(
    series: Series, bricks: Bricks, tolerance: float, centred: bool, weighted: bool, spare: int, threads: int
) -> tuple[ReadPlan, int]:
    """The plan, and the size of a segment. Two segments may be in memory beside the plan's peak."""
    dtype, longest = np.dtype(series.layout.dtype), max(source.steps for source in series.inputs)
    work = coder_bytes(bricks, batch_size(bricks, longest), dtype, work_type(bricks, tolerance))
    frame = frame_bytes(bricks, dtype, centred, weighted)
    own_frame = frame if bricks.parts > 1 else 0
    most = min(128 * MIB, spare // 16, dtype.itemsize * bricks.values * bricks.parts * longest * len(series.inputs))
    for segment in (max(MIB, most), MIB):
        room = spare - 2 * segment - frame
        plan = plan_reads(bricks, series.access, dtype.itemsize, longest, work + own_frame, room, threads)
        if plan.peak_bytes <= room and plan.workers == threads:
            break
    segment = max(segment, min(most, (spare - frame - plan.peak_bytes) // 2))
    return replace(plan, shared_bytes=plan.shared_bytes + frame + 2 * segment), segment


def open_scan(series: Series, catalog: Catalog, frame: Frame, tolerance: float, context: Context) -> tuple[Scan, int]:
    def plan(spare: int, threads: int) -> tuple[ReadPlan, int]:
        centred, weighted = frame.record["centred"], frame.record["weighted"]
        return plan_compression(series, frame.bricks, tolerance, centred, weighted, spare, threads)

    reads, segment_bytes = plan(*context.resources(plan(0, 1)[0].peak_bytes, "compressing a snapshot"))
    scratch = frame.folder if os.access(frame.folder, os.W_OK) else None
    return Scan(series, catalog, frame.bricks, reads, scratch, context), segment_bytes


def compress(series: Series, catalog: Catalog, frame: Frame, target: Path, tolerance: float, context: Context) -> None:
    tolerance = effective_tolerance(tolerance, series.layout.dtype)
    bricks, work = frame.bricks, work_type(frame.bricks, tolerance)
    readable = np.zeros((catalog.next_row, bricks.parts), bool)
    for _, run in catalog.readable(series):
        readable[run.row : run.rows.stop] = True
    wanted = readable & ~stored_parts(target, catalog.next_row, bricks.parts)
    scan, segment_bytes = open_scan(series, catalog, frame, tolerance, context)
    if isinstance(series, GridSeries):
        scan = replace(scan, lend=series.lend)
    if scan.plan.rereads > 1.5 and wanted.any():
        context.reporter.notice(
            f"The files' chunks {series.access.chunks} span more than fits in memory, so each is decoded "
            f"{scan.plan.rereads:.2g} times. More --memory makes this faster."
        )

    def make_consumer() -> Consumer:
        coder = BrickCoder(frame, scan.plan.batch, work)

        def store(piece: Piece, brick: BrickFrame, count: int) -> None:
            chunks, energy, error = coder.compress(piece.values[:count], brick, piece.row, tolerance)
            rows = range(piece.row, piece.row + count)
            writer.add(chunks, ledger_for(piece.part, rows, energy=energy, error=error, time=piece.times[:count]))

        def consume(piece: Piece) -> None:
            brick = frame.brick(piece.part, piece.values[0])
            try:
                store(piece, brick, len(piece.values))
            except BadValues as bad:
                if bad.row:
                    store(piece, brick, bad.row)
                raise _explain(piece, bad.row, brick, frame, series, catalog) from None

        return consume

    total = scan.brick_bytes(readable)
    with (
        context.reporter.stage("compress", total, "bytes", total - scan.brick_bytes(wanted)) as stage,
        SegmentWriter(target, bricks.block_size, segment_bytes) as writer,
    ):
        if not context.team.lead(lambda: frame.settled):  # the first snapshot says where the mask is
            first, run = np.zeros_like(wanted), catalog.runs[0]
            rows = slice(run.row, run.row + min(run.steps, scan.plan.steps))
            first[rows], wanted[rows] = wanted[rows], False
            scan.run(first, make_consumer, stage)
            context.team.lead(frame.settle)
        scan.run(wanted, make_consumer, stage)
    frame.forget()
    context.team.barrier()


def _explain(piece: Piece, row: int, brick: BrickFrame, frame: Frame, series: Series, catalog: Catalog) -> InputError:
    values = frame.flatten(piece.values[row], brick.box)
    states = brick.states if brick.states.size else np.full(values.shape, VALID, np.uint8)
    name = piece.run.name
    if piece.run.steps > 1 or piece.run.first_step:
        name += f", snapshot {piece.run.first_step + piece.row + row - piece.run.row}"

    def first(flags: np.ndarray) -> str:
        field, point = divmod(int(np.argmax(flags)), flags.shape[1])
        places = frame.flatten(np.arange(flags.shape[1], dtype=np.int32).reshape(box_shape(brick.box)), brick.box)
        index = np.add(np.unravel_index(places[point], box_shape(brick.box)), [side.start for side in brick.box])
        if series.layout.point_order is not None:
            index = series.layout.point_order[index]
        return f"{series.layout.fields[field]}{index.tolist()}"

    if (infinite := np.isinf(values) & (states == VALID)).any():
        return InputError(
            f"{name}: {np.count_nonzero(infinite)} values are infinite (Inf), the first at {first(infinite)}. "
            "Mend the snapshot or leave it out, or leave out those points with --mask."
        )
    gone, come = np.isnan(values) & (states == VALID), ~np.isnan(values) & (states == MISSING)
    if gone.any() or come.any():
        return InputError(
            f"{name}: missing values (NaN) move between snapshots. Against the first ({catalog.runs[0].name}), "
            f"{np.count_nonzero(gone)} more are missing and {np.count_nonzero(come)} fewer, the first at "
            f"{first(gone | come)}. Use --gaps drop to keep the points that are always valid, or --gaps mean to fill "
            "each gap with its point's mean."
            + (" If you mend the first snapshot instead, pass overwrite=True." if name.startswith("<") else "")
        )
    return InputError(
        f"{name}: the values add up to more than {LARGEST_MAGNITUDE:g}, too large to square in float64. "
        "If they are not fill values, make them smaller with --scale."
    )
