"""The stages' view of adaptive trees: a forest of rounded details, and one of their embeddings."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from streampod.adaptive import render
from streampod.adaptive.dense import READ_BYTES, long_axes
from streampod.adaptive.embedding import Embedding
from streampod.adaptive.geometry import DEEPEST_LEVEL, LEVELS, Geometry
from streampod.adaptive.grid import Grid, united
from streampod.adaptive.piles import Workspace
from streampod.adaptive.recipe import Recipe
from streampod.adaptive.rounding import EMBEDDING_SHARE, embedding_step, round_fields
from streampod.adaptive.series import lattice_layout
from streampod.adaptive.stored import Combination
from streampod.adaptive.transform import to_details
from streampod.adaptive.writing import SHARED_BYTES, TreeWriter, run_tasks, stored_fields, working_bytes
from streampod.arrays import Box, Floats, Ints, box_shape, relative_box, whole_box
from streampod.basis import Mixture, Rebuild
from streampod.catalog import Catalog
from streampod.context import Context
from streampod.errors import InputError
from streampod.products.combination import combine
from streampod.products.correlation import gram
from streampod.sources.protocol import Coordinate, Layout
from streampod.store.forest import Forest

_OVERLAP_PRECISION = 1e-6  # rounding is noise, so that it moves a product by far less
_MOST_BOXES = 1 << 20

Reading = tuple[int, int, int]
"""A snapshot's input, step and stored row."""


def reading_needs(recipe: Recipe, series: Any) -> dict[str, Any]:
    """The arguments of `run_tasks` for reading the series."""
    if recipe.dense_level is None:
        return {"each": working_bytes(recipe.geometry, series.most_leaves), "shared": SHARED_BYTES}
    leaves, access = recipe.geometry.sisters**recipe.dense_level, series.access
    each = working_bytes(recipe.geometry, leaves) + READ_BYTES + access.read_bytes
    return {"each": each, "shared": SHARED_BYTES + access.held_bytes, "concurrent": access.concurrent}


def _readings(series: Any, catalog: Catalog) -> list[Reading]:
    return [
        (index, run.first_step + step, run.row + step)
        for index, run in catalog.readable(series)
        for step in range(run.steps)
    ]


