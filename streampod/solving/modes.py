"""The last stages: solve, choose the rank, and store the modes as trees."""

import math
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from streampod.arrays import Floats, Ints
from streampod.basis import Basis, Mixture
from streampod.context import Context
from streampod.ledger import Totals
from streampod.products.matrix import Matrix
from streampod.settings import Settings
from streampod.solving.certificate import Certificate, mode_accuracy, noise_rank, rounding_share
from streampod.solving.eigen import OTHERWISE, Eigenpairs, leading_eigenpairs
from streampod.solving.lanczos import rotate
from streampod.store.array_files import read_array, write_array
from streampod.store.files import make_folder, read_record, write_record
from streampod.store.folder import remove
from streampod.store.forest import Forest

_WEAK = 1e-8  # of the trace: rounding in the correlation then tilts a mode by up to some 1e-7
_ORTHONORMAL = 4e-6  # as measured on the stored modes; 1e-5 is promised
_SIGN_LEVEL = 0.4321  # not a value that a sampled wave is likely to take exactly


@dataclass(frozen=True, slots=True)
class Solution:
    """What the eigensolve leaves in a folder. Rows are the snapshots' forest's."""

    folder: Path

    @property
    def exists(self) -> bool:
        return (self.folder / "solution.json").exists()

    @property
    def certificate(self) -> Certificate:
        return Certificate(**self.record["certificate"])

    @property
    def record(self) -> dict:
        return dict(read_record(self.folder / "solution.json"))

    def array(self, name: str) -> Floats:
        """`eigenvalues`, `coefficients` (rows, rank), or `weights` (rows, rank + 1) of the modes and then the mean."""
        return read_array(self.folder / f"{name}.npy")

    def write(self, record: dict, order: Ints, eigenvalues: Floats, coefficients: Floats, weights: Floats) -> None:
        """A mode's sign makes the first of its large coefficients, in the order of time, positive."""
        for mode in range(coefficients.shape[1]):
            series = coefficients[order, mode]
            if series[np.argmax(abs(series) >= _SIGN_LEVEL * abs(series).max())] < 0:
                coefficients[:, mode] *= -1
                weights[:, mode] *= -1
        for name, values in (("eigenvalues", eigenvalues), ("coefficients", coefficients), ("weights", weights)):
            write_array(make_folder(self.folder) / f"{name}.npy", values)
        write_record(self.folder / "solution.json", record)


def certify(matrix: Matrix, forest: Forest, totals: Totals, settings: Settings, tolerance: float) -> Certificate:
    count = matrix.size
    return Certificate(
        input_energy=math.fsum(totals.energy),
        lost_energy=math.fsum(totals.error),
        trace=math.fsum(matrix.diagonal()),
        mean_energy=max(0.0, math.fsum(matrix.multiply(np.ones((count, 1)))[:, 0]) / count) if settings.center else 0.0,
        rounding_share=rounding_share(count, sum(forest.part_blocks.values()) / count),
        mode_accuracy=mode_accuracy(settings, tolerance),
    )


def solve(
    matrix: Matrix,
    certificate: Certificate,
    basis: Basis,
    settings: Settings,
    order: Ints,
    folder: Path,
    context: Context,
) -> None:
    count, automatic = matrix.size, settings.modes == "auto"

    def wanted(values: Floats) -> int | None:
        modes = settings.modes if isinstance(settings.modes, int) else None
        if automatic:
            points = getattr(basis, "unmasked_values", len(basis.layout.fields) * math.prod(basis.layout.shape))
            modes = noise_rank(values, count - settings.center, points)
        return certificate.rank(values, settings.error, modes)

    values, vectors = Eigenpairs(np.zeros(1), np.zeros((count, 0)))
    if certificate.stored_energy > certificate.noise:
        values, vectors = leading_eigenpairs(matrix, settings.center, wanted, automatic, context)
    rank = vectors.shape[1]
    context.budget.require(8 * count * (rank + 1), f"holding {rank} modes", OTHERWISE)
    if settings.center:
        vectors -= vectors.mean(axis=0)
    singular = np.sqrt(values[:rank] / basis.volume)
    weights = np.full((count, rank + 1), 1 / count)
    np.divide(vectors, singular, out=weights[:, :rank])
    vectors *= singular
    record = {
        "certificate": asdict(certificate),
        "rank": rank,
        "error_bound": float(certificate.bounds(values[:rank])[rank]),
        "weak": bool(rank and values[rank - 1] < _WEAK * certificate.trace),
    }
    Solution(folder).write(record, order, values / basis.volume / count, vectors, weights)


