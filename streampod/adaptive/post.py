"""The four POD commands of WABBIT's `wabbit-post`, with its files, in the working folder."""

import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streampod.adaptive import kind
from streampod.adaptive.basis import AdaptiveBasis
from streampod.adaptive.coarsening import Threshold
from streampod.adaptive.output import wabbit_name, write_wabbit
from streampod.adaptive.post_files import read_lists, read_table, write_table
from streampod.adaptive.series import open_adaptive
from streampod.arrays import Floats
from streampod.catalog import Catalog
from streampod.context import Context
from streampod.errors import InputError
from streampod.ledger import Totals, read_totals
from streampod.products import combination
from streampod.products.correlation import cross, gram
from streampod.settings import Settings
from streampod.sources.files import FileSet, Group
from streampod.store.forest import Forest

_EIGH_MATRICES = 6


class Output(NamedTuple):
    """A combination of the first stored trees. `{}` in its name stands for the component, from 1."""

    name: str
    weights: Floats
    time: float = 0.0
    iteration: int = 0


@dataclass(frozen=True, slots=True)
class _Stored:
    basis: AdaptiveBasis
    trees: Forest
    totals: Totals
    folder: Path
    context: Context

    def embedded(self) -> Forest:
        return self.basis.orthonormal(self.trees, self.folder / "embedded", self.context)

    def products_with_first(self, count: int) -> Floats:
        """The inner products, divided by the volume, of every tree with the first `count`."""
        embedded = self.embedded()
        first = Forest(embedded.folder, embedded.size, embedded.rows[:count])
        return self.context.team.lead(lambda: cross(embedded, first, self.context.alone())) / self.basis.volume

    def write(self, outputs: Sequence[Output], settings: Settings) -> None:
        basis, context = self.basis, self.context
        threshold = Threshold(eps=settings.adapt or 0.0, norm=settings.eps_norm, max_level=basis.level)
        with context.reporter.stage("write", len(outputs)) as stage:
            for name, weights, time, iteration in context.team.share(outputs):
                write_wabbit(
                    basis,
                    self.trees,
                    np.arange(len(weights)),
                    weights,
                    0.0,
                    [Path(name.format(component + 1)) for component in range(basis.fields)],
                    time=time,
                    iteration=iteration,
                    threshold=threshold if settings.adapt else None,
                    context=context,
                )
                stage.advance(context.team.size)
                context.reporter.tick()


@contextmanager
def _stored(groups: list[Group], settings: Settings, context: Context) -> Iterator[_Stored]:
    """The files in a temporary store. Only the threshold loses anything."""
    fields = tuple(f"component{number + 1}" for number in range(len(groups[0])))
    series = open_adaptive(FileSet(groups=groups, fields=fields, keep_order=True), settings.read)
    if series.failure:
        raise series.failure
    kind.load_kernels(settings, series.layout)
    combination.load_kernels()
    folder = context.team.lead(_temporary_folder)
    try:
        record = context.team.lead(lambda: kind.create(series, settings, folder, context.alone()))
        basis, catalog = (
            kind.load(record, series.layout, folder),
            Catalog.of(series),
        )
        basis.compress(series, catalog, folder / "trees", 0.0, context)
        trees = Forest(folder / "trees", basis.block_size, catalog.rows())
        yield _Stored(basis, trees, read_totals(trees, basis.parts), folder, context)
        context.team.barrier()
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _temporary_folder() -> Path:
    try:
        return Path(tempfile.mkdtemp(prefix=".streampod-", dir=Path.cwd()))
    except PermissionError:
        raise InputError(f"{Path.cwd()}: cannot write there. Run the command in the folder for its output.") from None


def _spare_inputs(groups: Sequence[Group], outputs: Sequence[Output]) -> None:
    inputs = {Path(path).resolve() for group in groups for path in group}
    for path in (Path(output.name.format(number + 1)) for output in outputs for number in range(len(groups[0]))):
        if path.resolve() in inputs:
            raise InputError(f"{path} is an input, and would be overwritten. Run the command in another folder.")


def decompose(
    lists: Sequence[str],
    settings: Settings,
    context: Context,
    *,
    most_modes: int,
    least_eigenvalue: float,
    save_all: bool,
    eigenbasis: Sequence[str] = (),
) -> None:
    """`--POD`. `eigenbasis` names the files of eigenvalues and eigenvectors of an earlier run."""
    groups = read_lists(lists)
    count = len(groups)
    names = [f"mode{{}}_{number + 1:012d}.h5" for number in range(min(count, most_modes))]
    _spare_inputs(groups, [Output(name, np.empty(0)) for name in names])
    given = _read_eigenbasis(eigenbasis, count) if eigenbasis else None
    with _stored(groups, settings, context) as stored:
        if given is None:
            covariance = gram(stored.embedded(), stored.folder / "tiles", context) / (stored.basis.volume * count)
            context.budget.require(_EIGH_MATRICES * covariance.nbytes, f"all eigenvectors of {count} snapshots")
            values, vectors = context.team.lead(lambda: _eigenpairs(covariance))
            if save_all and context.team.leads:
                write_table("covariance_matrix.txt", covariance)
                write_table("eigenvalues.txt", np.column_stack([np.arange(1, count + 1), values]), numbered=True)
                write_table("eigenvectors.txt", vectors)
        else:
            values, vectors = given
        values, vectors = values[::-1], vectors[:, ::-1]
        wanted = min(len(names), int((values >= least_eigenvalue).sum()))
        rank = min(wanted, int((values > count * np.finfo(float).eps * values[0]).sum()))
        if rank < wanted:
            context.reporter.notice(f"The snapshots span only {rank} modes; any further one would be rounding noise.")
        lengths = np.sqrt(count * values[:rank])
        stored.write([*map(Output, names, (vectors[:, :rank] / lengths).T)], settings)
        if context.team.leads:
            write_table("a_coefs.txt", vectors[:, :rank] * lengths)
        context.reporter.fact(
            f"{rank} modes of {count} snapshots; eigenvalues {' '.join(f'{v:.6g}' for v in values[:rank][:8])}"
        )


