"""Spectral POD by Welch's method, from the snapshots' inner products alone. docs/spod.md has the formulas."""

import math
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streampod.analyses.analysis import Analysis
from streampod.analyses.clock import even_clock
from streampod.analyses.correlation import Correlation
from streampod.analyses.operators import leading_phases
from streampod.analyses.saving import Arrays, Desk, Saved
from streampod.arrays import Bools, Floats
from streampod.context import Context
from streampod.errors import InputError
from streampod.fields import Fields
from streampod.memory import MIB
from streampod.settings import parse_count, parse_share
from streampod.stored import StoredResult

_OTHERWISE = ", or fewer blocks: a longer --block, or less --overlap"
_READING_BYTES = 32 * MIB  # for tiles, or for computing what they would hold
_LONGEST_SPAN = 2048  # snapshots along a side of the correlation at a time; more is no faster


class Welch(NamedTuple):
    """That many `blocks` of `length` snapshots, each starting `hop` after the last."""

    length: int
    hop: int
    blocks: int

    @property
    def window(self) -> Floats:
        hamming = np.hamming(self.length)
        return hamming / hamming.sum()

    @property
    def sides(self) -> Floats:
        """2 for a bin that stands for its negative frequency too, else 1."""
        bins = np.arange(self.length // 2 + 1)
        return np.where(2 * bins % self.length == 0, 1.0, 2.0)

    def span(self, blocks: range) -> range:
        return range(blocks[0] * self.hop, blocks[-1] * self.hop + self.length)

    def independent_blocks(self) -> float:
        """Welch's equivalent number: overlapping blocks partly repeat each other."""
        window, lags = self.window, np.arange(1, min(self.blocks, -(-self.length // self.hop)))
        shared = np.array([window[lag * self.hop :] @ window[: -lag * self.hop] for lag in lags]) / (window @ window)
        return self.blocks / (1 + 2 * float((1 - lags / self.blocks) @ shared**2))


class ModesByFrequency:
    """`modes[i, k]`, or `modes[i][k]`: mode k at frequency i. Further indices take a part of the grid."""

    def __init__(self, at_frequency: list[Fields]) -> None:
        self._at_frequency = at_frequency
        self.shape = (len(at_frequency), *at_frequency[0].shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<streampod fields of shape {self.shape}, made on demand>"

    def __getitem__(self, index: Any) -> Any:
        first, *rest = index if isinstance(index, tuple) else (index,)
        chosen = self._at_frequency[first]
        if isinstance(first, slice):
            return np.array([fields[tuple(rest)] for fields in chosen])
        return chosen[tuple(rest)] if rest else chosen


class SPOD(Analysis):
    """Made by `Result.spod`. At each frequency, the modes are orthonormal and in the order of their power."""

    _name = "spod"

    def __init__(self, stored: StoredResult, saved: Saved) -> None:
        super().__init__(stored, saved)
        self.dt: float = self._options["dt"]
        self.eigenvalues: Floats = self._arrays["eigenvalues"].copy()
        """(frequency, mode): the one-sided power in each bin. There are as many modes as blocks."""
        self._welch = Welch(*self._options["blocks"])
        self.frequencies: Floats = np.fft.rfftfreq(self._welch.length, self.dt)
        """In cycles per unit of time."""
        lost = stored.solution.certificate.lost_energy / stored.basis.volume / len(stored.order)
        self.unresolved: Bools = self.eigenvalues.sum(axis=1) <= lost
        """The frequencies with no more power than compression may have changed in a snapshot."""

    @staticmethod
    def _compute(desk: Desk, options: dict[str, Any]) -> Arrays:
        return _decompose(desk.stored, Welch(*options["blocks"]), desk.context)

    @property
    def modes(self) -> ModesByFrequency:
        """Complex, of unit norm, and made on demand. A mode whose eigenvalue is zero is zero."""
        return ModesByFrequency([self._modes_at(index) for index in range(len(self.frequencies))])

    def confidence_intervals(self, level: float | str = 0.95) -> tuple[Floats, Floats]:
        """The lower and upper bounds of the eigenvalues, by the χ² law of a Gaussian process."""
        tail, blocks = (1 - parse_share("level", level)) / 2, self._welch.independent_blocks()
        real, both = (_mean_square_quantiles(sides * blocks, [1 - tail, tail]) for sides in (1, 2))
        lower, upper = self.eigenvalues / np.where(self._welch.sides == 1, real[:, None], both[:, None])[..., None]
        return lower, upper

    def _modes_at(self, index: int) -> Fields:
        welch = self._welch

        def weights(mode: int) -> np.ndarray:
            total, power = np.zeros(len(self._stored.order), complex), self._arrays["eigenvalues"][index, mode]
            if power:
                kernel = welch.window * np.exp(
                    -2j * np.pi * (index * np.arange(welch.length) % welch.length) / welch.length
                )
                kernel /= math.sqrt(welch.blocks * power / welch.sides[index])
                for block, share in enumerate(self._arrays["vectors"][index, :, mode]):
                    total[block * welch.hop :][: welch.length] += share * kernel
            return total - total.mean()

        return self._fields(welch.blocks, weights, complex)


def _mean_square_quantiles(freedom: float, shares: list[float]) -> Floats:
    """Of χ² over its degrees of `freedom`, by quadrature: importing scipy would take longer than the SPOD."""
    spread = math.sqrt(2 / freedom)
    logarithms, step = np.linspace(-10 * spread - 30 * spread**2, 10 * spread, 100_000, retstep=True)
    mass = np.cumsum(np.exp(freedom / 2 * (logarithms - np.expm1(logarithms))))
    return np.exp(np.interp(shares, mass / mass[-1], logarithms + step / 2))


def run_spod(stored: StoredResult, block: Any, overlap: Any, dt: Any, context: Context) -> SPOD:
    welch = _cut_blocks(stored, parse_count("block", block, 2), parse_share("overlap", overlap))
    clock = even_clock(stored, dt, "SPOD", context.reporter)
    return SPOD._obtain(stored, {"blocks": list(welch), **clock._asdict()}, context)


def _cut_blocks(stored: StoredResult, length: int, overlap: float) -> Welch:
    snapshots, hop = len(stored.order), length - math.ceil(round(length * overlap, 9))
    if hop < 1:
        raise InputError(f"With --overlap {overlap:g}, blocks of {length} snapshots coincide. Give less overlap.")
    if length + hop > snapshots:
        longest = int(snapshots / (2 - overlap))
        way_out = (
            f"Use --block {longest} or less" if longest * (1 - overlap) >= 1 and longest > 1 else "Run the job on more"
        )
        raise InputError(
            f"{stored.folder.root} holds too few snapshots: SPOD needs two blocks, which take {length + hop} with "
            f"--block {length} and --overlap {overlap:g}, and there are {snapshots}. {way_out}."
        )
    return Welch(length, hop, (snapshots - length) // hop + 1)


def _decompose(stored: StoredResult, welch: Welch, context: Context) -> Arrays:
    correlation = Correlation(stored, context)
    vectors = _cross_spectra(correlation, welch, context)
    eigenvalues = np.empty(vectors.shape[:2])
    # A transform has the weights of a mean, so its rounding is that of a snapshot's mean energy.
    floor = correlation.rounding_share * correlation.trace / correlation.size

    def solve(index: int) -> None:
        values, turn = np.linalg.eigh(vectors[index], UPLO="U")
        eigenvalues[index] = np.where(values > floor, values, 0)[::-1]
        vectors[index] = (turn / leading_phases(turn))[:, ::-1]
        stage.advance(1)

    with context.reporter.stage("spod", len(vectors), "frequencies") as stage:
        context.run(range(len(vectors)), lambda: solve, 1)
    return {"eigenvalues": eigenvalues * welch.sides[:, None], "vectors": vectors}


def _cross_spectra(correlation: Correlation, welch: Welch, context: Context) -> np.ndarray:
    """`[frequency, a, b]`, for a <= b: the inner product of the transforms of blocks a and b, over their number."""
    length, hop, count = welch
    held = 16 * count * (count + 1) * (length // 2 + 1) + 96 * count**2 + _READING_BYTES

    def needed(blocks: int) -> int:
        """For a square of the correlation and a copy, and the sums along its blocks' diagonals."""
        return held + 16 * len(welch.span(range(blocks))) ** 2 + 48 * blocks**2 * length

    purpose = f"the SPOD of {count} blocks of {length} snapshots"
    spare = context.budget.require(
        needed(1), purpose, _OTHERWISE if held > needed(1) // 2 else ", or a shorter --block"
    )
    together = max(1, min(count, (_LONGEST_SPAN - length) // hop + 1))
    while needed(together) > spare:
        together = together * 3 // 4
    means = correlation.multiply(np.full((correlation.size, 1), 1 / correlation.size))[:, 0]
    means -= means.mean() / 2
    spectra = np.zeros((length // 2 + 1, count, count), complex)
    groups = [range(count)[start : start + together] for start in range(0, count, together)]
    pairs = list(combinations_with_replacement(groups, 2))
    with context.reporter.stage("spectra", len(pairs)) as stage:
        for left, right in pairs:
            rows, columns = welch.span(left), welch.span(right)
            part = correlation.part(rows, columns)
            part -= means[rows, None]
            part -= means[columns]
            place = slice(left.start, left.stop), slice(right.start, right.stop)
            spectra[(slice(None), *place)] = np.moveaxis(np.fft.rfft(_lag_sums(part, welch)), -1, 0)
            del part
            stage.advance(1)
            context.reporter.tick()
    spectra /= count
    return spectra


def _lag_sums(part: Floats, welch: Welch) -> Floats:
    """`[a, b, d]`: the sum of `w_n w_m part[a hop + n, b hop + m]` over `m - n = d`, modulo the block's length.

    The two transforms' phases depend only on `m - n`, so one transform of these sums does the work of both.
    """
    length, window = welch.length, welch.window
    blocks = sliding_window_view(part, (length, length))[:: welch.hop, :: welch.hop]
    sums = np.zeros(blocks.shape[:3])
    for n in range(length):
        row = blocks[:, :, n] * (window[n] * window)
        sums[..., : length - n] += row[..., n:]
        sums[..., length - n :] += row[..., :n]
    return sums