def store_modes(basis: Basis, snapshots: Forest, order: Ints, folder: Path, context: Context) -> Solution:
    """Build the trees of the modes and the mean for the solution in `folder`, and return the final solution.

    Masked and weak modes are not quite orthonormal. Their overlaps are measured, and the corrected ones built afresh.
    """
    first, corrected = Solution(folder), Solution(folder / "corrected")
    if not context.team.lead(lambda: corrected.exists):
        trees = _build(basis, snapshots, first, context)
        record = first.record
        rank = record["rank"]
        if not rank or not (basis.leaks or record["weak"]) or context.team.lead((folder / "sound.json").exists):
            return first
        modes = Forest(trees.folder, trees.size, np.arange(rank))
        overlaps = basis.overlaps(modes, folder / "scratch", context) / basis.volume

        def settle() -> bool:
            sound = bool(abs(overlaps - np.eye(rank)).max() < _ORTHONORMAL)
            if sound:
                write_record(folder / "sound.json", True)
            else:
                _correct(first, corrected, overlaps, order, context)
            return sound

        if context.team.lead(settle):
            context.team.lead(lambda: remove(folder / "scratch"))
            return first
    context.team.lead(lambda: remove(folder / "scratch", folder / "modes"))
    _build(basis, snapshots, corrected, context)
    return corrected


def _build(basis: Basis, snapshots: Forest, solution: Solution, context: Context) -> Forest:
    weights, certificate = solution.array("weights"), solution.certificate
    norms = np.full(weights.shape[1], math.sqrt(basis.volume))
    norms[-1] = math.sqrt(certificate.trace / len(weights))  # no less than the mean's
    return basis.combine(
        snapshots, Mixture(weights, certificate.mode_accuracy * norms), solution.folder / "modes", context
    )


def _correct(first: Solution, corrected: Solution, overlaps: Floats, order: Ints, context: Context) -> None:
    """Make the modes orthonormal, then turn them so that the coefficients are uncorrelated again.

    The product of coefficients and modes stays as it is, so the certificate holds. A combination of modes that lies
    almost wholly under the mask cannot be normalised; it is dropped, and its energy joins the bound.
    """
    record, rank = first.record, len(overlaps)
    context.budget.require(16 * len(order) * (rank + 1) + 64 * rank**2, f"correcting {rank} modes", OTHERWISE)
    eigenvalues, coefficients, weights = (first.array(name) for name in ("eigenvalues", "coefficients", "weights"))
    squares, directions = np.linalg.eigh(overlaps)
    keep = squares > 1e-3
    amplitudes = np.sqrt(eigenvalues[:rank])[:, None] * directions * np.sqrt(np.maximum(squares, 0))
    _, singular, turn = np.linalg.svd(amplitudes[:, keep], full_matrices=False)
    kept = len(singular)
    rotate(coefficients, directions[:, keep] * np.sqrt(squares[keep]) @ turn.T)
    rotate(weights, directions[:, keep] / np.sqrt(squares[keep]) @ turn.T)
    weights[:, kept] = 1 / len(weights)
    if kept < rank:
        certificate = first.certificate
        dropped = math.sqrt(np.square(amplitudes[:, ~keep]).sum() / eigenvalues.sum() * certificate.stored_energy)
        record["error_bound"] = (math.sqrt(record["error_bound"]) + dropped / certificate.least_norm) ** 2
    eigenvalues = np.minimum.accumulate(np.concatenate([singular**2, eigenvalues[rank:]]))
    corrected.write(record | {"rank": kept}, order, eigenvalues, coefficients[:, :kept], weights[:, : kept + 1])
