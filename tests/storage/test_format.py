"""A reader written from docs/store-format.md, which uses nothing of streampod, against what streampod reads."""

import itertools
import json
import struct

import google_crc32c
import numpy as np
import pytest
from numcodecs import zstd
from oracle import waves

import streampod


def record(path):
    return json.loads(path.read_text())["value"]


def planes(content, count):
    """Unsigned integers from byte planes, lowest first."""
    table = np.frombuffer(content, np.uint8).reshape(-1, count).astype(np.uint64)
    return sum(plane << np.uint64(8 * number) for number, plane in enumerate(table))


def read_forest(paths):
    trees = {}
    for content in (path.read_bytes() for path in paths):
        magic, size, index_bytes, ledger_bytes, crc = struct.unpack("<8sqqqI", content[-36:])
        start = len(content) - 36 - ledger_bytes - index_bytes
        assert magic == b"SPODSEG1" and google_crc32c.value(content[start:-4]) == crc
        index = np.frombuffer(zstd.decompress(content[start : start + index_bytes]), np.uint8).reshape(80, -1)
        for part, _, _, first_row, rows, blocks, _, crc, offset, length in index.T.copy().view("<i8").tolist():
            assert google_crc32c.value(content[offset : offset + length]) == crc
            chunk = zstd.decompress(content[offset : offset + length])
            counts, steps = np.frombuffer(chunk, "<i8", rows), np.frombuffer(chunk, "<f8", rows, 8 * rows)
            keys = planes(chunk[16 * rows : 16 * rows + 8 * blocks], blocks).view(np.int64).cumsum()
            zigzag = planes(chunk[16 * rows + 8 * blocks :], blocks * size).reshape(blocks, size)
            integers = (zigzag >> np.uint64(1)).astype(np.int64) ^ -(zigzag & np.uint64(1)).astype(np.int64)
            for row, key, block in zip(np.repeat(np.arange(rows), counts), keys.tolist(), integers, strict=True):
                trees.setdefault((first_row + row, part), {})[key] = block * steps[row]
    return trees


def treecode(place, counts):
    code = shift = 0
    for bit, axis in itertools.product(range(20), reversed(range(len(place)))):
        if counts[axis] > 1 << bit:
            code, shift = code | (place[axis] >> bit & 1) << shift, shift + 1
    return code


def expand(tree, channel, shape, filters):
    axes, levels = len(shape), max(1, (-(-max(shape) // 8) - 1).bit_length())
    coarse = tree.get(channel << 48, np.zeros(8**axes)).reshape((8,) * axes)
    for depth in range(levels):
        level = levels - 1 - depth
        counts = [-(-length // (16 << level)) for length in shape]
        fine = np.zeros([16 * count for count in counts])
        for place in np.ndindex(*counts):
            node = np.zeros((16,) * axes)
            node[(slice(8),) * axes] = coarse[tuple(slice(8 * i, 8 * i + 8) for i in place)]
            for band, halves in enumerate(np.ndindex((2,) * axes)):
                key = channel << 48 | depth << 40 | treecode(place, counts) << axes | band
                if band and key in tree:
                    node[tuple(slice(8 * h, 8 * h + 8) for h in halves)] = tree[key].reshape((8,) * axes)
            for axis in range(axes):
                node = np.tensordot(node, filters[axis, 0, level, int(place[axis] == counts[axis] - 1)], (0, 0))
            fine[tuple(slice(16 * i, 16 * i + 16) for i in place)] = node
        coarse = fine
    return coarse[tuple(map(slice, shape))]


@pytest.mark.parametrize("shape", [(100,), (70, 21), (9, 40, 18)])
def test_the_documented_format_is_the_real_one(shape, tmp_path):
    series = np.stack([waves(5, shape, seed=seed) + 4 for seed in range(2)], axis=1)
    result = streampod.pod(series, tmp_path, component_axis=1, center=True, error=1e-6)
    data = tmp_path / "store/data"
    state = record(data / "state.json")
    files = [data / name for name in record(data / state["manifest"])]
    folder = data / state["result"].partition("/")[0]
    filters, reference = np.load(folder / "filters.npy"), np.load(folder / "reference-0.npy").reshape(2, *shape)
    snapshots, modes = (read_forest([f for f in files if f.parent.name == name]) for name in ("snapshots", "modes"))
    for field in range(2):
        assert np.allclose(
            expand(snapshots[3, 0], field, shape, filters) + reference[field],
            result.snapshots[3, field],
            rtol=0,
            atol=1e-12,
        )
        assert np.allclose(expand(modes[1, 0], field, shape, filters), result.modes[1, field], rtol=0, atol=1e-12)
        assert np.allclose(
            expand(modes[result.rank, 0], field, shape, filters) + reference[field],
            result.mean[field],
            rtol=0,
            atol=1e-12,
        )
