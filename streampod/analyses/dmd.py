"""Exact dynamic mode decomposition, from the snapshots' inner products alone. docs/dmd.md has the formulas."""

import math
from typing import Any

import numpy as np

from streampod.analyses.analysis import Analysis
from streampod.analyses.clock import even_clock
from streampod.analyses.correlation import Correlation
from streampod.analyses.operators import Dyad
from streampod.analyses.saving import Arrays, Desk, Saved
from streampod.arrays import Floats
from streampod.context import Context
from streampod.errors import InputError
from streampod.fields import Fields
from streampod.products.matrix import Matrix
from streampod.settings import parse_count
from streampod.stored import StoredResult

_OTHERWISE = ", or a lower --rank"
_DOMINANT = 1e3  # of the stored energy: a mean beyond this is split off before the eigensolve
_POWER_STEPS = 4  # each gains a factor of `_DOMINANT`


class DMD(Analysis):
    """Made by `Result.dmd`. Snapshot n is about `sum(amplitudes[k] * eigenvalues[k] ** n * modes[k])`.

    Modes come in the order of their mean energy over the series; of a conjugate pair, the positive frequency is first.
    """

    _name = "dmd"

    def __init__(self, stored: StoredResult, saved: Saved) -> None:
        super().__init__(stored, saved)
        self.dt: float = self._options["dt"]
        self.eigenvalues: np.ndarray = self._arrays["eigenvalues"].copy()
        """Complex, in discrete time: the factor from one snapshot to the next."""
        self.rank = len(self.eigenvalues)
        self.frequencies: Floats = np.angle(self.eigenvalues) / (2 * np.pi * self.dt)
        """In cycles per unit of time, with a sign."""
        with np.errstate(divide="ignore"):
            self.growth_rates: Floats = np.log(abs(self.eigenvalues)) / self.dt
            """Per unit of time; negative for a mode that decays."""
        self.amplitudes: Floats = self._arrays["amplitudes"].copy()
        """The least-squares fit to the first snapshot. They are real, since the modes carry the phase."""
        self.residuals: Floats = self._arrays["residuals"].copy()
        """`|A z - eigenvalue z|` for the unit vector z: near 0 for a mode that the data bear out."""

    @staticmethod
    def _compute(desk: Desk, options: dict[str, Any]) -> Arrays:
        with desk.context.reporter.stage("dmd", 1):
            return _decompose(desk, options["rank"])

    @property
    def modes(self) -> Fields:
        """Complex, of unit norm, and made on demand."""
        return self._fields(self.rank, lambda k: self._weights(self._arrays["mixing"][:, k]), complex, reference=True)

    def predict(self, t: Any) -> Any:
        """The model's snapshot at time `t`, on the clock of `result.times`. For several times, a lazy sequence."""
        try:
            times = np.asarray(t, float)
        except (TypeError, ValueError):
            times = np.array(math.nan)
        if times.ndim > 1 or not np.isfinite(times).all():
            raise InputError(f"Cannot predict for t = {t!r}. Give a time, or a list of times, as finite numbers.")
        steps, arrays = (np.atleast_1d(times) - self._options["start"]) / self.dt, self._arrays

        def weights(number: int) -> Floats:
            with np.errstate(all="ignore"):
                factors = arrays["amplitudes"] * arrays["eigenvalues"] ** steps[number]
            if not np.isfinite(factors).all():
                raise InputError(
                    f"At t = {times.flat[number]:g} the model has grown beyond float64. Give a nearer time."
                )
            return self._weights((arrays["mixing"] @ factors).real)

        fields = self._fields(len(steps), weights, float, reference=True)
        return fields if times.ndim else fields[0]

    def _weights(self, mixture: np.ndarray) -> np.ndarray:
        whitening = self._arrays["whitening"]
        weights = whitening @ mixture.real
        # By parts, or numpy would make a complex copy of the matrix.
        return np.append(0, weights + 1j * (whitening @ mixture.imag) if np.iscomplexobj(mixture) else weights)


def run_dmd(stored: StoredResult, rank: Any, dt: Any, context: Context) -> DMD:
    wanted = max(1, stored.rank + stored.settings.center) if rank is None else parse_count("rank", rank, 1)
    clock = even_clock(stored, dt, "DMD", context.reporter)
    options = {"rank": wanted, **clock._asdict()}
    found = DMD._obtain(stored, options, context)
    if found.rank < wanted and (rank is not None or not found.rank):
        context.reporter.notice(
            f"Rank {wanted} was asked for, but the snapshots before the last span only {found.rank} dimensions."
        )
    # By Mirsky's theorem, directions that together hold less than compression changed may be its work alone.
    tails = np.cumsum(found._arrays["singular_values"][::-1] ** 2)
    doubtful = int(np.count_nonzero(tails <= stored.solution.certificate.lost_energy / stored.basis.volume))
    if doubtful and rank is not None:
        context.reporter.notice(
            f"{doubtful} of the {found.rank} directions hold less energy than compression may have changed, so some "
            "modes may be spurious: see their residuals. A run with a smaller --tolerance resolves more."
        )
    return found


def _mean_dyads(desk: Desk, correlation: Correlation) -> list[Dyad]:
    """What adding the reference r back adds to G: `c cᵀ - d dᵀ`, with `d = <r, s> / |r|` and `c = |r| + d`.

    Kept apart from G, a large mean costs the fluctuations no digits.
    """
    if not desk.stored.series.settings.center:
        return []
    from streampod.analyses.encoding import reference_products

    energy, products = reference_products(desk, correlation.trees)
    if not energy:
        return []
    along = products / math.sqrt(energy)
    return [Dyad(1.0, math.sqrt(energy) + along), Dyad(-1.0, along)]


