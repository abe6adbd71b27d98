"""The rank that an error will take, guessed from the inner products of a few snapshots."""

import math
from collections.abc import Callable

import numpy as np

from streampod.core.arrays import Floats, Ints

GramOf = Callable[[Ints], Floats]
"""From ascending places in time to the matrix of those snapshots' inner products."""

_FULL = 0.6  # of a sample: if it takes more modes, the series may take many more than the sample shows
_MOST_EXTRAPOLATED = 6  # times the sample
_LONGEST_BURST = 16


def guess_rank(gram_of: GramOf, count: int, sample: int, centre: bool, share: float) -> float:
    """The modes that lose no more than `share` of the energy of `count` snapshots. It asks for up to three `sample`s.

    Snapshots spread over the series show a low rank as it is. Otherwise the rank grows with the series, at the rate
    that a burst of snapshots shows.
    """
    size = min(count, sample)
    offsets = 0.618034 * np.arange(size) ** 2 % 1  # so that a periodic flow is not caught at one phase
    spread = gram_of(
        np.unique(((np.arange(size) + offsets) * count / size).astype(int) if size < count else range(size))
    )
    if len(spread) <= centre or (energy := _spectrum(spread, centre).sum() / (len(spread) - centre)) <= 0:
        return 0.0
    loss, size = share * energy, len(spread)
    least = _modes(spread, centre, loss)
    if size == count or least < _FULL * size:
        return least
    half = (_modes(spread[::2, ::2], centre, loss) + _modes(spread[1::2, 1::2], centre, loss)) / 2
    guess = _rate(gram_of, count, min(size, _LONGEST_BURST), loss) * count
    return max(least, min(guess, count - centre, _levelled(half + centre, least + centre, size, count)))


def _spectrum(gram: Floats, centre: bool) -> Floats:
    """Ascending."""
    if centre:
        gram = gram - gram.mean(axis=0)
        gram -= gram.mean(axis=1)[:, None]
    return np.maximum(np.linalg.eigvalsh(gram), 0)


def _modes(gram: Floats, centre: bool, loss: float) -> float:
    """That lose `loss` of each snapshot, with a fraction for the last."""
    tails = np.append(0, np.cumsum(_spectrum(gram, centre)))
    return len(gram) - float(np.interp(loss * (len(gram) - centre), tails, np.arange(len(tails))))


def _rate(gram_of: GramOf, count: int, size: int, loss: float) -> float:
    """The modes that each further snapshot adds. Where a burst takes few, one with wider steps shows that better."""

    def modes_at(stride: int) -> float:
        burst = gram_of((count - size * stride) // 2 + stride * np.arange(size))
        return _modes(burst, True, loss) * (size - 1) / max(1, len(burst) - 1) if len(burst) > 1 else size - 1

    modes, stride = modes_at(1), 1
    if modes < _FULL / 2 * size and (stride := min(count // size, int(_FULL * size / max(modes, 0.5)))) > 1:
        modes = modes_at(stride)
    return modes / ((size - 1) * stride)


def _levelled(half: float, whole: float, size: int, count: int) -> float:
    """From the modes of half a sample and of all of it, if they show the rank levelling off; else infinite.

    It takes `1 / modes² = 1 / (rate · snapshots)² + 1 / rank²`.
    """
    growing = (half**-2 - whole**-2) / 3
    level = whole**-2 - growing
    return (level + growing * (size / count) ** 2) ** -0.5 if level > (_MOST_EXTRAPOLATED * size) ** -2 else math.inf
