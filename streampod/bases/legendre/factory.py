"""Making `legendre` bases: this module is a `BasisFactory`."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from streampod.bases.legendre.basis import LegendreBasis
from streampod.bases.legendre.bricks import TreeBricks
from streampod.bases.legendre.coder import BrickCoder, expand, expansion_bytes, work_type
from streampod.bases.legendre.encoder import LegendreEncoder, dense, effective_tolerance
from streampod.bases.legendre.pilots import affordable_chunks, read_pilots
from streampod.bases.legendre.preprocessing import Preprocessing, make_filters
from streampod.bases.legendre.reference import write_reference
from streampod.bases.legendre.sampling import sample_series
from streampod.bases.protocol import Estimate
from streampod.core.catalog import Catalog
from streampod.core.series import Layout, Series
from streampod.core.settings import Settings
from streampod.core.trees import AnySeries
from streampod.core.wording import count_text, option, shape_text, size_text
from streampod.errors import InputError
from streampod.linalg import combination
from streampod.runtime.context import Context
from streampod.store.array_files import write_array
from streampod.store.scratch import ScratchFile
from streampod.treatments.inner_product import InnerProduct

NAME = "legendre"


def _record(bricks: TreeBricks, **entries: Any) -> dict[str, Any]:
    plain = {"scales": [1.0] * bricks.fields, "centred": False, "weighted": False, "fluctuation": 0.0}
    return {"tree_axes": list(bricks.tree_axes), "edges": list(bricks.edges), "bundled": True} | plain | entries


def _centring(series: Series, settings: Settings) -> dict[str, bool]:
    """The record's entries for it."""
    return {"centred": settings.center, "late_reference": settings.center and not affordable_chunks(series)}


def bare_preprocessing(bricks: TreeBricks, layout: Layout, **entries: Any) -> Preprocessing:
    """With no files."""
    return Preprocessing(_record(bricks, **entries), layout, None, filters=make_filters(bricks))


def load_kernels(layout: Layout, tolerance: float) -> None:
    bricks = TreeBricks.choose(len(layout.fields), layout.shape)
    shape = (8,) * len(bricks.tree_axes)
    tiny = Layout(fields=("u",), shape=shape, dtype=layout.dtype, axes=("z", "y", "x")[-len(shape) :])
    preprocessing = bare_preprocessing(TreeBricks.choose(1, tiny.shape), tiny)
    coder = BrickCoder(preprocessing, 1, work_type(bricks, effective_tolerance(tolerance, layout.dtype)))
    weighted = preprocessing.bare_brick(0)._replace(sqrt_weights=np.ones(math.prod(shape)))
    coder.compress(np.ones((1, 1, *shape), tiny.dtype), weighted, 0, 0.1)
    expand(preprocessing, shape, np.empty(0, np.int64), np.empty((0, bricks.block_size)))
    combination.load_kernels()


def estimate(series: AnySeries, settings: Settings, spare_bytes: int, threads: int, sample: bool) -> Estimate:
    for name in ("adapt", "block_size", "min_level", "max_level"):
        if getattr(settings, name) is not None:
            raise InputError(
                f"{option(name)} belongs to the paper's wavelets. Add {option('wavelet', 'cdf44')}, or leave it out."
            )
    series, weighted = dense(series), bool(settings.weights or settings.mask)
    bricks = TreeBricks.choose(len(series.layout.fields), series.layout.shape)
    preprocessing = bare_preprocessing(bricks, series.layout, weighted=weighted, **_centring(series, settings))
    encoder = LegendreEncoder(preprocessing, settings.store_tolerance)
    plan = encoder.plan(series, spare_bytes, threads)[0]
    description = [
        f"legendre wavelets in {encoder.work_type}, on {count_text(bricks.parts, 'brick')} of "
        f"{shape_text(bricks.edges)}",
        f"{plan.workers} at a time, each reading {plan.steps} x {shape_text(plan.edges)}"
        f"{' through a scratch file' if plan.spill else ''}, in {size_text(plan.peak_bytes)}",
    ]
    if plan.rereads > 1.05:
        description.append(f"the files' chunks are decoded {plan.rereads:.2g} times")
    rendering = expansion_bytes(bricks, preprocessing.dtype, settings.center, weighted)
    least = max(encoder.least_bytes(series), rendering + (4 << 20))
    if not sample:
        return Estimate(least, description, None)
    bare = bare_preprocessing(bricks, series.layout)
    return Estimate(least, description, sample_series(series, bare, settings.center, encoder.tolerance))


def create(
    series: AnySeries, settings: Settings, inner_product: InnerProduct, folder: Path, context: Context
) -> dict[str, Any]:
    series, (scales, weights) = dense(series), inner_product
    bricks = TreeBricks.choose(len(series.layout.fields), series.layout.shape)
    write_array(folder / "filters.npy", make_filters(bricks))
    record = _record(bricks, scales=scales, weighted=weights is not None, **_centring(series, settings))
    preprocessing = Preprocessing(record, series.layout, folder)
    if weights:
        for part in range(bricks.parts):
            write_array(preprocessing.path("weights", part), weights(bricks.box(part)))
    if settings.center and not record["late_reference"]:
        encoder = LegendreEncoder(preprocessing, settings.store_tolerance)
        with ScratchFile(folder) as file:
            pilots = read_pilots(encoder.open_scan(series, Catalog.of(series), context)[0], bricks, file)
            record["fluctuation"] = write_reference(pilots, preprocessing, encoder.tolerance, context)
    return record


def load(record: dict[str, Any], layout: Layout, folder: Path) -> LegendreBasis:
    if len(record["tree_axes"]) == 1 and not record.get("bundled"):
        raise InputError(
            f"{folder}: these trees are in a layout that was never released. Run again with "
            f"{option('overwrite', True)}."
        )
    return LegendreBasis(record, layout, folder)
