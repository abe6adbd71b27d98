"""Kernels that compress one brick: transform it, drop the weakest blocks, and choose the step for the rest."""

from typing import Any

import numpy as np

from streampod.legendre.simd import copy_eight, flush_denormals, restore_denormals
from streampod.legendre.transform import analyse_node, reduce_level, squares
from streampod.legendre.tree import CHANNEL_SHIFT, FIRST_NODE, LEVEL_SHIFT, OFFSET
from streampod.store.jit import address, inner_kernel, kernel, pointer

Array = np.ndarray
Pointer = Any

BINS = 256  # four to an octave of energy
NODE_SHARE, BLOCK_SHARE = 0.4, 0.6  # of the allowance, at most: for whole nodes, and with single blocks
SKIPPED_SHARE = 1e-4  # for tiles that are not even transformed
# A block is worth dropping while its energy is within this factor of the rounding error that it would have had.
WORTH = 6.0

# The columns of `report`.
ENERGY, ERROR, INVERSE, SKIPPED = range(4)
# What a point is, in `states`.
VALID, MISSING, EXCLUDED = range(3)


@inner_kernel
def _bin(energy: float, top: int) -> int:
    """The exponent and the first two bits of the mantissa, counted down from those of the allowance."""
    return max(0, min(BINS - 1, int(np.float64(energy).view(np.int64) >> 50) - top + BINS - 2))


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
def _rounding_error(values: Pointer, count: int, inverse: Any) -> float:
    total = 0.0
    for start in range(0, count, 512):
        run, partial = pointer(values, start), inverse - inverse
        for i in range(min(512, count - start)):
            scaled = run[i] * inverse
            offset = scaled - np.rint(scaled)
            partial += offset * offset
        total += partial
    return total / np.float64(inverse) ** 2


@inner_kernel
def _choose_step(values: Pointer, count: int, allowance: float, energy: float, slot: Pointer) -> tuple[float, float]:
    """About the largest step whose rounding error is within the allowance: its inverse, and that error.

    Writing to `slot` rounds the inverse to the type of the values.
    """
    finest = np.sqrt(energy) * 2.0**-62
    step = np.sqrt(11.7 * allowance / count)  # right for values that are large against the step
    best, best_error = 0.0, 0.0
    for attempt in range(8):
        if attempt == 7:
            if best:
                break
            step = np.sqrt(3.99 * allowance / count)  # safe for any values
        slot[0] = 1 / max(step, finest)
        error = _rounding_error(values, count, slot[0])
        if (error <= allowance or attempt == 7) and (not best or slot[0] < best):
            best, best_error = np.float64(slot[0]), error
        if 0.88 * allowance <= error <= allowance:
            break
        step *= min(4.0, (0.95 * allowance / error) ** 0.6)
    return best, best_error


@inner_kernel
def _sampled_energy(values: Pointer, count: int) -> float:
    """A lower bound, from 3 % of the values."""
    energy = 0.0
    for start in range(0, count - 63, 33 * 64):
        energy += squares(pointer(values, start), 64)
    return energy


