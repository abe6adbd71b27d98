"""A map of where the store keeps detail, from the keys of a few snapshots' trees."""

import math
from typing import TYPE_CHECKING, cast

import numpy as np

from streampod.adaptive.basis import AdaptiveBasis
from streampod.adaptive.grid import among, treecodes
from streampod.adaptive.stored import Combination
from streampod.arrays import Floats, Ints, box_shape
from streampod.legendre.basis import LegendreBasis
from streampod.legendre.filters import NODE, ORDER, node_length
from streampod.legendre.tree import CHANNEL_SHIFT, FIRST_NODE, NODES
from streampod.report.field_plots import draw_picture, fit_height
from streampod.report.views import Cut, Viewer
from streampod.stored import StoredResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_SNAPSHOTS, _MOST_TREES = 16, 256


def sampled_rows(stored: StoredResult) -> Ints:
    count = min(len(stored.order), _MOST_SNAPSHOTS, max(1, _MOST_TREES // len(stored.snapshots.part_blocks or [0])))
    return stored.order[np.linspace(0, len(stored.order) - 1, count).astype(int)]


def draw_detail(figure: "Figure", stored: StoredResult, viewer: Viewer) -> None:
    cuts, shapes = viewer.cuts(), []
    if isinstance(stored.basis, LegendreBasis):
        maps, label = [100 * kept_share(stored, stored.basis, cut) for cut in cuts], "coefficients kept [%]"
    else:
        maps, label = [finest_level(stored, viewer, cut) for cut in cuts], "finest level"
    colours = {"cmap": "magma", "vmin": 0, "vmax": max(map(np.max, maps)) or 1}
    for axes, cut, values in zip(figure.subplots(1, len(cuts), squeeze=False)[0], cuts, maps, strict=True):
        picture = viewer.picture(cut, values[None])
        shapes.append(draw_picture(axes, viewer.layout, picture, 0, label, colours))
        axes.set_title(picture.place)
    fit_height(figure, 1, max(1.5, len(cuts)), max(shapes))


def kept_share(stored: StoredResult, basis: LegendreBasis, cut: Cut) -> Floats:
    """Stored values for each point and field: a block's are spread evenly over the points under its node."""
    bricks, order = basis.bricks, basis.layout.point_order
    indices = [np.array(line) for line in cut]
    if order is not None:
        indices = [np.argsort(order)[indices[0]]]
    shares, rows = np.zeros([len(line) for line in cut]), sampled_rows(stored)
    for part, box in enumerate(basis.boxes()):
        inside = [
            np.flatnonzero((side.start <= own) & (own < side.stop)) for own, side in zip(indices, box, strict=True)
        ]
        if not all(map(len, inside)):
            continue
        shape = tuple(box_shape(box)[axis] for axis in bricks.tree_axes)
        tree = basis.frame.tree(shape, np.dtype(np.float64))
        blocks = np.zeros(len(tree.nodes))
        for row in rows.tolist():
            own = range(row, row + 1)
            keys = stored.snapshots.load(stored.snapshots.chunks(part, own), own).keys & ((1 << CHANNEL_SHIFT) - 1)
            blocks += np.bincount(tree.nodes[tree.keys.searchsorted(keys, side="right") - 1], minlength=len(blocks))
        points = np.ix_(*(own[chosen] - side.start for own, chosen, side in zip(indices, inside, box, strict=True)))
        for level, entry in enumerate(tree.levels[:-1]):
            counts, edge = entry[NODES:][-len(shape) :], node_length(len(shape)) << level
            nodes = entry[FIRST_NODE] + np.ravel_multi_index(
                [points[axis] // edge for axis in bricks.tree_axes], counts
            )
            # A node at the brick's end spans fewer points, and its blocks hold fewer values.
            spans = (length - points[axis] // edge * edge for axis, length in zip(bricks.tree_axes, shape, strict=True))
            spans = (span.clip(ORDER, edge) for span in spans)
            held = math.prod(ORDER * np.ceil(span / (NODE << level)) / span for span in spans)
            shares[np.ix_(*inside)] += blocks[nodes] * held
    return np.minimum(shares / (len(rows) * bricks.channels), 1)


def finest_level(stored: StoredResult, viewer: Viewer, cut: Cut) -> Floats:
    """The mean over the sampled snapshots of the finest level at which any field has a block."""
    basis = cast(AdaptiveBasis, viewer.region.basis)
    geometry, rows = basis.geometry, sampled_rows(stored)
    lines = [cut[axis] for axis in viewer.long]
    points = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, geometry.axes)
    deepest = cast(AdaptiveBasis, stored.basis).level
    blocks = ((points << deepest) // (np.array(geometry.intervals) << basis.level)).clip(0, (1 << deepest) - 1)
    codes, back = np.unique(treecodes(blocks), return_inverse=True)
    levels = np.zeros((len(rows), len(codes)))
    for own, row in zip(levels, rows.tolist(), strict=True):
        for field in range(basis.fields):
            for level, held in enumerate(Combination(geometry, stored.snapshots, [row]).codes(field)[: deepest + 1]):
                if len(held):
                    np.maximum(own, level * among(codes >> geometry.axes * (deepest - level), held), out=own)
    return levels.mean(axis=0)[back].reshape([len(line) for line in cut])
