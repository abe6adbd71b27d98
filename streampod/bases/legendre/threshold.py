"""Kernels that compress one brick: transform it, drop the weakest blocks, and choose the step for the rest."""

from typing import Any

import numpy as np

from streampod.bases.legendre.reduction import list_bands, next_free, reduce_level
from streampod.bases.legendre.simd import flush_denormals, restore_denormals, rounding_squares, subtract_row
from streampod.bases.legendre.transform import SQUARE, analyse_node, squares
from streampod.bases.legendre.tree import CHANNEL_SHIFT, FIRST_NODE, LEVEL_SHIFT, OFFSET
from streampod.store.kernels.jit import kernel
from streampod.store.kernels.marks import inner_kernel
from streampod.store.kernels.pointers import address, pointer, prefetch

Array = np.ndarray
Pointer = Any

BINS, _BIN_SHIFT = 512, 48  # sixteen to an octave of energy
NODE_SHARE, BLOCK_SHARE = 0.9, 0.99  # of the allowance, at most: for whole nodes, and with single blocks
SKIPPED_SHARE = 1e-4  # for tiles that are not even transformed
# A block is worth dropping while its energy is within this factor of the rounding error that it would have had.
WORTH = 6.0
_SPACING = 33  # between the runs of values that estimate a brick's energy
_SAMPLING = 13  # a stride that meets every band of the nodes

# The columns of `report`.
ENERGY, ERROR, INVERSE, SKIPPED = range(4)
# What a point is, in `point_status`.
VALID, MISSING, EXCLUDED = range(3)


@inner_kernel
def _bin(energy: float, top: int) -> int:
    """The exponent and the first four bits of the mantissa, counted down from those of the allowance."""
    return max(0, min(BINS - 1, int(np.float64(energy).view(np.int64) >> _BIN_SHIFT) - top + BINS - 2))


@inner_kernel
def _last_dropped_bin(energies: Pointer, count: int, most: float, allowance: float, top: int, bins: Pointer) -> int:
    """The highest bin such that it and all below hold at most `most` energy, and are worth dropping; or -1."""
    for b in range(2 * BINS):
        bins[b] = 0
    for n in range(count):
        b = _bin(energies[n], top)
        bins[2 * b] += energies[n]
        bins[2 * b + 1] += 1
    last, dropped, kept = -1, 0.0, float(count)
    for b in range(BINS - 1):
        energy, members = bins[2 * b], bins[2 * b + 1]
        dropped += energy
        kept -= members
        if dropped > most:
            break
        if members and energy * kept <= WORTH * (allowance - dropped) * members:
            last = b
    return last


@inner_kernel
def _rounding_error(values: Pointer, places: Pointer, blocks: int, stride: int, size: int, inverse: Any) -> float:
    """Of every `stride`-th block."""
    total = 0.0
    for block in range(0, blocks, stride):
        run, partial = pointer(values, places[block] * size), inverse - inverse
        for start in range(0, size, SQUARE):
            for ahead in range(0, SQUARE, 16):
                prefetch(pointer(run, start + ahead + 12 * SQUARE))
            partial += rounding_squares(pointer(run, start), inverse)
        total += partial
    return total / np.float64(inverse) ** 2


@inner_kernel
def _choose_step(
    values: Pointer, places: Pointer, blocks: int, size: int, allowance: float, energy: float, slot: Pointer
) -> tuple[float, float]:
    """About the largest step whose rounding error is within the allowance: its inverse, and that error.

    Writing to `slot` rounds the inverse to the type of the values.
    """
    finest, count = np.sqrt(energy) * 2.0**-62, blocks * size
    step = np.sqrt(11.7 * allowance / count)  # right for values that are large against the step
    for _ in range(5 if blocks > 100 * _SAMPLING else 0):  # so that one pass over all values will mostly do
        slot[0] = 1 / max(step, finest)
        error = _SAMPLING * _rounding_error(values, places, blocks, _SAMPLING, size, slot[0])
        if 0.955 * allowance <= error <= 0.985 * allowance:
            break
        step *= min(4.0, (0.97 * allowance / error) ** 0.6)
    best, best_error = 0.0, 0.0
    for attempt in range(8):
        if attempt == 7:
            if best:
                break
            step = np.sqrt(3.99 * allowance / count)  # safe for any values
        slot[0] = 1 / max(step, finest)
        error = _rounding_error(values, places, blocks, 1, size, slot[0])
        if (error <= allowance or attempt == 7) and (not best or slot[0] < best):
            best, best_error = np.float64(slot[0]), error
        if 0.88 * allowance <= error <= allowance:
            break
        step *= min(4.0, (0.95 * allowance / error) ** 0.6)
    return best, best_error


