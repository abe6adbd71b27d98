"""Making `legendre` bases: this module is a `BasisKind`."""

import math
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from streampod.arrays import box_shape
from streampod.basis import Estimate
from streampod.catalog import Catalog
from streampod.context import Context
from streampod.errors import InputError
from streampod.legendre.basis import LegendreBasis
from streampod.legendre.coder import BadValues, BrickCoder, expand, expansion_bytes, work_type
from streampod.legendre.compress import effective_tolerance, open_scan, plan_compression
from streampod.legendre.frame import Frame, make_filters
from streampod.legendre.pilots import pilot_positions, write_reference
from streampod.reading.bricks import Bricks
from streampod.reading.scan import read_patiently
from streampod.settings import Settings, flag
from streampod.sources.protocol import Layout, Series
from streampod.store.array_files import write_array
from streampod.treatments.scales import field_scales
from streampod.treatments.weights import open_weights
from streampod.wording import count_text, shape_text, size_text

_SAMPLED_BRICKS = 4
_INDEX_BYTES = 20  # about, for each chunk


def _record(bricks: Bricks, **entries: Any) -> dict[str, Any]:
    plain = {"scales": [1.0] * bricks.fields, "centred": False, "weighted": False, "fluctuation": 0.0}
    return {"tree_axes": list(bricks.tree_axes), "edges": list(bricks.edges), "bundled": True} | plain | entries


def bare_frame(bricks: Bricks, layout: Layout) -> Frame:
    """A frame with no files."""
    return Frame(_record(bricks), layout, Path(), make_filters(bricks))


def _is_weighted(settings: Settings) -> bool:
    return bool(settings.weights or settings.mask)


def load_kernels(settings: Settings, layout: Layout) -> None:
    tolerance = effective_tolerance(settings.store_tolerance, layout.dtype)
    bricks = Bricks.choose(len(layout.fields), layout.shape)
    shape = (8,) * len(bricks.tree_axes)
    tiny = Layout(fields=("u",), shape=shape, dtype=layout.dtype, axes=("z", "y", "x")[-len(shape) :])
    frame = bare_frame(Bricks.choose(1, tiny.shape), tiny)
    coder = BrickCoder(frame, 1, work_type(bricks, tolerance))
    coder.compress(np.ones((1, 1, *shape), tiny.dtype), frame.bare_brick(0)._replace(plain=False), 0, 0.1)
    expand(frame, shape, np.empty(0, np.int64), np.empty((0, bricks.block_size)))


def estimate(series: Series, settings: Settings, spare_bytes: int, threads: int, sample: bool) -> Estimate:
    for name in ("adapt", "block_size", "min_level", "max_level"):
        if getattr(settings, name) is not None:
            raise InputError(f"{flag(name)} belongs to the paper's wavelets. Add --wavelet cdf44, or leave it out.")
    layout = series.layout
    bricks = Bricks.choose(len(layout.fields), layout.shape)
    tolerance = effective_tolerance(settings.store_tolerance, layout.dtype)
    options = (series, bricks, tolerance, settings.center, _is_weighted(settings))
    plan = plan_compression(*options, spare_bytes, threads)[0]
    rendering = expansion_bytes(bricks, np.dtype(layout.dtype), *options[3:])
    description = [
        f"legendre wavelets in {work_type(bricks, tolerance)}, on {count_text(bricks.parts, 'brick')} of "
        f"{shape_text(bricks.edges)}",
        f"{plan.workers} at a time, each reading {plan.steps} x {shape_text(plan.edges)}"
        f"{' through a scratch file' if plan.spill else ''}, in {size_text(plan.peak_bytes)}",
    ]
    least = max(plan_compression(*options, 0, 1)[0].peak_bytes, rendering + (4 << 20))
    return Estimate(least, description, _sample_store_bytes(series, bricks, settings, tolerance) if sample else None)


def _sample_store_bytes(series: Series, bricks: Bricks, settings: Settings, tolerance: float) -> int | None:
    """Compress a few bricks of a few snapshots. When centring, the first stands in for the reference."""
    frame = bare_frame(bricks, series.layout)
    coder = BrickCoder(frame, 1, work_type(bricks, tolerance))
    if len(series.inputs) == 1:
        snapshots = [(0, step) for step in pilot_positions(series.inputs[0].steps).tolist()]
    else:
        snapshots = [(index, 0) for index in pilot_positions(len(series.inputs)).tolist()]
    stored = points = 0
    for part in np.unique(((np.arange(_SAMPLED_BRICKS) + 0.5) * 0.618034 % 1 * bricks.parts).astype(int)).tolist():
        brick = frame.bare_brick(part)
        for index, step in snapshots:
            values = np.empty((1, bricks.fields, *box_shape(brick.box)), frame.dtype)
            with suppress(InputError, BadValues):  # `run` will say what is wrong with it
                read = partial(series.read, index, range(step, step + 1), brick.box, values)
                read_patiently(read, series.inputs[index].name)
                values[~np.isfinite(values)] = 0
                if settings.center and not brick.reference.size:
                    brick = brick._replace(reference=frame.flatten(values[0], brick.box), plain=False)
                    continue
                chunks = coder.compress(values, brick, 0, tolerance * (0.6 if settings.center else 1)).chunks
                stored += sum(len(chunk.content) + _INDEX_BYTES for chunk in chunks)
                points += math.prod(box_shape(brick.box))
    total = sum(source.steps for source in series.inputs) * math.prod(bricks.shape)
    return round(stored * total / points) if points else None


def create(series: Series, settings: Settings, folder: Path, context: Context) -> dict[str, Any]:
    layout = series.layout
    bricks = Bricks.choose(len(layout.fields), layout.shape)
    write_array(folder / "filters.npy", make_filters(bricks))
    weights = open_weights(series, settings, context.reporter)
    record = _record(bricks, centred=settings.center, weighted=weights is not None)
    record["scales"] = field_scales(series, settings, weights, context)
    frame = Frame(record, layout, folder)
    for part in range(bricks.parts if weights else 0):
        assert weights
        write_array(frame.path("weights", part), weights(bricks.box(part)))
    if settings.center:
        tolerance = effective_tolerance(settings.store_tolerance, layout.dtype)
        record["fluctuation"] = write_reference(
            open_scan(series, Catalog.of(series), frame, tolerance, context)[0], frame, tolerance
        )
    return record


def load(record: dict[str, Any], layout: Layout, folder: Path) -> LegendreBasis:
    if len(record["tree_axes"]) == 1 and not record.get("bundled"):
        raise InputError(f"{folder}: these trees are in a layout that was never released. Run again with --overwrite.")
    return LegendreBasis(record, layout, folder)
