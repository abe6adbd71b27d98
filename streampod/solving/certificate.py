"""The bound on the error of a rank, and the rank that a job asks for. docs/method.md derives it."""

import math
from dataclasses import dataclass

import numpy as np

from streampod.core.arrays import Floats
from streampod.core.settings import Settings
from streampod.solving.goal import Slack

UNIT_ROUNDING, SINGLE_ROUNDING = 2.0**-53, 2.0**-24
ITERATION_SHARE = 0.5  # of the energy that compression lost: what an iteration on the store may add


def mode_accuracy(settings: Settings, tolerance: float) -> float:
    """The relative error that storing a mode may add: far below the snapshots', and fine enough for orthonormality."""
    finest = min(tolerance / 30, math.sqrt(settings.error or 1) / 300)
    return min(4e-6, max(1e-12, finest))


def rounding_share(snapshots: int, blocks_in_row: float) -> float:
    """The share of the trace by which rounding may move a sum of eigenvalues. Errors grow as their count's root."""
    return 4 * UNIT_ROUNDING * (64 + math.sqrt(snapshots) + math.sqrt(blocks_in_row) / 4)


@dataclass(frozen=True, slots=True, kw_only=True)
class Certificate:
    """Energies are sums over the snapshots, with the reference subtracted and without division by the volume."""

    input_energy: float  # a lower bound
    lost_energy: float  # to compression: an upper bound
    trace: float  # the energy of the stored snapshots
    mean_energy: float  # the part of it that centring removes
    rounding_share: float
    mode_accuracy: float
    # Where the eigenpairs came from an iteration on the store:
    iteration_energy: float = 0.0  # they are exact for data that differ from the store by this
    iteration_noise: float = 0.0  # what its products in float32 add to `noise`

    @property
    def iteration_slack(self) -> Slack:
        return Slack(ITERATION_SHARE * self.lost_energy, self.noise * SINGLE_ROUNDING / UNIT_ROUNDING)

    @property
    def noise(self) -> float:
        """An eigenvalue below this may be nothing but rounding."""
        return self.rounding_share * self.trace

    @property
    def spectrum_noise(self) -> float:
        """The most by which rounding moves a sum of the eigenvalues."""
        return self.noise + self.iteration_noise

    @property
    def spectrum_shift(self) -> float:
        """The singular values are those of data that differ from the input by no more than this norm."""
        return math.sqrt(self.lost_energy) + math.sqrt(self.iteration_energy)

    @property
    def stored_energy(self) -> float:
        return max(0.0, self.trace - self.mean_energy)

    @property
    def least_norm(self) -> float:
        """A lower bound on the norm of the (centred) input: the better of the ledger's and the store's."""
        lost = math.sqrt(self.lost_energy)
        mean = math.sqrt(self.mean_energy + self.noise) + lost if self.mean_energy else 0.0
        from_ledger = math.sqrt(max(0.0, self.input_energy - mean**2))
        return max(from_ledger, math.sqrt(max(0.0, self.stored_energy - self.noise)) - lost)

    def _share(self, norms: Floats | float) -> Floats:
        if self.least_norm > 0:
            return np.square(np.divide(norms, self.least_norm))
        # Where the fluctuation, and what compression lost, are both below the arithmetic's rounding, there is none.
        steady = max(self.stored_energy, self.lost_energy) <= self.noise * UNIT_ROUNDING**0.5
        return np.where(np.greater(norms, 0) & (not steady), np.inf, 0.0)

    @property
    def compression_error(self) -> float:
        return float(self._share(math.sqrt(self.lost_energy)))

    def tails(self, values: Floats) -> Floats:
        """The stored energy outside the first 0, 1, 2, ... vectors, whose Rayleigh quotients are `values`."""
        captured = np.concatenate([[0], np.cumsum(values, dtype=np.longdouble)])
        return np.maximum(self.stored_energy - captured, 0).astype(np.float64)

    def bounds(self, values: Floats) -> Floats:
        """The most energy that a reconstruction from 0, 1, 2, ... modes loses, as a share."""
        storing = self.mode_accuracy * (math.sqrt(self.stored_energy) + math.sqrt(self.trace))
        return self._share(math.sqrt(self.lost_energy) + np.sqrt(self.tails(values) + self.spectrum_noise) + storing)

    def rank(self, values: Floats, error: float | None, modes: int | None) -> int | None:
        """The least rank that meets `error`, or else holds all that is more than compression noise; at most `modes`.

        None if it is more than the leading `values` that are given.
        """
        # By Mirsky's theorem, data whose tail is no larger than what compression changed may have no further mode.
        enough = self.tails(values) <= self.lost_energy + self.noise
        if error is not None and self.bounds(np.array([self.stored_energy]))[1] <= error:
            enough = self.bounds(values) <= error
        enough[:-1] |= values <= self.noise
        if modes is not None:
            enough[modes:] = True
        return int(np.argmax(enough)) if enough.any() else None


def noise_rank(values: Floats, snapshots: int, points: int) -> int:
    """How many eigenvalues stand above white noise of unknown level.

    This is the threshold of Gavish and Donoho, "The Optimal Hard Threshold for Singular Values is 4/sqrt(3)".
    """
    smaller, larger = sorted((snapshots, points))
    if smaller < 1:
        return 0
    ratio = smaller / larger
    known_level = 2 * (ratio + 1) + 8 * ratio / (ratio + 1 + math.sqrt(ratio**2 + 14 * ratio + 1))
    # The Marchenko-Pastur law, in an angle that takes away the roots at its ends.
    angles = (np.arange(4000) + 0.5) * np.pi / 4000
    squares = 1 + ratio - 2 * math.sqrt(ratio) * np.cos(angles)
    density = np.sin(angles) ** 2 / squares
    median = np.interp(0.5, (np.cumsum(density) - density / 2) / density.sum(), squares)
    return int(np.count_nonzero(values > known_level / median * np.median(values[:smaller])))
