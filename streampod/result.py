"""A finished decomposition."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from streampod.analyses.methods import Analyses
from streampod.api import PathLike
from streampod.arrays import Floats
from streampod.context import open_context
from streampod.errors import InputError, import_extra
from streampod.fields import Combination, Fields
from streampod.store.folder import Folder
from streampod.stored import StoredResult

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

    from streampod.export.product import Choice
    from streampod.export.region import BoxChoice


class Result(Analyses):
    """Made by `streampod.pod` and `streampod.open`. Snapshots are in the order of time, and modes count from 0.

    With `<u, v>` the weighted mean of `u * v` over the unmasked points, summed over the fields, the modes are
    orthonormal, and `eigenvalues[k]` is the mean of `coefficients[:, k] ** 2`.
    """

    def __init__(self, folder: Folder) -> None:
        self._stored = stored = StoredResult(folder)
        self.path: Path = folder.root
        self.rank: int = stored.rank
        self.error_bound: float = stored.summary["error_bound"]
        """No less than the share of the energy that `reconstruction` loses."""
        self.compression_error: float = stored.summary["compression_error"]
        """No less than the share of the energy that `snapshots` loses."""
        self.fields: tuple[str, ...] = stored.layout.fields
        self.shape: tuple[int, ...] = stored.layout.shape

    def __repr__(self) -> str:
        return f"<streampod.Result {self.path}: {self.rank} modes, error at most {self.error_bound:.3g}>"

    @property
    def eigenvalues(self) -> Floats:
        """Descending; at least `rank` of them."""
        return self._stored.eigenvalues.copy()

    @property
    def coefficients(self) -> Floats:
        """(snapshots, rank)."""
        return self._stored.coefficients.copy()

    @property
    def times(self) -> Floats:
        """As the inputs record them; else 0, 1, 2, ... times `dt`."""
        return self._stored.times.copy()

    @property
    def mean(self) -> Floats:
        """What was subtracted from every snapshot: their mean when centred, else zero."""
        return self._mean(float(self._stored.settings.center))[0]  # type: ignore[no-any-return]

    @property
    def modes(self) -> Fields:
        stored = self._stored
        return Fields(stored.basis, self.rank, lambda k: Combination(stored.modes, np.array([k]), np.ones(1), 0.0))

    @property
    def reconstruction(self) -> Fields:
        """Each snapshot from `rank` modes, with the mean added back."""
        return self._reconstruction(self.rank)

    @property
    def snapshots(self) -> Fields:
        """As stored."""
        stored = self._stored
        return Fields(
            stored.basis,
            len(stored.order),
            lambda i: Combination(stored.snapshots, stored.order[i : i + 1], np.ones(1), 1.0),
        )

    def export(
        self,
        target: PathLike,
        *,
        modes: "Choice | None" = None,
        reconstruction: "Choice | None" = None,
        snapshots: "Choice | None" = None,
        mean: bool = False,
        rank: int | str | None = None,
        table: str | None = None,
        analysis: str | None = None,
        frequency: float | str | Iterable[float] | None = None,
        box: "BoxChoice | None" = None,
        level: int | str | None = None,
        overwrite: bool = False,
        memory: int | str | None = None,
        threads: int | None = None,
    ) -> Path:
        """Write all modes, or what a keyword chooses, in the format that the suffix of `target` names.

        The keywords are the options of `streampod export`. `modes`, `reconstruction` and `snapshots` take True for
        all, indices from 0 such as `range(10)`, or the command line's text, where modes count from 1: "1-10".
        """
        with open_context(memory, threads) as context:
            from streampod.export.request import Request, export

            choices = {"modes": modes, "reconstruction": reconstruction, "snapshots": snapshots, "mean": mean}
            request = Request(choices, rank, table, analysis, frequency)
            return export(self, request, Path(target), context, level=level, box=box, overwrite=overwrite)

    def report(
        self,
        target: PathLike | None = None,
        *,
        overwrite: bool = False,
        memory: int | str | None = None,
        threads: int | None = None,
    ) -> Path:
        """Write one self-contained HTML page, by default `report.html` in the result's folder."""
        with open_context(memory, threads) as context:
            from streampod.export.targets import target_path
            from streampod.report.building import write_report

            path = target_path(self.path / "report.html" if target is None else target)
            write_report(self, path, context, overwrite)
        return path

    def to_xarray(self) -> "xarray.Dataset":
        """With the input's coordinates and dates. Fields are made when they are indexed.

        A field u gives `u_modes`, `u_mean` (in time), `u_reconstruction` and `u_snapshots`; beside them are
        `eigenvalues`, `energy_share` and `coefficients`. The coordinate `mode` counts from 1.
        """
        import_extra("xarray", "xarray", "to_xarray")
        from streampod.export.lazy import lazy_dataset

        return lazy_dataset(self)

    def plot_spectrum(self) -> "Figure":
        """The eigenvalues and the cumulative energy, with the certified band and North's sampling errors."""
        from streampod.report.spectrum import draw_spectrum
        from streampod.report.style import pyplot_figure

        return pyplot_figure(lambda figure: draw_spectrum(figure, self._stored))

    def plot_mode(self, k: int) -> "Figure":
        """`modes[k]`, counted from 0: a panel for each field, three slices in 3D, and arrows for a vector."""
        from streampod.report.field_plots import draw_mode
        from streampod.report.style import pyplot_figure

        if not -self.rank <= k < self.rank:
            raise IndexError(f"{self.path} has {self.rank} modes, counted from 0, so there is no mode {k}.")
        return pyplot_figure(lambda figure: draw_mode(figure, self._stored, self.modes, k % self.rank))

    def _mean(self, factor: float = 1.0) -> Fields:
        """The mean in time, whether or not it was subtracted, as a sequence of one."""
        combination = Combination(self._stored.modes, np.array([self.rank]), np.array([factor]), factor)
        return Fields(self._stored.basis, 1, lambda _: combination)

    def _reconstruction(self, rank: int) -> Fields:
        if not 0 <= rank <= self.rank:
            raise InputError(f"{self.path} has {self.rank} modes, so the rank cannot be {rank}. Give at most that.")
        stored = self._stored
        rows, centred = np.append(np.arange(rank), self.rank), float(stored.settings.center)
        return Fields(
            stored.basis,
            len(stored.order),
            lambda i: Combination(stored.modes, rows, np.append(stored.coefficients[i, :rank], centred), 1.0),
        )
