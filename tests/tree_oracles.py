"""Dense, slow and plain versions of what the trees compute, and WABBIT files written from the format's description."""

import functools
import itertools

import h5py
import numpy as np

MIDPOINT = {2: [1 / 2] * 2, 4: np.array([-1, 9, 9, -1]) / 16, 6: np.array([3, -25, 150, 150, -25, 3]) / 256}


def extended(values, ghosts, order, periodic):
    """Ghosts along the first axis."""
    if periodic:
        return values[np.arange(-ghosts, len(values) + ghosts) % len(values)]
    weights = np.vander(np.arange(-ghosts, 0.0), order) @ np.linalg.inv(np.vander(np.arange(float(order))))
    before, after = (np.tensordot(weights, end[:order], 1) for end in (values, values[::-1]))
    return np.concatenate([before, values, after[::-1]])


def refined(values, order, periodic):
    for axis, wraps in enumerate(periodic):
        lines = np.moveaxis(values, axis, 0)
        padded, gaps = extended(lines, order // 2, order, wraps), len(lines) - (not wraps)
        fine = np.empty((len(lines) + gaps, *lines.shape[1:]))
        fine[::2] = lines
        fine[1::2] = sum(weight * padded[1 + shift :][:gaps] for shift, weight in enumerate(MIDPOINT[order]))
        values = np.moveaxis(fine, 0, axis)
    return values


def lattice(leaves, periodic, order, level):
    """The dense field of `{(level, position): block}`: refine, then overwrite what the leaves own."""
    intervals = [side - 1 for side in next(iter(leaves.values())).shape]
    coarsest, dense = min(own for own, _ in leaves), None
    for current in range(coarsest, level + 1):
        shape = [(n << current) + (not wraps) for n, wraps in zip(intervals, periodic, strict=True)]
        dense = np.zeros(shape) if dense is None else refined(dense, order, periodic)
        for (own, position), block in leaves.items():
            if own >= current:
                stride, inside, outside = 1 << own - current, [], []
                for n, place, wraps in zip(intervals, position, periodic, strict=True):
                    points = place * n + np.arange(n + (not wraps and place == 2**own - 1))
                    inside.append(np.flatnonzero(points % stride == 0))
                    outside.append(points[inside[-1]] // stride)
                dense[np.ix_(*outside)] = block[np.ix_(*inside)]
    return dense


@functools.cache
def mass_matrix(points, order, periodic):
    """The mean over the axis of the products of its interpolating functions, by extrapolated trapezoid sums."""
    if periodic and order < 6:
        taps = {
            2: [2 / 3, 1 / 6],
            4: [
                0.8009680404299244,
                0.13704178233326222,
                -0.04024485728521606,
                0.002795127767100863,
                -7.592473960186964e-05,
                -1.482905070349005e-07,
            ],
        }[order]
        return sum(taps[abs(k)] * np.roll(np.eye(points), k, 0) for k in range(1 - len(taps), len(taps))) / points
    functions, sums = np.eye(points), []
    for _ in range(9):
        functions = refined(functions, order, [periodic])
        weights = np.ones(len(functions))
        weights[[0, -1]] = 1 if periodic else 0.5
        sums.append(functions.T @ (functions * weights[:, None]) / weights.sum())
    return (4 * sums[-1] - sums[-2]) / 3


def mean_products(fields, order, periodic):
    """The matrix of the mean products of the interpolants of dense `fields`, shaped (count, ..., *grid)."""
    weighted = fields = np.asarray(fields)
    for axis, wraps in enumerate(periodic, fields.ndim - len(periodic)):
        matrix = mass_matrix(fields.shape[axis], order, wraps)
        weighted = np.moveaxis(np.tensordot(matrix, weighted, (1, axis)), 0, axis)
    return fields.reshape(len(fields), -1) @ weighted.reshape(len(fields), -1).T


def graded_places(spots, axes, finest):
    """The leaves (level, position) of a graded tree that is finest at the `spots` of the unit box."""
    places, open_places = [], [(0, (0,) * axes)]
    while open_places:
        level, position = open_places.pop()
        distances = abs(np.floor(np.asarray(spots) * 2**level) - position)
        near = np.minimum(distances, 2**level - distances).max(axis=1).min() <= (level < finest - 1)
        if level < finest and near:
            children = itertools.product(*((2 * place, 2 * place + 1) for place in position))
            open_places += [(level + 1, child) for child in children]
        else:
            places.append((level, position))
    return places


def sampled(function, places, intervals):
    """Leaves with the values of `function` of the unit box's coordinates, in the order of the array's axes."""
    return {
        (level, position): function(
            *np.meshgrid(
                *((place + np.arange(n + 1) / n) / 2**level for place, n in zip(position, intervals, strict=True)),
                indexing="ij",
            )
        )
        for level, position in places
    }


def write_file(path, leaves, *, time=0.0, lengths=None, periodic=None, version=20240410, dtype="f8"):
    """`lengths` and `periodic` are in the order of the array's axes."""
    places, blocks = list(leaves), np.array(list(leaves.values()), dtype)
    axes, depth = blocks.ndim - 1, max(level for level, _ in places) + 1
    lengths, intervals = np.array(lengths or [1.0] * axes), np.array(blocks.shape[1:]) - 1
    digits = np.full((len(places), depth), -1)
    for row, (level, position) in zip(digits, places, strict=True):
        x, y, z = (*position[::-1], 0)[:3]
        row[:level] = [2 * (x >> bit & 1) + (y >> bit & 1) + 4 * (z >> bit & 1) for bit in range(level)[::-1]]
    with h5py.File(path, "w") as file:
        attributes = file.create_dataset("blocks", data=blocks).attrs
        attributes.update({"domain-size": lengths[::-1], "time": [time], "total_number_blocks": [len(places)]})
        file["coords_origin"] = np.array([lengths * position / 2**level for level, position in places], dtype)
        file["coords_spacing"] = np.array([lengths / intervals / 2**level for level, _ in places], dtype)
        if version:
            attributes["version"] = [version]
            attributes["periodic_BC"] = np.array([*(periodic or [1] * axes)[::-1], 1][:3], "i4")
        if version == 20240410:
            attributes["max_level"] = [depth]
            file["level"] = np.array([level for level, _ in places], "i4")
            file["block_treecode_num"] = digits.clip(0) @ (2**axes) ** np.arange(depth)[::-1]
        else:
            file["block_treecode"] = digits.astype("i4")
    return str(path)


def read_file(path):
    """The leaves, by the coordinates alone."""
    with h5py.File(path) as file:
        blocks, lengths = file["blocks"][()].astype(float), file["blocks"].attrs["domain-size"][::-1]
        sides = file["coords_spacing"][()] * (np.array(blocks.shape[1:]) - 1)
        levels = np.rint(np.log2(lengths[0] / sides[:, 0])).astype(int).tolist()
        positions = np.rint(file["coords_origin"][()] / sides).astype(int).tolist()
    return {(level, tuple(place)): block for level, place, block in zip(levels, positions, blocks, strict=True)}


def random_leaves(rng, intervals, finest):
    places = graded_places(rng.random((1, len(intervals))), len(intervals), finest)
    return sampled(lambda *axes: rng.standard_normal(axes[0].shape), places, intervals)


WRAPS = (True, True)


def write_series(folder, count, *, fields=("ux",), periodic=WRAPS, intervals=(4, 8), finest=4, shift=0.0, **variant):
    """Pulses that move, each on its own grid; returns their dense fields."""
    folder.mkdir(exist_ok=True)
    dense = []
    for step, (number, name) in itertools.product(range(count), enumerate(fields)):
        centre = np.array([0.5, 0.05 * step + 0.02, 0.3])[-len(intervals) :]

        def pulse(*axes, centre=centre, number=number):
            return shift + np.exp(-sum((x - c) ** 2 for x, c in zip(axes, centre, strict=True)) * 20 * (1 + number))

        leaves = sampled(pulse, graded_places([centre], len(intervals), finest), intervals)
        path = write_file(folder / f"{name}_{step:012d}.h5", leaves, time=step / 4, periodic=periodic, **variant)
        dense.append(lattice(read_file(path), periodic, 4, finest))
    return np.reshape(dense, (count, len(fields), *dense[0].shape))