@inner_kernel
def _sampled_energy(values: Pointer, base: Pointer, count: int, scratch: Pointer) -> float:
    """A lower bound, from 3 % of the values."""
    energy = 0.0
    for start in range(0, count - 63, _SPACING * 64):
        run = pointer(values, start)
        if address(base) != address(values):
            for n in range(0, 64, 16):
                subtract_row(pointer(run, n), pointer(base, start + n), pointer(scratch, n))
            run = scratch
        energy += squares(run, 64)
    return energy


@kernel
def threshold_bricks(
    bricks: Array, reference: Array, relative: float, absolute: Array, least: float, most: float,
    axes: int, levels: Array, filters: Array, node_keys: Array, nodes: Array,
    pyramids: Array, scratch: Array, energies: Array, records: Array,
    counts: Array, keys: Array, places: Array, values: Array, report: Array,
) -> int:  # fmt: skip
    """Compress each of `bricks` (rows, channels, points), losing at most `relative * energy + absolute[row]`.

    `reference` (flat, or empty) is subtracted from each.
    A kernel takes no structures, so the arguments go by line: the input, the tree's tables, scratch, and the output.
    Fills `counts`, `keys`, `places` (of the blocks in `values`) and `report`, and returns the number of blocks. A row
    whose energy is not between `least` and `most` gets no blocks. `energies` is scratch for the bins, all nodes, all of
    `values` and a row's blocks, and `records` for all nodes. `pyramids` must be zero where the levels don't write.
    """
    mode = flush_denormals()
    count, channels, size = len(levels) - 1, bricks.shape[1], values.shape[1]
    level_values, filter_values, node_count = levels.shape[1], filters[0].size, len(nodes)
    work, bins, node_energies = pointer(scratch, 0), pointer(energies, 0), pointer(energies, 2 * BINS)
    place_energies, node_records = pointer(node_energies, channels * node_count), pointer(records, 0)
    block_energies, blocks = pointer(place_energies, len(values)), pointer(values, 0)
    total, free = 0, 1  # the first block of `values` takes what is not kept
    for row in range(len(bricks)):
        energy = skipped = 0.0
        whole, points = pointer(bricks, row * channels * bricks.shape[2]), channels * bricks.shape[2]
        whole_base = pointer(reference, 0) if len(reference) else whole
        sampled = relative * _sampled_energy(whole, whole_base, points, work)
        negligible = SKIPPED_SHARE * sampled / (channels * node_count * 16)
        strong = WORTH * (_SPACING * sampled + absolute[row]) / (channels * node_count)
        for channel in range(channels):
            source, base = pointer(whole, channel * bricks.shape[2]), pointer(whole_base, channel * bricks.shape[2])
            for number in range(count):
                level, above = pointer(levels, number * level_values), pointer(levels, (number + 1) * level_values)
                target = pointer(pyramids, channel * pyramids.shape[1] + above[OFFSET])
                first = channel * node_count + level[FIRST_NODE]
                passed, free = reduce_level(
                    source, base, axes, level, above, pointer(filters, number * filter_values), target,
                    pointer(node_energies, first), negligible, strong if number < count - 1 else np.inf,
                    pointer(node_records, first), free, blocks, place_energies, work,
                )  # fmt: skip
                source, base, skipped = target, target, skipped + passed
            # The root joins the top node.
            node_energies[(channel + 1) * node_count - 1] += squares(source, size << axes)
        for n in range(channels * node_count):
            energy += node_energies[n]
        counts[row], report[row, ENERGY], report[row, ERROR], report[row, INVERSE] = 0, energy, energy, 1.0
        report[row, SKIPPED] = skipped
        allowance = (np.sqrt(relative * energy + absolute[row]) - np.sqrt(skipped)) ** 2
        if not least <= energy <= most or allowance >= energy:
            continue

        top = np.float64(allowance).view(np.int64) >> _BIN_SHIFT
        last = _last_dropped_bin(node_energies, channels * node_count, NODE_SHARE * allowance, allowance, top, bins)
        first, dropped = total, 0.0
        for channel in range(channels):
            for n in range(node_count):
                node_energy = node_energies[channel * node_count + nodes[n]]
                if node_energy == 0 or _bin(node_energy, top) <= last:
                    dropped += node_energy
                    continue
                record = node_records[channel * node_count + nodes[n]]
                if not record:
                    number = count - 1 - (node_keys[n] >> LEVEL_SHIFT)
                    level = pointer(levels, number * level_values)
                    source = pointer(whole, channel * bricks.shape[2])
                    base = pointer(whole_base, channel * bricks.shape[2])
                    if number:
                        source = base = pointer(pyramids, channel * pyramids.shape[1] + level[OFFSET])
                    skip = 1 if n else 0  # block 0 repeats the parent, except at the top
                    out, matrices = pointer(blocks, (free - skip) * size), pointer(filters, number * filter_values)
                    analyse_node(source, base, axes, level, matrices, nodes[n], blocks if skip else out, out, work)
                    record = list_bands(skip, axes, size, free, blocks, place_energies)
                    free = next_free(record)
                place = record >> 8
                for band in range(1 << axes):
                    if record >> band & 1:
                        keys[total], places[total] = channel << CHANNEL_SHIFT | node_keys[n] | band, place
                        block_energies[total - first] = place_energies[place]
                        total, place = total + 1, place + 1

        left = allowance - dropped
        last = _last_dropped_bin(block_energies, total - first, BLOCK_SHARE * allowance - dropped, left, top, bins)
        end, total = total, first
        for block_number in range(first, end):
            if _bin(block_energies[block_number - first], top) <= last:
                dropped += block_energies[block_number - first]
            else:
                keys[total], places[total] = keys[block_number], places[block_number]
                total += 1
        if total > first:
            kept, left = pointer(places, first), allowance - dropped
            inverse, rounding = _choose_step(blocks, kept, total - first, size, left, energy, work)
            counts[row], report[row, ERROR], report[row, INVERSE] = total - first, dropped + rounding, inverse
    restore_denormals(mode)
    return total


