"""Folding a long vector into a short one with random signs, which nearly keeps its dot products with others."""

from functools import cache

import numpy as np

from streampod.core.arrays import Floats

WIDTH = 1 << 13
_SIGNS = 1 << 16


@cache
def _signs() -> Floats:
    return 1.0 - 2 * np.random.default_rng(0).integers(2, size=_SIGNS + WIDTH)


class Folding:
    """The sum of the pieces that are added to it."""

    def __init__(self) -> None:
        self.values = np.zeros(WIDTH)

    def add(self, piece: Floats, name: int) -> None:
        """Pieces of the same `name` are the same part of their vectors."""
        flat = piece.reshape(-1)
        for start in range(0, len(flat), WIDTH):
            run, mixed = flat[start : start + WIDTH], hash((name, start))
            place = (mixed >> 20) % (WIDTH - len(run) + 1)
            self.values[place : place + len(run)] += run * _signs()[mixed % _SIGNS :][: len(run)]
