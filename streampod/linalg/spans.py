"""Spans of the key space. A position is `part * 2**63 + key`, so one interval can run across parts."""

from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np

from streampod.store.codec.chunks import KEY_END
from streampod.store.forest import Forest

Span = tuple[int, int]
PART = 1 << 63
EVERYTHING: Span = (0, PART << 40)


def parts_within(span: Span, parts: Iterable[int]) -> Iterator[tuple[int, range]]:
    """Those of `parts` that the span touches, each with its range of keys."""
    for part in sorted(parts):
        keys = range(max(0, span[0] - part * PART), min(KEY_END, span[1] - part * PART))
        if keys:
            yield part, keys


def position(part: int, key: int) -> int:
    return (part + 1) * PART if key == KEY_END else part * PART + key


def gaps(done: Iterable[Span]) -> list[Span]:
    missing, reached = [], 0
    for start, stop in (*sorted(done), (EVERYTHING[1], EVERYTHING[1])):
        if start > reached:
            missing.append((reached, start))
        reached = max(reached, stop)
    return missing


def split(spans: Iterable[Span], cuts: Iterable[int]) -> list[Span]:
    ordered = sorted(set(cuts))
    return [
        piece for start, stop in spans for piece in pairwise([start, *(c for c in ordered if start < c < stop), stop])
    ]


def even_cuts(forest: Forest, shares: int) -> list[int]:
    """Positions that divide the forest's blocks into about `shares` equal spans."""
    parts = sorted(forest.part_blocks)
    if shares < 2 or not parts:
        return []
    reached = np.cumsum([forest.part_blocks[part] for part in parts])
    cuts = []
    samples: dict[int, np.ndarray] = {}
    for target in np.arange(1, shares) * reached[-1] / shares:
        number = int(np.searchsorted(reached, target))
        part = parts[number]
        key = 0
        if len(parts) < 8 * shares:
            if part not in samples:
                samples = {part: _sample_keys(forest, part)}
            share = 1 - (reached[number] - target) / forest.part_blocks[part]
            key = int(samples[part][min(round(share * len(samples[part])), len(samples[part]) - 1)])
        cuts.append(position(part, key))
    return cuts


def _sample_keys(forest: Forest, part: int) -> np.ndarray:
    """Ascending keys, as dense as the part's blocks are: where chunks start, if rows have many."""
    keys = []
    for row in np.unique(np.linspace(0, len(forest) - 1, 5).astype(int)).tolist():
        rows = range(row, row + 1)
        chunks = forest.chunks(part, rows)
        keys.append(chunks["first_key"] if len(chunks) >= 4 else forest.load(chunks, rows).keys)
    found = np.sort(np.concatenate(keys))
    return found if len(found) else np.zeros(1, np.int64)