def _singular_pairs(correlation: Correlation, dyads: list[Dyad], rank: int) -> tuple[Floats, Floats]:
    """Σ and V of all snapshots but the last."""
    size = correlation.size - 1
    dyads = [Dyad(sign, vector[:-1]) for sign, vector in dyads]
    mean_energy = float(dyads[0].vector @ dyads[0].vector) if dyads else 0.0
    values: Floats = np.empty(0)
    known: Floats = np.empty((size, 0))

    def others(vectors: Floats) -> Floats:
        return vectors - known @ (known.T @ vectors) if len(values) else vectors

    def matrix() -> Matrix:
        return correlation.mapped(
            lambda vectors: others(vectors[:-1]),
            lambda vectors: np.pad(others(vectors), ((0, 1), (0, 0))),
            size=size,
            dyads=[Dyad(sign, others(others(vector))) for sign, vector in dyads],
        )

    if mean_energy > _DOMINANT * correlation.trace:
        whole, vector = matrix(), dyads[0].vector[:, None] / math.sqrt(mean_energy)
        for _ in range(_POWER_STEPS):
            vector = whole.multiply(vector) / mean_energy
            vector /= (length := np.linalg.norm(vector))
        values, known, mean_energy = np.array([length * mean_energy]), vector, 0.0
    count = min(rank, size) - len(values)
    if not count or not correlation.trace + mean_energy:
        return np.sqrt(values), known
    floor = correlation.rounding_share * (correlation.trace + mean_energy)
    rest = correlation.eigenpairs(matrix(), count, floor, _OTHERWISE)
    vectors = np.column_stack([known, others(rest.vectors)]) if len(values) else rest.vectors
    return np.sqrt(np.append(values, rest.values)), vectors


def _decompose(desk: Desk, rank: int) -> Arrays:
    """With X and Y the snapshots but the last and but the first, `U = X V / Σ` and `B = Y V / Σ`."""
    correlation = Correlation(desk.stored, desk.context)
    dyads = _mean_dyads(desk, correlation)
    singular, whitening = _singular_pairs(correlation, dyads, rank)
    whitening /= singular
    rank = len(singular)
    desk.context.budget.require(4 * whitening.nbytes + 160 * rank**2, f"a DMD of rank {rank}", _OTHERWISE)
    places = (slice(-1), slice(1, None))  # of X and of Y among the snapshots

    def products_with(shift: int) -> tuple[Floats, Floats, Floats]:
        """The inner products of U, of B and of the first snapshot with U, or with B for a `shift` of 1."""
        products = correlation.multiply(np.pad(whitening, ((shift, 1 - shift), (0, 0))))
        found = [whitening.T @ products[place] for place in places] + [products[0].copy()]
        for sign, vector in dyads:
            sides = [vector[place] @ whitening for place in places] + [vector[0]]
            for total, side in zip(found, sides, strict=True):
                total += sign * np.multiply.outer(side, sides[shift])
        return found[0], found[1], found[2]

    # UᵀU is the identity but for rounding, which a large mean would magnify in the amplitudes.
    metric, (reduced, overlaps, first) = products_with(0)[0], products_with(1)
    found = desk.context.watch(lambda: _spectrum(metric, reduced, overlaps, first, correlation.size))
    return found | {"whitening": whitening, "singular_values": singular}


def _spectrum(metric: Floats, reduced: Floats, overlaps: Floats, first: Floats, snapshots: int) -> Arrays:
    """From `UᵀU`, `UᵀB`, `BᵀB` and `Bᵀ x_0`. The modes are `B @ mixing`."""
    eigenvalues, mixing = (part.astype(complex) for part in np.linalg.eig(np.linalg.solve(metric, reduced)))
    lengths, squares = (abs(np.sum(mixing.conj() * (matrix @ mixing), axis=0)) for matrix in (metric, overlaps))
    residuals = np.sqrt(np.maximum(squares / lengths - abs(eigenvalues) ** 2, 0))
    # An eigenvalue of zero may have no exact mode: B w vanishes, and so does the mode here.
    mixing *= np.divide(1, np.sqrt(squares), out=np.zeros(len(squares)), where=squares > 1e-24)
    fit = np.linalg.lstsq(mixing, np.linalg.lstsq(overlaps, first)[0])[0]
    mirrored = np.flatnonzero(eigenvalues.imag < 0)  # LAPACK lists each right after its conjugate
    fit[mirrored] = fit[mirrored - 1].conj()
    mixing *= np.where(fit == 0, 1, np.sign(fit))
    order = np.argsort(-_log_energies(eigenvalues, abs(fit), snapshots), kind="stable")
    found = {"eigenvalues": eigenvalues, "amplitudes": abs(fit), "residuals": residuals, "mixing": mixing}
    return {name: values[..., order] for name, values in found.items()}


def _log_energies(eigenvalues: np.ndarray, amplitudes: Floats, snapshots: int) -> Floats:
    """The logarithm of `amplitude² Σ |eigenvalue|²ⁿ`, which itself may overflow."""
    with np.errstate(divide="ignore"):
        rates = 2 * np.log(abs(eigenvalues))
        decay = -np.maximum(abs(rates), 1e-300)
        series = np.log(np.expm1(snapshots * decay) / np.expm1(decay)) + (snapshots - 1) * np.maximum(rates, 0)
        return 2 * np.log(amplitudes) + series