@kernel
def thin(
    bricks: Array, relative: float, absolute: Array, least: float, most: float,
    axes: int, levels: Array, filters: Array, node_keys: Array, nodes: Array,
    pyramids: Array, scratch: Array, energies: Array, counts: Array, keys: Array, values: Array, report: Array,
) -> int:  # fmt: skip
    """Compress each of `bricks` (rows, channels, points), losing at most `relative * energy + absolute[row]`.

    Fills `counts`, `keys`, `values` (from its second block on) and `report`, and returns the number of blocks. A row
    whose energy is not between `least` and `most` gets no blocks. `energies` is scratch for the bins, all nodes, and
    a row's blocks. `pyramids` must be zero where the levels don't write.
    """
    mode = flush_denormals()
    count, channels, size, bands = len(levels) - 1, bricks.shape[1], values.shape[1], 1 << axes
    level_values, filter_values, node_count = levels.shape[1], filters[0].size, len(nodes)
    work, bins, node_energies = pointer(scratch, 0), pointer(energies, 0), pointer(energies, 2 * BINS)
    block_energies = pointer(node_energies, channels * node_count)
    total = 0
    for row in range(len(bricks)):
        energy = skipped = 0.0
        whole, points = pointer(bricks, row * channels * bricks.shape[2]), channels * bricks.shape[2]
        negligible = SKIPPED_SHARE * relative * _sampled_energy(whole, points) / (channels * node_count * 16)
        for channel in range(channels):
            source = pointer(bricks, (row * channels + channel) * bricks.shape[2])
            for number in range(count):
                level, above = pointer(levels, number * level_values), pointer(levels, (number + 1) * level_values)
                target = pointer(pyramids, channel * pyramids.shape[1] + above[OFFSET])
                sums = pointer(node_energies, channel * node_count + level[FIRST_NODE])
                matrices = pointer(filters, number * filter_values)
                skipped += reduce_level(source, axes, level, above, matrices, target, sums, negligible, work)
                source = target
            node_energies[(channel + 1) * node_count - 1] += squares(
                source, size << axes
            )  # the root joins the top node
        for n in range(channels * node_count):
            energy += node_energies[n]
        counts[row], report[row, ENERGY], report[row, ERROR], report[row, INVERSE] = 0, energy, energy, 1.0
        report[row, SKIPPED] = skipped
        allowance = (np.sqrt(relative * energy + absolute[row]) - np.sqrt(skipped)) ** 2
        if not least <= energy <= most or allowance >= energy:
            continue

        top = np.float64(allowance).view(np.int64) >> 50
        last = _last_dropped_bin(node_energies, channels * node_count, NODE_SHARE * allowance, allowance, top, bins)
        first, dropped = total, 0.0
        for channel in range(channels):
            for n in range(node_count):
                node_energy = node_energies[channel * node_count + nodes[n]]
                if node_energy == 0 or _bin(node_energy, top) <= last:
                    dropped += node_energy
                    continue
                number = count - 1 - (node_keys[n] >> LEVEL_SHIFT)
                level = pointer(levels, number * level_values)
                source = pointer(bricks, (row * channels + channel) * bricks.shape[2])
                if number:
                    source = pointer(pyramids, channel * pyramids.shape[1] + level[OFFSET])
                # Block 0 repeats the parent, except at the top. It lands on the block before, which is put back.
                skip = 1 if n else 0
                out, saved = pointer(values, (total + 1 - skip) * size), pointer(values, 0)
                for i in range(size if skip and total else 0):
                    saved[i] = out[i]
                analyse_node(source, axes, level, pointer(filters, number * filter_values), nodes[n], out, work)
                for i in range(size if skip and total else 0):
                    out[i] = saved[i]
                for band in range(skip, bands):
                    block, place = pointer(out, band * size), pointer(values, (total + 1) * size)
                    block_energies[total - first] = squares(block, size)
                    if block_energies[total - first] > 0:
                        keys[total] = channel << CHANNEL_SHIFT | node_keys[n] | band
                        _move(block, place, size)
                        total += 1

        left = allowance - dropped
        last = _last_dropped_bin(block_energies, total - first, BLOCK_SHARE * allowance - dropped, left, top, bins)
        end, total = total, first
        for block_number in range(first, end):
            if _bin(block_energies[block_number - first], top) <= last:
                dropped += block_energies[block_number - first]
            else:
                keys[total] = keys[block_number]
                _move(pointer(values, (block_number + 1) * size), pointer(values, (total + 1) * size), size)
                total += 1
        if total > first:
            kept = pointer(values, (first + 1) * size)
            inverse, rounding = _choose_step(kept, (total - first) * size, allowance - dropped, energy, work)
            counts[row], report[row, ERROR], report[row, INVERSE] = total - first, dropped + rounding, inverse
    restore_denormals(mode)
    return total


@inner_kernel
def _move(source: Pointer, target: Pointer, size: int) -> None:
    if address(source) != address(target):
        for i in range(0, size, 8):
            copy_eight(pointer(source, i), pointer(target, i))


@kernel
def prepare(
    values: Array, reference: Array, roots: Array, states: Array, scales: Array, boosts: Array, out: Array, sizes: Array
) -> None:
    """`out = (values - reference) * roots * scales[field] * boosts[row]`, and zero at the points that are not VALID.

    `values` and `out` are (rows, fields, points). `reference` and `states` (fields, points) and `roots` (points) may
    be empty. `sizes` gets each row's sum of magnitudes before the boost: NaN where a MISSING point has a value.
    """
    points = values.shape[2]
    has_reference, has_roots, has_states = reference.size > 0, roots.size > 0, states.size > 0
    root = pointer(roots, 0)
    for row in range(len(values)):
        size, boost = 0.0, boosts[row]
        for field in range(values.shape[1]):
            start, scale = (row * values.shape[1] + field) * points, scales[field]
            source, target = pointer(values, start), pointer(out, start)
            base, state = pointer(reference, field * points), pointer(states, field * points)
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
