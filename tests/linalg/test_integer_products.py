"""The products of small integers against int64 in numpy, up to the edges where they must give way to BLAS."""

import numpy as np
import pytest

from streampod.linalg import integers

PATTERNS = {
    "random": lambda random, shape, largest: random.integers(-largest, largest + 1, shape),
    "signs": lambda random, shape, largest: random.choice([-largest, largest], shape),
    "constant rows": lambda random, shape, largest: random.choice([-largest, largest], (shape[0], 1)) * np.ones(shape),
    "spikes": lambda random, shape, largest: random.choice([-largest, 0, largest], shape, p=[0.005, 0.99, 0.005]),
}


def panel(pattern, shape, largest, seed=0):
    return PATTERNS[pattern](np.random.default_rng(seed), shape, largest).astype(np.int16)


def correlation(*sides):
    packed = integers.packed(list(sides), [np.empty(side.size, np.int8) for side in sides])
    if packed is None:
        return None
    out, (rows, columns) = np.zeros((len(sides[0]), len(sides[-1]))), (len(sides[0]), len(sides[-1]))
    places = np.arange(rows), np.arange(columns), np.ones(rows), np.ones(columns)
    integers.add_correlation(out, *packed[0], packed[-1].words, *places, len(sides) == 1, integers.work_array())
    return out


@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.parametrize("largest", [1, 4, 5, 13, 14, 63, 64, 127, 128, 129, 1000, 1030, 32767])
def test_a_correlation_is_exact_unless_a_sum_may_overflow(pattern, largest):
    for rows, width in [(40, 64), (47, 130), (70, 2048), (41, 4480)]:
        left, right = panel(pattern, (rows, width), largest), panel(pattern, (65, width), largest, seed=1)
        own, crossed = correlation(left), correlation(left, right)
        if min(width, 2048) * largest**2 < 0.98 * 2**31:
            assert own is not None and crossed is not None
        wide = left.astype(np.int64)
        assert own is None or np.array_equal(own, np.tril(wide @ wide.T))
        assert crossed is None or np.array_equal(crossed, wide @ right.T)
