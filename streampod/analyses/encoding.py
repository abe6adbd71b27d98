"""Snapshots from outside the store as trees, with the store's reference, weights, scales and mask."""

import functools
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from streampod.analyses.saving import Arrays, Desk
from streampod.arrays import Box, Floats, whole_box
from streampod.catalog import Catalog
from streampod.context import Context
from streampod.legendre.basis import LegendreBasis
from streampod.legendre.frame import BrickFrame, Frame
from streampod.legendre.kind import estimate
from streampod.legendre.thinning import EXCLUDED, MISSING
from streampod.memory import MIB
from streampod.products import combination
from streampod.products.correlation import cross
from streampod.products.matrix import ImplicitMatrix
from streampod.progress import Reporter
from streampod.sources.calendars import Times
from streampod.sources.protocol import Access, Input, Layout
from streampod.store.files import make_folder
from streampod.store.forest import Forest
from streampod.stored import StoredResult

_EXACT = 1e-15  # a tolerance at the rounding of float64
_BLAS_BYTES = 32 * MIB


class _OpenFrame(Frame):
    """Takes float64 whatever the store was made from, and any value at a masked point."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._opened = functools.lru_cache(maxsize=1)(self._open)

    def _open(self, part: int) -> BrickFrame:
        brick = super().brick(part)
        states = np.where(brick.states == MISSING, np.uint8(EXCLUDED), brick.states)
        return brick._replace(reference=brick.reference.astype(float, copy=False), states=states)

    def brick(self, part: int, first: Floats | None = None) -> BrickFrame:
        return self._opened(part)

    def forget(self) -> None:
        super().forget()
        self._opened.cache_clear()


class Relaid:
    """A `Series` that presents another in `layout`: with its names, its type, and its order of points."""

    def __init__(self, series: Any, layout: Layout) -> None:
        self._series, self.layout, self.access = series, layout, series.access
        self._reorders = layout.point_order is not None and series.layout.point_order is None
        if self._reorders:
            whole = 16 * len(layout.fields) * int(np.prod(layout.shape))
            self.access = replace(series.access, read_bytes=series.access.read_bytes + whole)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._series, name)

    def read(self, index: int, steps: range, box: Box, out: Floats) -> Times:
        if not self._reorders:
            return self._series.read(index, steps, box, out)
        whole, times = np.empty((1, len(self.layout.fields), *self.layout.shape), out.dtype), np.empty(len(steps))
        for place in range(len(steps)):
            times[place] = self._series.read(index, steps[place : place + 1], whole_box(self.layout.shape), whole)[0]
            ordered = whole.reshape(whole.shape[1], -1)[:, self.layout.point_order].reshape(whole.shape[1:])
            out[place] = ordered[(slice(None), *box)]
        return times


class _Zeros:
    """A `Series` of one snapshot that is zero everywhere."""

    keep_order, access = False, Access()
    inputs = (Input("zero", "", 1, 0),)

    def __init__(self, layout: Layout) -> None:
        self.layout = layout

    def read(self, index: int, steps: range, box: Box, out: Floats) -> Times:
        out.fill(0)
        return np.zeros(1)


class _Unseen(Reporter):
    """For the many short stages within one of `outer`'s."""

    def __init__(self, outer: Reporter) -> None:
        super().__init__()
        self._outer = outer
        self.watchers = [lambda _: outer.tick()]

    def show_notice(self, text: str) -> None:
        self._outer.notice(text)


class Encoder:
    """Compresses to `tolerance`, whatever the store's own was."""

    def __init__(self, stored: StoredResult, tolerance: float, context: Context) -> None:
        series = stored.series
        self.context = replace(context, reporter=_Unseen(context.reporter))
        self._tolerance, self._layout = tolerance, replace(series.layout, dtype="float64")
        self._basis: Any
        if isinstance(stored.basis, LegendreBasis):
            arguments = (series.record["basis"], self._layout, series.path)
            self._basis = LegendreBasis(*arguments)
            self._basis.frame = _OpenFrame(*arguments)
        else:
            adaptive: Any = stored.basis
            self._basis = replace(adaptive, recipe=replace(adaptive.recipe, threshold=None, tolerance_given=True))
            self._layout = replace(adaptive.layout, dtype="float64")  # with the derived fields, if there are any
        self._settings = replace(series.settings, tolerance=tolerance)
        series.kind.load_kernels(self._settings, self._layout)
        combination.load_kernels()

    def require_memory(self, series: Any) -> None:
        """Before the first batch: it leaves BLAS's buffers resident, and a refusal should not come halfway."""
        if isinstance(self._basis, LegendreBasis):
            least = estimate(Relaid(series, self._layout), self._settings, 0, 1, False).least_bytes
            self.context.budget.require(least + _BLAS_BYTES, "projecting a snapshot")

    def encode(self, series: Any, catalog: Catalog, folder: Path) -> tuple[Forest, Forest]:
        """The catalog's snapshots as stored trees, and as trees whose plain dot product is the inner product."""
        basis = self._basis
        if not getattr(series, "adaptive", False):
            series = Relaid(series, self._layout)
            if not isinstance(basis, LegendreBasis):  # an array on the finest level is a full tree
                basis = replace(basis, recipe=replace(basis.recipe, dense_level=basis.level))
        basis.compress(series, catalog, make_folder(folder / "trees"), self._tolerance, self.context)
        if isinstance(self._basis, LegendreBasis):
            self._basis.frame.forget()
        trees = Forest(folder / "trees", self._basis.block_size, catalog.rows())
        return trees, self._basis.orthonormal(trees, folder / "orthonormal", self.context)

    def zeros(self) -> Any:
        """A series of one snapshot that is zero, of the kind that the store was made from."""
        if isinstance(self._basis, LegendreBasis) or self._basis.recipe.dense_level is not None:
            return _Zeros(self._layout)
        return _zero_trees(self._basis)


def _zero_trees(basis: Any) -> Any:
    from streampod.adaptive.grid import Grid
    from streampod.adaptive.series import AdaptiveSeries, Snapshot
    from streampod.adaptive.tree import Tree

    class ZeroTrees(AdaptiveSeries):
        def snapshot(self, index: int, geometry: Any, space: Any) -> Snapshot:
            return Snapshot(0.0, (Tree.zeros(Grid.holding(geometry, [], 1), space) for _ in self.layout.fields))

    return ZeroTrees(
        groups=[], geometry=basis.geometry, symmetric=(), finest=1, most_leaves=basis.geometry.sisters,
        layout=basis.layout, inputs=_Zeros.inputs, keep_order=False, notices=[], failure=None, derives=True,
    )  # fmt: skip


def squared_norms(trees: Forest, context: Context) -> Floats:
    return ImplicitMatrix(trees, context).diagonal()


def reference_products(desk: Desk, snapshots: Forest) -> tuple[float, Floats]:
    """`<r, r>`, and `<r, s_i>` in the order of time, for the reference r and the orthonormal `snapshots` s."""
    stored = desk.stored

    def compute() -> Arrays:
        encoder = Encoder(stored, _EXACT, desk.context)
        zeros = encoder.zeros()
        with desk.scratch() as folder:
            negated = encoder.encode(zeros, Catalog.of(zeros), folder)[1]  # a snapshot of zeros is stored as -r
            return {
                "energy": squared_norms(negated, desk.context) / stored.basis.volume,
                "products": -cross(snapshots, negated, desk.context)[stored.order, 0] / stored.basis.volume,
            }

    arrays = desk.recall("reference", compute)
    return float(arrays["energy"][0]), arrays["products"]
