"""The analyses as methods of a result. Each imports its engine only when called."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from streampod.arrays import Floats
from streampod.context import open_context
from streampod.stored import StoredResult

if TYPE_CHECKING:
    from streampod.analyses.dmd import DMD
    from streampod.analyses.mpod import MPOD
    from streampod.analyses.projection import Projection
    from streampod.analyses.spod import SPOD


class Analyses:
    """`memory` and `threads` are as for `streampod.pod`. `dt` replaces the times that the snapshots record.

    The latest analysis of each kind is stored beside the POD, where `export` and `report` find it.
    """

    _stored: StoredResult

    def dmd(
        self,
        rank: int | None = None,
        *,
        dt: float | None = None,
        memory: int | str | None = None,
        threads: int | None = None,
    ) -> "DMD":
        """Exact dynamic mode decomposition of the snapshots, mean included.

        `rank` is the POD's by default, and one more if that was centred.
        """
        with open_context(memory, threads) as context:
            from streampod.analyses.dmd import run_dmd

            return run_dmd(self._stored, rank, dt, context)

    def spod(
        self,
        block: int,
        overlap: float | str = 0.5,
        *,
        dt: float | None = None,
        memory: int | str | None = None,
        threads: int | None = None,
    ) -> "SPOD":
        """Spectral POD of the fluctuations, from blocks of `block` snapshots that share the part `overlap`."""
        with open_context(memory, threads) as context:
            from streampod.analyses.spod import run_spod

            return run_spod(self._stored, block, overlap, dt, context)

    def mpod(
        self,
        splits: float | Sequence[float],
        *,
        modes: int | None = None,
        taps: int | Sequence[int] | None = None,
        boundary: str = "reflect",
        dt: float | None = None,
        memory: int | str | None = None,
        threads: int | None = None,
    ) -> "MPOD":
        """Multiscale POD, in the bands of frequency between the `splits`.

        `modes` is the POD's rank by default, and at least 10. `taps` is the filters' odd length: one, or one for each
        band. `boundary` continues the series beyond its ends: "reflect", "nearest" or "wrap".
        """
        with open_context(memory, threads) as context:
            from streampod.analyses.mpod import run_mpod

            return run_mpod(self._stored, splits, modes, taps, boundary, dt, context)

    def project(
        self, inputs: Any, *, memory: int | str | None = None, threads: int | None = None, **options: Any
    ) -> Floats:
        """The coefficients `<modes[k], u - mean>` of new data: (rank,) for one snapshot, else (snapshots, rank).

        `inputs` is an array shaped like `modes[0]`, or a series as `streampod.pod` takes it. Files are read as the
        job's were, unless `options` such as `fields`, `lists` or `select` say otherwise. Nothing is stored.
        """
        with open_context(memory, threads) as context:
            from streampod.analyses.projection import run_projection

            found, single = run_projection(self._stored, inputs, options, context, keeps=False)
        return found.coefficients[0] if single else found.coefficients

    def projection(
        self, inputs: Any, *, memory: int | str | None = None, threads: int | None = None, **options: Any
    ) -> "Projection":
        """Like `project`, with the new snapshots' times, energies and residuals beside their coefficients."""
        with open_context(memory, threads) as context:
            from streampod.analyses.projection import run_projection

            return run_projection(self._stored, inputs, options, context, keeps=True)[0]
