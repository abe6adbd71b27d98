"""The `legendre` trees as a `Basis`."""

from pathlib import Path
from typing import Any

import numpy as np

from streampod.arrays import Box, Floats, Ints, box_shape, overlap, relative_box
from streampod.basis import Mixture, Rebuild
from streampod.catalog import Catalog
from streampod.context import Context
from streampod.ledger import stored_parts
from streampod.legendre.coder import expand_brick, expansion_bytes
from streampod.legendre.compress import compress
from streampod.legendre.frame import Frame
from streampod.legendre.residual import measure_residual
from streampod.products.combination import combine, sum_trees
from streampod.products.correlation import gram
from streampod.sources.protocol import Layout, Series
from streampod.store.chunks import Encoder
from streampod.store.forest import Forest
from streampod.store.segments import SegmentWriter, ledger_for

_LEAK_BLOCK = 64
_LEAK_ACCURACY = 1e-8  # of a tree's norm


class LegendreBasis:
    def __init__(self, record: dict[str, Any], layout: Layout, folder: Path) -> None:
        self.layout = layout
        self.frame = Frame(record, layout, folder)
        self.bricks = self.frame.bricks
        self.block_size, self.parts = self.bricks.block_size, self.bricks.parts
        self.render_bytes = expansion_bytes(self.bricks, self.frame.dtype, record["centred"], record["weighted"])

    @property
    def volume(self) -> float:
        return float(self.frame.masks["volume"])

    @property
    def leaks(self) -> bool:
        return bool(self.frame.masks["masked"])

    @property
    def unmasked_values(self) -> int:
        return int(self.frame.masks["values"])

    def compress(self, series: Series, catalog: Catalog, target: Path, tolerance: float, context: Context) -> None:
        compress(series, catalog, self.frame, target, tolerance, context)

    def orthonormal(self, trees: Forest, scratch: Path, context: Context) -> Forest:
        return trees

    def combine(self, trees: Forest, mixture: Mixture, target: Path, context: Context) -> Forest:
        return combine(trees, mixture, target, context, self.bricks.blocks_in(self.bricks.shape))

    def overlaps(self, trees: Forest, scratch: Path, context: Context) -> Floats:
        matrix = gram(trees, scratch / "whole", context)
        if self.leaks:
            leaks = self._store_leaks(trees, np.sqrt(np.diag(matrix)), scratch / "leaks", context)
            matrix -= gram(leaks, scratch / "masked", context)
        return matrix

    def _store_leaks(self, trees: Forest, norms: Floats, target: Path, context: Context) -> Forest:
        """The trees' values at the masked points, as a forest of their own."""
        masked = self.frame.masks["masked"]
        done = stored_parts(target, len(trees), self.parts)
        worker_bytes, segment_bytes = self.render_bytes, 2 << 20
        spare, threads = context.resources(worker_bytes + 2 * segment_bytes, "correcting the modes for the mask")
        units = context.team.share([(part, row) for part in masked for row in np.flatnonzero(~done[:, part]).tolist()])
        steps = _LEAK_ACCURACY * np.where(norms > 0, norms, 1) / np.sqrt(self.bricks.values * len(masked))

        def store(unit: tuple[int, int]) -> None:
            part, row = unit
            brick = self.frame.brick(part)
            leaked = expand_brick(self.frame, brick, *trees.tree(row, part))[brick.states != 0]
            values = np.append(leaked, np.zeros(-len(leaked) % _LEAK_BLOCK)).reshape(-1, _LEAK_BLOCK)
            keys = np.arange(len(values))
            chunks = Encoder(_LEAK_BLOCK).encode(part, row, np.array([len(keys)]), keys, values, steps[row : row + 1])
            writer.add(chunks, ledger_for(part, range(row, row + 1)))
            stage.advance(1)

        with (
            context.reporter.stage("mask", len(units)) as stage,
            SegmentWriter(target, _LEAK_BLOCK, segment_bytes) as writer,
        ):
            context.run(units, lambda: store, min(threads, (spare - 2 * segment_bytes) // worker_bytes))
        self.frame.forget()
        context.team.barrier()
        return Forest(target, _LEAK_BLOCK, np.arange(len(trees)))

    def boxes(self) -> list[Box]:
        return [self.bricks.box(part) for part in range(self.parts)]

    def render(self, trees: Forest, rows: Ints, weights: Floats, box: Box, offset: float) -> np.ndarray:
        out = np.empty((self.bricks.fields, *box_shape(box)))
        for part in self.bricks.parts_in(box).tolist() if out.size else []:
            brick = self.frame.brick(part)
            values = expand_brick(self.frame, brick, *sum_trees(trees, part, rows, weights))
            if not brick.plain:
                values /= self.frame.scales[:, None]
                if brick.roots.size:
                    np.divide(values, brick.roots, out=values, where=brick.roots > 0)
                for field, reference in enumerate(brick.reference if offset else ()):
                    values[field] += reference if offset == 1 else offset * reference.astype(float)
                if brick.states.size:
                    values[brick.states != 0] = np.nan
            common = overlap(box, brick.box)
            assert common
            in_grid_order = self.bricks.from_trees(values, box_shape(brick.box))
            out[(slice(None), *relative_box(common, box))] = in_grid_order[
                (slice(None), *relative_box(common, brick.box))
            ]
            del values, in_grid_order
        return out

    def residual(
        self, series: Series, catalog: Catalog, trees: Forest, rebuild: Rebuild, mean: Floats, context: Context
    ) -> tuple[float, float]:
        return measure_residual(series, catalog, self.frame, trees, rebuild, mean, context)
