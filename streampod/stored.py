"""A stored series and a finished result, opened for the stages, the exports and the analyses."""

import importlib
from functools import cached_property
from pathlib import Path
from typing import Any, cast

import numpy as np

from streampod.arrays import Floats, Ints
from streampod.basis import Basis, BasisKind
from streampod.catalog import Catalog
from streampod.context import Context
from streampod.errors import InputError
from streampod.layout_files import read_layout, write_layout
from streampod.products.matrix import Matrix, open_matrix
from streampod.settings import Settings
from streampod.solving.modes import Solution
from streampod.sources.protocol import Layout
from streampod.state import CATALOG, SERIES, State
from streampod.store.array_files import read_array
from streampod.store.files import read_record, write_record
from streampod.store.folder import Folder
from streampod.store.forest import Forest

_KEPT_VALUES = 1 << 19
_KINDS = {"legendre": "streampod.legendre.kind", "adaptive": "streampod.adaptive.kind"}


def basis_kind(name: str) -> BasisKind:
    return cast(BasisKind, importlib.import_module(_KINDS[name]))


class StoredSeries:
    """One folder of compressed snapshots, with all that they share."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.record: dict[str, Any] = read_record(path / SERIES)
        self.layout = read_layout(self.record["layout"], path)
        self.settings = Settings.from_json(self.record["settings"])  # of the job that made it
        self.tolerance: float = self.record["tolerance"]
        self.kind = basis_kind(self.record["kind"])
        self.snapshots_folder = path / "snapshots"

    @cached_property
    def basis(self) -> Basis:
        return self.kind.load(self.record["basis"], self.layout, self.path)

    def deepen(self, layout: Layout) -> None:
        """Take the grid of adaptive snapshots that reach a finer level than those before."""
        write_record(self.path / SERIES, self.record | {"layout": write_layout(layout, self.path)})

    def catalog(self) -> Catalog:
        return Catalog.read(self.path / CATALOG)

    def orthonormal(self, snapshots: Forest, context: Context) -> Forest:
        return self.basis.orthonormal(snapshots, self.path / "orthonormal", context)

    def matrix(self, snapshots: Forest, context: Context) -> Matrix:
        """The snapshots' dot products. What is missing of them is computed and stored, so the caller holds the lock."""
        return open_matrix(self.orthonormal(snapshots, context), self.path / "correlation", context)


class StoredResult:
    """The last finished result. "Rows" are those of `snapshots`; `order` takes places in time to rows."""

    def __init__(self, folder: Folder) -> None:
        folder.require_ours()
        state = State.read(folder)
        if state.result is None or state.manifest is None or state.summary is None:
            raise InputError(
                f"{folder.root}: the job has not finished, so there is no result yet. `streampod info` shows how far "
                "it is, and `streampod resume` goes on with it."
            )
        self.folder, self.summary = folder, state.summary
        self.series = StoredSeries(folder.data / Path(state.result).parts[0])
        self.path = folder.data.joinpath(*Path(state.result).parts[:2])  # analyses go beside the solution, in here
        self.solution = Solution(folder.data / state.result)
        self.files: list[str] = read_record(folder.data / state.manifest)
        self.settings = Settings.from_json(self.summary["settings"])
        self.basis, self.layout = self.series.basis, self.series.basis.layout
        self.rank: int = self.summary["rank"]
        if self.summary["snapshots"] * (self.rank + 3) <= _KEPT_VALUES:  # so that they outlive a later run
            _ = self.eigenvalues, self.coefficients, self.times

    def _forest(self, folder: Path, rows: Ints) -> Forest:
        prefix = f"{folder.relative_to(self.folder.data)}/"
        names = [name.removeprefix(prefix) for name in self.files if name.startswith(prefix)]
        return Forest(folder, self.basis.block_size, rows, names)

    @cached_property
    def snapshots(self) -> Forest:
        return self._forest(self.series.snapshots_folder, read_array(self.path / "rows.npy"))

    @cached_property
    def modes(self) -> Forest:
        """The modes, and in row `rank` the mean of the stored snapshots (without the reference)."""
        return self._forest(self.solution.folder / "modes", np.arange(self.rank + 1))

    @cached_property
    def order(self) -> Ints:
        return read_array(self.path / "order.npy")

    @cached_property
    def times(self) -> Floats:
        return read_array(self.path / "times.npy")

    @cached_property
    def eigenvalues(self) -> Floats:
        return self.solution.array("eigenvalues")

    @cached_property
    def coefficients(self) -> Floats:
        """In the order of time."""
        values = self.solution.array("coefficients")
        return values if (np.diff(self.order) == 1).all() else values[self.order]
