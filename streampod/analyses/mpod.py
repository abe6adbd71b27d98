"""Mendez's multiscale POD, from the snapshots' inner products alone. docs/mpod.md has the formulas."""

from itertools import pairwise
from typing import Any

import numpy as np

from streampod.analyses.analysis import Analysis
from streampod.analyses.clock import even_clock
from streampod.analyses.correlation import Correlation
from streampod.analyses.filters import BOUNDARIES, Band, Filter, default_taps
from streampod.analyses.operators import LinearMap, centred, leading_phases
from streampod.analyses.saving import Arrays, Desk, Saved
from streampod.analyses.values import entries, number
from streampod.arrays import Floats, Ints
from streampod.context import Context
from streampod.errors import InputError
from streampod.fields import Fields
from streampod.settings import parse_count
from streampod.stored import StoredResult

_OTHERWISE = ", or fewer --modes"
_LEAST_DEFAULT_MODES = 10


class MPOD(Analysis):
    """Made by `Result.mpod`. Snapshot i is about `result.mean + sum(coefficients[i, k] * modes[k])`.

    The columns of `coefficients` are orthogonal, and each keeps to one band. The modes need not be orthogonal.
    """

    _name = "mpod"

    def __init__(self, stored: StoredResult, saved: Saved) -> None:
        super().__init__(stored, saved)
        self.dt: float = self._options["dt"]
        self.splits: Floats = np.array(self._options["splits"])
        """The frequencies between the bands, ascending."""
        self.energies: Floats = self._arrays["energies"].copy()
        """Descending: the mean of `coefficients[:, k] ** 2`, like the POD's eigenvalues."""
        self.rank = len(self.energies)
        self.bands: Ints = self._arrays["bands"].copy()
        """For each mode its band: band b lies between `splits[b - 1]` and `splits[b]`."""

    @staticmethod
    def _compute(desk: Desk, options: dict[str, Any]) -> Arrays:
        return _decompose(desk.stored, _bands(options), options["modes"], desk.context)

    @property
    def coefficients(self) -> Floats:
        """(snapshots, rank)."""
        return self._arrays["coefficients"].copy()

    @property
    def modes(self) -> Fields:
        """Of unit norm, and made on demand."""
        coefficients, energies = self._arrays["coefficients"], self._arrays["energies"]
        centre = _centring(self._stored)
        return self._fields(self.rank, lambda k: centre(coefficients[:, k]) / (len(coefficients) * energies[k]), float)


def _centring(stored: StoredResult) -> LinearMap:
    return centred if stored.settings.center else np.asarray


def run_mpod(
    stored: StoredResult, splits: Any, modes: Any, taps: Any, boundary: Any, dt: Any, context: Context
) -> MPOD:
    wanted = max(stored.rank, _LEAST_DEFAULT_MODES) if modes is None else parse_count("modes", modes, 1)
    if str(boundary) not in BOUNDARIES:
        raise InputError(f"--boundary {boundary} is not known. Choose from: {', '.join(BOUNDARIES)}.")
    clock = even_clock(stored, dt, "mPOD", context.reporter)
    splits = _parse_splits(splits, clock.dt)
    lengths = _parse_taps(taps, _edges(splits, clock.dt), len(stored.order))
    options = {"splits": splits, "modes": wanted, "taps": lengths, "boundary": boundary, **clock._asdict()}
    for band in _bands(options):
        if not band.bins(len(stored.order)):
            context.reporter.notice(
                f"The band from {band.low / clock.dt:g} to {band.high / clock.dt:g} has no modes, since the series "
                f"tells frequencies apart only by {1 / (clock.dt * len(stored.order)):.3g}."
            )
    found = MPOD._obtain(stored, options, context)
    if modes is not None and found.rank < wanted:
        context.reporter.notice(f"{wanted} modes were asked for, but the bands hold only {found.rank}.")
    return found


def _edges(splits: list[float], dt: float) -> list[float]:
    """Of the bands, in cycles a snapshot."""
    return [0.0, *(split * dt for split in splits), 0.5]


def _bands(options: dict[str, Any]) -> list[Band]:
    edges = pairwise(_edges(options["splits"], options["dt"]))
    return [
        Band(low, high, taps, options["boundary"]) for (low, high), taps in zip(edges, options["taps"], strict=True)
    ]


def _parse_splits(given: Any, dt: float) -> list[float]:
    splits = []
    for entry in entries(given):
        split = number(entry)
        if not split > 0:
            raise InputError(f"--split {entry} is not a positive number. Give a frequency, in cycles per unit of time.")
        if split * dt >= 0.5 * (1 - 1e-12):
            raise InputError(
                f"--split {entry} is not below the Nyquist frequency, which is {0.5 / dt:g} for the step dt = {dt:g}. "
                "Give a lower one, or the true step with --dt."
            )
        splits.append(split)
    if not splits:
        raise InputError("mPOD needs a frequency at which to split the spectrum. Give at least one with --split.")
    return sorted(set(splits))


def _parse_taps(given: Any, edges: list[float], snapshots: int) -> list[int]:
    bands = len(edges) - 1
    if given is None:
        return [default_taps(edges, snapshots)] * bands
    lengths = [parse_count("taps", entry, 3) for entry in entries(given)]
    if len(lengths) not in (1, bands):
        raise InputError(f"--taps has {len(lengths)} entries for {bands} bands. Give one, or one for each band.")
    for length in lengths:
        if length % 2 == 0 or length > snapshots:
            raise InputError(f"--taps {length} cannot be used. Give an odd number, at most the {snapshots} snapshots.")
    return lengths * (bands // len(lengths))


def _decompose(stored: StoredResult, bands: list[Band], wanted: int, context: Context) -> Arrays:
    correlation, centre = Correlation(stored, context), _centring(stored)
    snapshots, floor = correlation.size, correlation.rounding_share * correlation.trace

    def band_pairs(band: Band) -> tuple[Floats, Floats]:
        passed = Filter(band, snapshots)
        matrix = correlation.mapped(lambda x: passed.apply(centre(x)), lambda x: centre(passed.apply_transposed(x)))
        return correlation.eigenpairs(matrix, min(wanted, band.bins(snapshots)), floor, _OTHERWISE)

    values, vectors, owners = np.empty(0), np.empty((snapshots, 0)), np.empty(0, np.int64)
    with context.reporter.stage("mpod", len(bands), "bands") as stage:
        for owner, band in enumerate(bands):
            if band.bins(snapshots) and correlation.trace:
                new_values, new_vectors = band_pairs(band)
                context.budget.require(3 * (vectors.nbytes + new_vectors.nbytes), "the modes of an mPOD", _OTHERWISE)
                values, owners = np.append(values, new_values), np.append(owners, np.full(len(new_values), owner))
                kept = np.argsort(-values, kind="stable")[: min(wanted, snapshots)]
                values, vectors, owners = values[kept], np.column_stack([vectors, new_vectors])[:, kept], owners[kept]
                del new_vectors
            stage.advance(1)
    if not len(values):
        return {"energies": values, "bands": owners, "coefficients": vectors}
    vectors = np.linalg.qr(vectors)[0]
    weights = centre(vectors)
    squares = np.einsum("ik,ik->k", weights, correlation.multiply(weights))
    order = np.argsort(-squares, kind="stable")[: np.count_nonzero(squares > floor)]
    vectors, squares = vectors[:, order], squares[order]
    vectors *= np.sqrt(squares) * leading_phases(vectors)
    return {"energies": squares / snapshots, "bands": owners[order], "coefficients": vectors}
