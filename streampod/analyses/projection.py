"""New snapshots in the POD's modes: coefficients and residuals, a batch at a time. docs/project.md has the formulas."""

import math
from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from streampod.analyses.analysis import Analysis
from streampod.analyses.encoding import Encoder, squared_norms
from streampod.analyses.new_inputs import as_series, open_new
from streampod.analyses.saving import Arrays, Desk, Saved, open_desk
from streampod.arrays import Floats
from streampod.catalog import Catalog, Run
from streampod.context import Context
from streampod.errors import InputError
from streampod.finishing import time_order
from streampod.ledger import Totals, read_totals
from streampod.memory import MIB
from streampod.products.correlation import cross
from streampod.store.folder import remove
from streampod.stored import StoredResult
from streampod.treatments import treat

BATCH_BYTES = 256 * MIB  # of values that are on the scratch disk at a time, before compression
_MOST_ROWS = 8192
_FINER = 10  # than the modes are stored


class Projection(Analysis):
    """Made by `Result.projection`. The new snapshots are in the order of their times, as in the main job."""

    _name = "project"

    def __init__(self, stored: StoredResult, saved: Saved) -> None:
        super().__init__(stored, saved)
        self.times: Floats = self._arrays["times"]
        self.coefficients: Floats = self._arrays["coefficients"]
        """(snapshots, rank): `<modes[k], u - mean>`."""
        self.energies: Floats = self._arrays["energies"]
        """`<u - mean, u - mean>` of each snapshot."""
        self.residuals: Floats = self._arrays["residuals"]
        """The share of each snapshot's energy that the modes miss."""

    @staticmethod
    def _compute(desk: Desk, options: dict[str, Any]) -> Arrays:
        raise InputError(
            f"{desk.stored.folder.root}: the stored projection is damaged, and needs its inputs "
            f"({options['first_input']}). Run `streampod project` again."
        )


def run_projection(
    stored: StoredResult, inputs: Any, options: Mapping[str, Any], context: Context, *, keeps: bool
) -> tuple[Projection, bool]:
    """Also says whether the input was one snapshot with no axis of time."""
    inputs, single = as_series(inputs, stored)
    with closing(open_new(inputs, stored, options)) as series, open_desk(stored, context, keeps=keeps) as desk:
        for text in series.notices:
            context.reporter.notice(text)
        arrays = _project(desk, series)
        source = {"first_input": series.inputs[0].name, "inputs": len(series.inputs)}
        saved = desk.save(Projection._name, source, arrays) if keeps else Saved(source, arrays)
    return Projection(stored, saved), single


def _project(desk: Desk, series: Any) -> Arrays:
    stored, context, volume = desk.stored, desk.context, desk.stored.basis.volume
    encoder = Encoder(stored, stored.solution.certificate.mode_accuracy / _FINER, context)
    catalog, treated = Catalog.of(series), treat(series, stored.series.settings, stored.series.path)
    encoder.require_memory(treated)
    count, rows = catalog.snapshots, stored.rank + 1
    context.budget.require(8 * (3 * count * (rows + 2) + 3 * rows**2), f"the coefficients of {count} snapshots")
    products, (squares, times) = np.empty((count, rows)), np.empty((2, count))
    with desk.scratch() as folder, context.reporter.stage("project", count, "snapshots") as stage:

        def measure_overlaps() -> Arrays:
            return {"overlaps": stored.basis.overlaps(stored.modes, folder / "overlaps", encoder.context) / volume}

        overlaps = desk.recall("overlaps", measure_overlaps)["overlaps"]
        modes = stored.basis.orthonormal(stored.modes, folder / "modes", encoder.context)
        for place, batch in _batches(catalog, _batch_rows(series)):
            trees, orthonormal = encoder.encode(treated, batch, folder / "batch")
            products[place] = cross(orthonormal, modes, encoder.context) / volume
            squares[place] = squared_norms(orthonormal, encoder.context) / volume
            times[place] = read_totals(trees, stored.basis.parts).time
            remove(folder / "batch")
            stage.advance(batch.snapshots)
    order, ordered_times, _ = time_order(catalog, Totals(squares, squares, times), stored.settings, context)
    return {"times": ordered_times} | _coefficients(products[order], squares[order], overlaps, stored.settings.center)


def _coefficients(products: Floats, squares: Floats, overlaps: Floats, centred: bool) -> Arrays:
    """From each snapshot's inner products with itself and with the modes and the mean, and from theirs."""
    coefficients, energies = products[:, :-1].copy(), squares
    if centred:
        coefficients -= overlaps[-1, :-1]
        energies = np.maximum(squares - 2 * products[:, -1] + overlaps[-1, -1], 0)
    # The stored modes are orthonormal only to their own accuracy, which would swamp a small residual.
    captured = np.einsum("ik,ik->i", coefficients @ (2 * np.eye(len(overlaps) - 1) - overlaps[:-1, :-1]), coefficients)
    missed = np.maximum(energies - captured, 0)
    residuals = np.divide(missed, energies, out=np.zeros(len(missed)), where=energies > 1e-12 * squares)
    return {"coefficients": coefficients, "energies": energies, "residuals": residuals}


def _batch_rows(series: Any) -> int:
    """Whole chunks, where the input's run across time."""
    if getattr(series, "adaptive", False):
        return max(1, BATCH_BYTES // (2 * max(source.size for source in series.inputs)))
    rows = min(_MOST_ROWS, BATCH_BYTES // (8 * len(series.layout.fields) * math.prod(series.layout.shape)))
    chunk = (series.access.chunks or (1,))[0]
    return max(1, rows // chunk) * chunk


def _batches(catalog: Catalog, most: int) -> Iterator[tuple[slice, Catalog]]:
    """Runs of the catalog's rows, each with a catalog of its own whose rows count from 0."""
    runs: list[Run] = []
    first = filled = 0
    for run in catalog.runs:
        for step in range(0, run.steps, most):
            steps = min(most, run.steps - step)
            if filled + steps > most:
                yield slice(first, first + filled), replace(catalog, runs=runs, next_row=filled)
                runs, first, filled = [], first + filled, 0
            runs.append(run._replace(first_step=run.first_step + step, steps=steps, row=filled))
            filled += steps
    yield slice(first, first + filled), replace(catalog, runs=runs, next_row=filled)