@kernel
def prepare(
    values: Array,
    reference: Array,
    sqrt_weights: Array,
    point_status: Array,
    scales: Array,
    boosts: Array,
    out: Array,
    sizes: Array,
) -> None:
    """`out = (values - reference) * sqrt_weights * scales[field] * boosts[row]`, or 0 where not VALID.

    `values` and `out` are (rows, fields, points). `reference` and `point_status` (fields, points) and `sqrt_weights`
    (points) may be empty. `sizes` gets each row's sum of magnitudes before the boost: NaN where a MISSING point
    has a value.
    """
    points = values.shape[2]
    has_reference, has_roots, has_states = reference.size > 0, sqrt_weights.size > 0, point_status.size > 0
    root = pointer(sqrt_weights, 0)
    for row in range(len(values)):
        size, boost = 0.0, boosts[row]
        for field in range(values.shape[1]):
            start, scale = (row * values.shape[1] + field) * points, scales[field]
            source, target = pointer(values, start), pointer(out, start)
            base, state = pointer(reference, field * points), pointer(point_status, field * points)
            if has_reference and not has_roots and not has_states:  # the common case, kept free of branches
                for i in range(points):
                    value = (np.float64(source[i]) - np.float64(base[i])) * scale
                    size += abs(value)
                    target[i] = value * boost
                continue
            for i in range(points):
                value = np.float64(source[i])
                if has_reference:
                    value -= base[i]
                value *= scale * root[i] if has_roots else scale
                if has_states:
                    unexpected = (state[i] == MISSING) & (source[i] == source[i])
                    value = value if state[i] == VALID else np.nan if unexpected else 0.0
                size += abs(value)
                target[i] = value * boost
        sizes[row] = size