@dataclass(frozen=True, slots=True)
class AdaptiveBasis:
    recipe: Recipe
    embedding: Embedding
    layout: Layout
    level: int  # of the lattice that `layout` describes
    cut_level: int = DEEPEST_LEVEL  # adaptive output leaves out finer blocks

    @property
    def geometry(self) -> Geometry:
        return self.recipe.geometry

    @property
    def fields(self) -> int:
        return len(self.layout.fields)

    @property
    def block_size(self) -> int:
        return self.geometry.block_size

    @property
    def parts(self) -> int:
        return self.fields * LEVELS

    @property
    def volume(self) -> float:
        return self.geometry.volume

    @property
    def leaks(self) -> bool:
        """No point is masked, but the embedding is rounded: the modes' true overlaps differ a little from its own."""
        return True

    def at_level(self, level: int) -> "AdaptiveBasis":
        """The same trees on another level's lattice: every second point of a finer one, or interpolated further."""
        if not 0 <= level <= DEEPEST_LEVEL:
            raise InputError(f"--level {level} is out of range. The data's finest level is {self.level}.")
        layout = lattice_layout(self.geometry, level, self.layout.fields)
        if self.recipe.dense_level is not None:
            layout = _resampled(self.layout, layout.shape, 2.0 ** (self.level - level))
        return replace(self, layout=layout, level=level, cut_level=level)

    def compress(self, series: Any, catalog: Catalog, target: Path, tolerance: float, context: Context) -> None:
        stored = stored_fields(target, catalog.next_row, self.fields, context)
        missing = [reading for reading in _readings(series, catalog) if not stored[reading[2]].all()]
        mine, done = context.team.share(missing), catalog.snapshots - len(missing)

        @np.errstate(over="ignore", invalid="ignore")  # an overflow shows in the energy
        def work(reading: Reading, space: Workspace) -> None:
            index, step, row = reading
            time, points = self.recipe.read(series, index, step, space)
            for field, rounded in enumerate(round_fields(points, self.recipe, self.embedding, tolerance)):
                if not math.isfinite(rounded.energy):
                    raise InputError(f"{series.inputs[index].name}: its squares overflow. Reduce them with --scale.")
                if not stored[row, field]:
                    with writer.unit(row, field, time=time, energy=rounded.energy, error=rounded.error) as unit:
                        unit.add_details(rounded.details, rounded.steps)
            stage.advance(context.team.size)

        if missing:
            with context.reporter.stage("compress", catalog.snapshots, "snapshots", done) as stage:
                with TreeWriter(target, self.block_size) as writer:
                    run_tasks(mine, work, context, target, **reading_needs(self.recipe, series))
                context.team.barrier()

    def orthonormal(self, trees: Forest, scratch: Path, context: Context) -> Forest:
        """Rounded by a share of each field's recorded error, which covers it."""
        errors = np.zeros((len(trees), self.fields))
        for rows, ledger in trees.ledgers():
            np.add.at(errors, (rows, ledger["part"] // LEVELS), ledger["error"])
        return self._embed(trees, EMBEDDING_SHARE * np.sqrt(errors), math.inf, scratch, context)

    def _embed(self, trees: Forest, allowed: Floats, share: float, target: Path, context: Context) -> Forest:
        """Rounding adds at most `allowed[row, field]`, and at most `share` of the field's magnitude."""
        stored = stored_fields(target, int(trees.rows.max(initial=-1)) + 1, self.fields, context)
        missing = np.argwhere(~stored[trees.rows]).tolist()

        def work(task: list[int], space: Workspace) -> None:
            row, field = task
            details = Combination(self.geometry, trees, [row]).details(field, space)
            step = embedding_step(self.embedding, details, allowed[row, field], share)
            with writer.unit(int(trees.rows[row]), field) as unit:
                if step:
                    self.embedding.sweep(details, lambda level, keys, values: unit.add(level, keys, values, step))
            stage.advance(context.team.size)

        if missing:
            with context.reporter.stage("embed", allowed.size, "", allowed.size - len(missing)) as stage:
                with TreeWriter(target, self.embedding.piece_size) as writer:
                    run_tasks(context.team.share(missing), work, context, target, each=self.tree_bytes(trees))
                context.team.barrier()
        return Forest(target, self.embedding.piece_size, trees.rows)

    def tree_bytes(self, trees: Forest) -> int:
        """The working memory for one of the forest's trees, if that is at most twice the average size."""
        return working_bytes(self.geometry, 2 * sum(trees.part_blocks.values()) // max(1, len(trees) * self.fields))

    def combine(self, trees: Forest, mixture: Mixture, target: Path, context: Context) -> Forest:
        # A field's norm is at most the sum of its levels' norms, and each of those at most `gain` times its values'.
        levels = len({part % LEVELS for part in trees.part_blocks}) or 1
        errors = mixture.errors / (self.geometry.gain * math.sqrt(levels))
        # No finer than 64-bit integers allow. That is below float64's own rounding, which the ledger covers.
        largest = Combination(self.geometry, trees, np.arange(len(trees))).coarse_peaks() @ abs(mixture.weights)
        errors = np.maximum(errors, 2.0**-62 * largest * math.sqrt(trees.size * sum(trees.part_blocks.values())))
        return combine(trees, replace(mixture, errors=errors), target, context)

    def overlaps(self, trees: Forest, scratch: Path, context: Context) -> Floats:
        allowed = np.full((len(trees), self.fields), _OVERLAP_PRECISION * math.sqrt(self.volume))  # of a mode's norm
        embedded = self._embed(trees, allowed, _OVERLAP_PRECISION, scratch / "embedded", context)
        return gram(embedded, scratch / "tiles", context)

    def boxes(self) -> list[Box]:
        shape = self.layout.shape
        sides = render.tile_shape(shape, render.TILE_VALUES // self.fields)
        if math.prod(shape) > _MOST_BOXES * math.prod(sides):
            raise InputError(
                f"The grid of level {self.level} has {' × '.join(map(str, shape))} points, too many to make dense. "
                "Choose a lower --level or a part of the grid, or export in an adaptive format."
            )
        return render.tiles(whole_box(shape), sides)

    def render(self, trees: Forest, rows: Ints, weights: Floats, box: Box, offset: float) -> np.ndarray:
        source, axes = Combination(self.geometry, trees, rows, weights), long_axes(self.layout.shape)
        out = np.empty((self.fields, *box_shape(box)))
        for tile in render.tiles(box, render.tile_shape(box_shape(box), render.TILE_VALUES)) if out.size else []:
            ranges = tuple(range(tile[axis].start, tile[axis].stop) for axis in axes)
            for field, (scale, subtracted) in enumerate(zip(self.recipe.scales, self.recipe.offsets, strict=True)):
                values = render.lattice(self.geometry, source, field, self.level, ranges).reshape(box_shape(tile))
                out[field][relative_box(tile, box)] = (values + offset * subtracted) / scale
        return out

    def residual(
        self, series: Any, catalog: Catalog, trees: Forest, rebuild: Rebuild, mean: Floats, context: Context
    ) -> tuple[float, float]:
        readings, rows = _readings(series, catalog), np.arange(len(trees))
        energies: tuple[list[float], list[float]] = ([], [])

        def work(reading: Reading, space: Workspace) -> None:
            index, step, row = reading
            sources = [Combination(self.geometry, trees, rows, weights) for weights in (rebuild(row), mean)]
            for field, details in enumerate(map(to_details, self.recipe.read(series, index, step, space).fields)):
                for source, found in zip(sources, energies, strict=True):
                    grid = Grid.holding(self.geometry, united(details.grid.codes, source.codes(field)))
                    difference = source.details(field, space, grid)
                    difference.add_tree(details, -1.0)
                    found.append(self.embedding.energy(difference))
            stage.advance(context.team.size)

        needs = reading_needs(self.recipe, series)
        needs["each"] = max(needs["each"], self.tree_bytes(trees))
        with context.reporter.stage("verify", len(readings), "snapshots") as stage:
            run_tasks(context.team.share(readings), work, context, None, **needs)
        lost, spread = np.sum(context.team.gather([math.fsum(found) for found in energies]), axis=0).tolist()
        return lost, spread


def _resampled(layout: Layout, lengths: tuple[int, ...], stride: float) -> Layout:
    """A dense input's layout with `lengths` points along its long axes, `stride` of its own points apart."""
    sizes = dict(zip((layout.axes[axis] for axis in long_axes(layout.shape)), lengths, strict=True))
    coordinates = {}
    for name, (axes, values) in layout.coordinates.items():
        if not set(axes) & set(sizes):
            coordinates[name] = Coordinate(axes, values)
        elif len(axes) == 1 and values.dtype.kind in "fiu":
            line = np.append(values, 2.0 * values[-1] - values[-2])
            places = np.arange(sizes[axes[0]]) * stride
            coordinates[name] = Coordinate(axes, np.interp(places, np.arange(len(line)), line))
    return replace(layout, shape=tuple(sizes.get(axis, 1) for axis in layout.axes), coordinates=coordinates)
