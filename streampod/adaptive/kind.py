"""Makes and loads the bases of the cdf wavelets: this module is a `BasisKind`."""

import math
import statistics
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from streampod.adaptive.basis import AdaptiveBasis, reading_needs
from streampod.adaptive.dense import long_axes
from streampod.adaptive.embedding import Embedding
from streampod.adaptive.geometry import LEVELS, Geometry
from streampod.adaptive.grid import Grid, treecodes, united
from streampod.adaptive.piles import Workspace
from streampod.adaptive.recipe import Recipe, snapshots_of
from streampod.adaptive.rounding import EMBEDDING_SHARE, embedding_step, round_fields
from streampod.adaptive.transform import to_details
from streampod.adaptive.tree import Tree
from streampod.adaptive.wabbit import block_text
from streampod.adaptive.writing import run_tasks
from streampod.basis import Estimate
from streampod.context import Context
from streampod.settings import Settings
from streampod.sources.protocol import Layout
from streampod.sources.vorticity import VORTICITY_FIELDS
from streampod.store.array_files import read_array, write_array
from streampod.store.chunks import Encoder
from streampod.store.files import make_folder

_PILOTS = 5


def load_kernels(settings: Settings, layout: Layout) -> None:
    geometry = Geometry((2, 2), (True, True), (1.0, 1.0), 2, 0)
    Embedding(geometry).sweep(Tree.zeros(Grid.holding(geometry, [], 1), Workspace()), lambda *_: None)
    treecodes(np.zeros((1, 2), np.int64))
    Encoder(4).encode(0, 0, np.ones(1, np.int64), np.zeros(1, np.int64), np.ones((1, 4)), np.ones(1))


def estimate(series: Any, settings: Settings, spare_bytes: int, threads: int, sample: bool) -> Estimate:
    recipe = Recipe.for_series(series, settings)
    geometry, needs = recipe.geometry, reading_needs(recipe, series)
    walls = geometry.periodic.count(False)
    if recipe.dense_level is None:
        tree = f"up to {series.most_leaves} a snapshot, down to level {series.finest}"
    else:
        tree = f"{geometry.sisters**recipe.dense_level} a snapshot, on level {recipe.dense_level}"
    description = [
        f"wavelet cdf{geometry.order}{geometry.lifting}, blocks of {block_text(geometry)} points, {tree}; "
        + (f"{walls} of {geometry.axes} axes not periodic" if walls else "periodic")
    ]
    if recipe.dense_level is not None:
        description.append("energies and errors are integrals of the interpolated fields, not sums over the points")
    if settings.adapt:
        description.append(f"adapted with the threshold {settings.adapt:g} in {settings.eps_norm}")
    least, size = needs["shared"] + needs["each"], None
    if sample and spare_bytes >= least and (snapshots := list(snapshots_of(series))):
        space = Workspace((spare_bytes - least) / 2)
        size = len(snapshots) * _sampled_bytes(series, snapshots[len(snapshots) // 2], recipe, settings, space)
    return Estimate(least, description, size)


def _sampled_bytes(series: Any, snapshot: tuple[int, int], recipe: Recipe, settings: Settings, space: Workspace) -> int:
    """What one snapshot takes on disk, with its embedding."""
    embedding = Embedding(recipe.geometry)
    sizes: list[int] = []

    def count(keys: Any, values: Any, step: float) -> None:
        blocks = values.reshape(len(keys), -1)
        chunks = Encoder(blocks.shape[1]).encode(0, 0, np.array([len(keys)]), keys, blocks, np.array([step]))
        sizes.extend(len(chunk.content) for chunk in chunks)

    points = recipe.read(series, *snapshot, space).fields
    for details, steps, _, error in round_fields(points, recipe, embedding, settings.store_tolerance):
        for layer, batch in details.batches():
            values, step = layer.blocks[batch], steps[layer.level]
            count(layer.codes[batch], values, step)
            layer.blocks[batch] = np.rint(values / step) * step
        if step := embedding_step(embedding, details, EMBEDDING_SHARE * math.sqrt(error)):
            embedding.sweep(details, lambda _, keys, values, step=step: count(keys, values, step))  # type: ignore[misc]
    return sum(sizes)


def create(series: Any, settings: Settings, folder: Path, context: Context) -> dict[str, Any]:
    recipe = Recipe.for_series(series, settings)
    embedding = Embedding(recipe.geometry)
    make_folder(folder)
    for axis, matrices in enumerate(embedding.matrices):
        write_array(_matrix_path(folder, axis), matrices)
    if settings.center:
        centred: list[Recipe] = []
        run_tasks(
            [recipe],
            lambda plain, space: centred.append(_centred(series, plain, embedding, space)),
            context,
            folder,
            **reading_needs(recipe, series),
        )
        recipe = centred[0]
    return recipe.to_json()


def _centred(series: Any, recipe: Recipe, embedding: Embedding, space: Workspace) -> Recipe:
    """From a few snapshots: each field's typical value, and the typical norm of its fluctuation."""
    snapshots = list(snapshots_of(series))
    picks = sorted({round(place) for place in np.linspace(0, len(snapshots) - 1, _PILOTS)})
    roots = []

    def pilot(pick: int) -> list[Tree]:
        fields = list(map(to_details, recipe.read(series, *snapshots[pick], space).fields))
        roots.append([np.median(details.layers[0].blocks[0:1]) for details in fields])
        return fields

    def distance(first: Tree, second: Tree) -> float:
        difference = first.on(Grid.holding(recipe.geometry, united(first.grid.codes, second.grid.codes)))
        difference.add_tree(second, -1.0)
        return embedding.norm(difference)

    distances = [list(map(distance, *pair)) for pair in pairwise(map(pilot, picks))] or [[0.0] * len(recipe.scales)]
    fluctuations = [statistics.median_low(column) / 2 for column in zip(*distances, strict=True)]
    return replace(recipe, offsets=np.median(roots, axis=0).tolist(), fluctuations=fluctuations)


def load(record: dict[str, Any], layout: Layout, folder: Path) -> AdaptiveBasis:
    recipe = Recipe.from_json(record)
    geometry = recipe.geometry
    embedding = Embedding(geometry, [read_array(_matrix_path(folder, axis)) for axis in range(geometry.axes)])
    shape = tuple(layout.shape[axis] for axis in long_axes(layout.shape))
    if recipe.derives:
        layout = replace(layout, fields=VORTICITY_FIELDS[geometry.axes])
    return AdaptiveBasis(recipe, embedding, layout, [*map(geometry.shape, range(LEVELS))].index(shape))


def _matrix_path(folder: Path, axis: int) -> Path:
    return folder / f"embedding-{axis}.npy"