def _eigenpairs(covariance: Floats) -> tuple[Floats, Floats]:
    """Ascending. Each vector's largest entry is positive."""
    values, vectors = np.linalg.eigh(covariance)
    return values.clip(0), vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(values))])


def _read_eigenbasis(paths: Sequence[str], count: int) -> tuple[Floats, Floats]:
    if len(paths) != 2:
        raise InputError("--start_from_eigenbasis takes two files. Write it like eigenvalues.txt,eigenvectors.txt.")
    values, vectors = read_table(paths[0], count, 2)[:, 1], read_table(paths[1], count, count)[:, :count]
    if (np.diff(values) < 0).any():
        raise InputError(f"{paths[0]}: the eigenvalues are not ascending. Give the file as --POD wrote it.")
    return values, vectors


def _chosen_rows(iteration: int | None, count: int, source: str) -> range:
    if iteration is not None and not 1 <= iteration <= count:
        raise InputError(f"{source} has {count} rows, so --iteration={iteration} is none. Give 1 to {count}.")
    return range(count) if iteration is None else range(iteration - 1, iteration)


def reconstruct(
    mode_lists: Sequence[str],
    coefficients: str,
    settings: Settings,
    context: Context,
    *,
    modes: int,
    iteration: int | None,
) -> None:
    """`--POD-reconstruct`. A negative number of `modes` takes all columns, and no `iteration` all rows."""
    groups, table = read_lists(mode_lists), read_table(coefficients)
    modes = table.shape[1] if modes < 0 else modes
    if not 1 <= modes <= min(len(groups), table.shape[1]):
        raise InputError(
            f"{mode_lists[0]} lists {len(groups)} modes and {coefficients} has {table.shape[1]}, so {modes} cannot be "
            f"used. Give --nmodes from 1 to {min(len(groups), table.shape[1])}."
        )
    outputs = [
        Output(f"reconst{{}}-{modes:03d}_{row + 1:012d}.h5", table[row, :modes], row + 1.0, row + 1)
        for row in _chosen_rows(iteration, len(table), coefficients)
    ]
    _spare_inputs(groups, outputs)
    with _stored(groups[:modes], replace(settings, adapt=None), context) as stored:
        stored.write(outputs, settings)


def measure_errors(
    mode_lists: Sequence[str],
    snapshot_lists: Sequence[str],
    coefficients: str,
    settings: Settings,
    context: Context,
    *,
    iteration: int | None,
) -> None:
    """`--POD-error`. The reconstructions of snapshot `iteration` are written; with none, those of all."""
    modes, snapshots = read_lists(mode_lists), read_lists(snapshot_lists)
    rank = len(modes)
    table = read_table(coefficients, len(snapshots), rank)[:, :rank]
    rows = _chosen_rows(iteration, len(table), coefficients)
    with _stored(modes + snapshots, replace(settings, adapt=None), context) as stored:
        products, times = stored.products_with_first(rank), stored.totals.time[rank:]
        energy = stored.totals.energy[rank:].sum() / stored.basis.volume
        # |u - Σ a φ|² = |u|² - 2 Σ a <u, φ> + Σ Σ a a <φ, φ>, for the first r modes
        pairs = (products[:rank] * (table.T @ table)).cumsum(axis=0).cumsum(axis=1).diagonal()
        lost = energy - 2 * (table * products[rank:]).sum(axis=0).cumsum() + pairs
        outputs = [
            Output(wabbit_name(f"reconst{{}}-{used:03d}", times[row]), table[row, :used], times[row], row + 1)
            for row in rows
            for used in range(1, rank + 1)
        ]
        _spare_inputs(modes + snapshots, outputs)
        if context.team.leads:
            write_table("L2error.txt", lost.clip(0)[:, None] / (energy or 1.0))
        stored.write(outputs, settings)


def project(mode_lists: Sequence[str], snapshot_lists: Sequence[str], settings: Settings, context: Context) -> None:
    """`--POD-time`."""
    modes = read_lists(mode_lists)
    with _stored(modes + read_lists(snapshot_lists), replace(settings, adapt=None), context) as stored:
        products = stored.products_with_first(len(modes))
        if context.team.leads:
            write_table("temporal_coefs.txt", products[len(modes) :])
