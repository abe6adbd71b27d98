"""The four POD commands of WABBIT's `wabbit-post`, with its files, in the working folder."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streampod.bases.fieldset import FieldSet
from streampod.core.arrays import Floats
from streampod.core.ledger import Totals, read_totals
from streampod.core.settings import Settings
from streampod.errors import InputError, explain_system_error
from streampod.export.formats.wabbit import wabbit_name, write_wabbit
from streampod.jobs.compress import compress
from streampod.jobs.create import create_series
from streampod.jobs.plan import plan_job
from streampod.linalg.matrix import GramMatrix, Matrix
from streampod.runtime.context import Context
from streampod.solving.eigen import leading_eigenpairs
from streampod.solving.goal import Goal
from streampod.sources.discovery.files import FileSet, Group
from streampod.sources.wabbit_series import open_wabbit
from streampod.store.forest import Forest
from streampod.store.scratch import scratch_folder
from streampod.stored.series import StoredSeries
from streampod.wabbit.text_files import read_lists, read_table, write_table


class Output(NamedTuple):
    """A combination of the first stored trees. `{}` in its name stands for the component, from 1."""

    name: str
    weights: Floats
    time: float = 0.0
    iteration: int = 0


@dataclass(frozen=True, slots=True)
class _Stored:
    """The listed files as a series of the main job, in a scratch folder."""

    series: StoredSeries
    trees: Forest
    totals: Totals
    context: Context

    @property
    def volume(self) -> float:
        return self.series.basis.volume

    def gram_matrix(self) -> GramMatrix:
        """To rounding, as WABBIT has it."""
        trees = self.series.orthonormal(self.trees, self.context)
        return self.series.gram_matrix(trees, 0.0, len(trees), self.context)

    def products_with_first(self, count: int) -> Floats:
        """The inner products of every tree with the first `count`."""
        orthonormal = self.series.orthonormal(self.trees, self.context)
        every = replace(FieldSet.of(self.series.basis, self.trees), orthonormal=orthonormal)
        return self.context.ranks.on_root(
            lambda: every.inner(every.take(range(count)), self.series.path, self.context.alone())
        )

    def write(self, outputs: Sequence[Output], settings: Settings) -> None:
        basis, context = self.series.basis, self.context
        with context.reporter.stage("write", len(outputs)) as stage:
            for name, weights, time, iteration in context.ranks.my_share(outputs):
                combined = FieldSet.of(basis, self.trees).take(range(len(weights))).lincomb(weights[:, None])
                fields = basis.block_fields(combined.terms([0]), self.series.path, context, settings)
                paths = [Path(name.format(component + 1)) for component in range(len(basis.layout.fields))]
                write_wabbit(fields, paths, time=time, iteration=iteration)
                stage.advance(context.ranks.size)
                context.reporter.tick()


@contextmanager
def _stored(groups: list[Group], settings: Settings, context: Context) -> Iterator[_Stored]:
    """Only the threshold loses anything."""
    fields = tuple(f"component{number + 1}" for number in range(len(groups[0])))
    files, on_root = FileSet(groups=groups, fields=fields, keep_order=True), context.ranks.on_root
    series = open_wabbit(files, settings.read, budget=context.budget)
    if series.failure:
        raise series.failure
    plan_job(series, settings, context)
    with explain_system_error(Path.cwd(), "Make room, and run the command again."), ExitStack() as stack:
        path = on_root(lambda: _enter_scratch(stack)) / "series"
        on_root(lambda: create_series(path, series, settings, 0.0, context.alone()))
        stored = StoredSeries(path)
        basis, catalog = stored.basis, stored.catalog()
        compress(series, catalog, basis, basis.encoder(stored.tolerance), stored.snapshots_folder, context)
        trees = Forest(stored.snapshots_folder, basis.block_size, catalog.rows())
        yield _Stored(stored, trees, read_totals(trees, basis.parts), context)
        context.ranks.barrier()


def _enter_scratch(stack: ExitStack) -> Path:
    try:
        return stack.enter_context(scratch_folder(Path.cwd()))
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
            matrix = stored.gram_matrix()
            given = matrix.lead(lambda: _solve(matrix, stored.volume, len(names), save_all, context.alone()))
        values, vectors = given
        wanted = min(len(names), int((values >= least_eigenvalue).sum()))
        rank = min(wanted, int((values > count * np.finfo(float).eps * values[0]).sum()))
        if rank < wanted:
            context.reporter.notice(f"The snapshots span only {rank} modes; any further one would be rounding noise.")
        lengths = np.sqrt(count * values[:rank])
        stored.write([*map(Output, names, (vectors[:, :rank] / lengths).T)], settings)
        if context.ranks.is_root:
            write_table("a_coefs.txt", vectors[:, :rank] * lengths)
        context.reporter.fact(
            f"{rank} modes of {count} snapshots; eigenvalues {' '.join(f'{v:.6g}' for v in values[:rank][:8])}"
        )


def _solve(matrix: Matrix, volume: float, modes: int, save_all: bool, context: Context) -> tuple[Floats, Floats]:
    """The leading eigenvalues of the covariance, and `modes` vectors, each with its largest entry positive.

    With `save_all`, the covariance and all its eigenpairs are written, in ascending order as WABBIT has them.
    """
    count = matrix.size
    wanted = count if save_all else modes
    goal = Goal(lambda values: wanted if len(values) >= wanted else None, most=wanted, needs_all_values=save_all)
    values, vectors, _ = leading_eigenpairs(matrix, False, goal, context)
    values = values / (volume * count)
    vectors *= np.sign([vector[abs(vector).argmax()] for vector in vectors.T])
    if save_all:
        context.budget.require(8 * count**2, f"the covariance of {count} snapshots")
        write_table("covariance_matrix.txt", (row / (volume * count) for row in matrix.dense()))
        write_table("eigenvalues.txt", np.column_stack([np.arange(1, count + 1), values[::-1]]), numbered=True)
        write_table("eigenvectors.txt", vectors[:, ::-1])
    return values, vectors[:, :modes].copy()


def _read_eigenbasis(paths: Sequence[str], count: int) -> tuple[Floats, Floats]:
    """In descending order."""
    if len(paths) != 2:
        raise InputError("--start_from_eigenbasis takes two files. Write it like eigenvalues.txt,eigenvectors.txt.")
    values, vectors = read_table(paths[0], count, 2)[:, 1], read_table(paths[1], count, count)[:, :count]
    if (np.diff(values) < 0).any():
        raise InputError(f"{paths[0]}: the eigenvalues are not ascending. Give the file as --POD wrote it.")
    return values[::-1], vectors[:, ::-1]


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
        energy = stored.totals.energy[rank:].sum() / stored.volume
        # |u - Σ a φ|² = |u|² - 2 Σ a <u, φ> + Σ Σ a a <φ, φ>, for the first r modes
        pairs = (products[:rank] * (table.T @ table)).cumsum(axis=0).cumsum(axis=1).diagonal()
        lost = energy - 2 * (table * products[rank:]).sum(axis=0).cumsum() + pairs
        outputs = [
            Output(wabbit_name(f"reconst{{}}-{used:03d}", times[row]), table[row, :used], times[row], row + 1)
            for row in rows
            for used in range(1, rank + 1)
        ]
        _spare_inputs(modes + snapshots, outputs)
        if context.ranks.is_root:
            write_table("L2error.txt", lost.clip(0)[:, None] / (energy or 1.0))
        stored.write(outputs, settings)


def project(mode_lists: Sequence[str], snapshot_lists: Sequence[str], settings: Settings, context: Context) -> None:
    """`--POD-time`."""
    modes = read_lists(mode_lists)
    with _stored(modes + read_lists(snapshot_lists), replace(settings, adapt=None), context) as stored:
        products = stored.products_with_first(len(modes))
        if context.ranks.is_root:
            write_table("temporal_coefs.txt", products[len(modes) :])
