"""Each analysis as a product for the exporters: fields with their tables, or columns for CSV."""

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from functools import singledispatch
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from streampod.analyses.analysis import Analysis
from streampod.analyses.dmd import DMD
from streampod.analyses.mpod import MPOD
from streampod.analyses.projection import Projection
from streampod.analyses.saving import open_desk
from streampod.analyses.spod import SPOD
from streampod.analyses.summaries import peaks
from streampod.analyses.values import entries, number
from streampod.arrays import Floats, Ints
from streampod.basis import Mixture
from streampod.context import Context
from streampod.errors import InputError
from streampod.export.product import Choice, Product, Table, parse_choice, time_table
from streampod.export.region import load_render_kernels
from streampod.export.writing import write_product
from streampod.fields import Combination, Fields
from streampod.stored import StoredResult

_DEFAULT_PEAKS = 3
Columns = Mapping[str, np.ndarray]


class Offer(NamedTuple):
    product: Product
    tables: Mapping[str, Columns]  # for CSV, by the name that --table gives; the first is the default


def write_analysis(
    analysis: Analysis,
    target: str | os.PathLike[str],
    context: Context,
    *,
    modes: Choice | None = None,
    frequency: Any = None,
    table: str | None = None,
    **placing: Any,
) -> Path:
    """`placing` is `box`, `level` and `overwrite`."""
    stored, is_csv = analysis._stored, Path(target).suffix.lower() == ".csv"
    if frequency is not None and not isinstance(analysis, SPOD):
        raise InputError(f"{target}: --frequency chooses among the modes of an SPOD. Here, use --modes.")
    product, tables = _offer(analysis, modes, frequency)
    if table is not None and (not is_csv or table not in tables):
        raise InputError(f"{target}: --table is for CSV, and for {analysis._name} it may be {' or '.join(tables)}.")
    if is_csv:
        table = table or next((name for name in tables if name[:4] in Path(target).stem.lower()), next(iter(tables)))
        product = replace(product, title=f"{analysis._name} {table}", columns=tables[table])
    if is_csv or len(product.chosen) < 2 or isinstance(analysis, Projection):
        return write_product(stored, product, target, context, **placing)
    with open_desk(stored, context, keeps=False) as desk, desk.scratch() as folder:
        fields = _as_trees(stored, product.fields, product.chosen, folder / "modes", context)
        return write_product(stored, replace(product, fields=fields), target, context, **placing)


def _as_trees(stored: StoredResult, modes: Fields, chosen: Ints, folder: Path, context: Context) -> Fields:
    """The `chosen` modes, which have unit norm, built in one pass over the store instead of two for each."""
    units = np.array([1, 1j] if modes.dtype.kind == "c" else [1.0])
    rows = {int(mode): place * len(units) + np.arange(len(units)) for place, mode in enumerate(np.unique(chosen))}
    load_render_kernels(stored)
    context.budget.require(8 * len(stored.order) * len(units) * len(rows), "building the modes", ", or fewer --modes")
    weights, offsets = np.empty((len(stored.order), len(units) * len(rows))), {}
    for mode, own in rows.items():
        combination = modes._combination(mode)
        weights[np.ix_(combination.rows, own)] = (combination.weights[:, None] * units.conj()).real
        offsets[mode] = combination.offset
    errors = np.full(weights.shape[1], stored.solution.certificate.mode_accuracy * math.sqrt(stored.basis.volume))
    trees = stored.basis.combine(stored.snapshots, Mixture(weights, errors), folder, context)
    return Fields(
        stored.basis, len(modes), lambda mode: Combination(trees, rows[mode], units, offsets[mode]), modes.dtype.type
    )


def _mode_product(title: str, modes: Fields, chosen: Ints, columns: Columns, dt: float, **tables: Table) -> Product:
    """`columns` have an entry for each of the chosen."""
    along = {name: Table(("mode",), values) for name, values in columns.items()}
    return Product(
        name="modes",
        title=title,
        fields=modes,
        chosen=chosen,
        axis="mode",
        tables=along | tables,
        attributes={"dt": dt},
    )


def _by_mode(chosen: Ints, **values: np.ndarray) -> Columns:
    return {"mode": chosen + 1} | {name: column[chosen] for name, column in values.items()}


def _by_snapshot(times: Floats, coefficients: Floats, chosen: Ints, **values: Floats) -> Columns:
    columns = {"snapshot": np.arange(len(times)), "time": times, **values}
    return columns | {f"mode_{mode + 1}": coefficients[:, mode] for mode in chosen}


def _chosen(modes: Choice | None, count: int) -> Ints:
    return parse_choice("modes", True if modes is None else modes, count, 1)


@singledispatch
def _offer(analysis: Analysis, modes: Choice | None, frequency: Any) -> Offer:
    raise TypeError(f"no export of a {type(analysis).__name__}")


@_offer.register(DMD)
def _dmd(dmd: DMD, modes: Choice | None, frequency: Any) -> Offer:
    chosen = _chosen(modes, dmd.rank)
    columns = _by_mode(
        chosen, frequencies=dmd.frequencies, growth_rates=dmd.growth_rates, amplitudes=dmd.amplitudes,
        residuals=dmd.residuals, eigenvalues=dmd.eigenvalues,
    )  # fmt: skip
    return Offer(_mode_product("DMD modes", dmd.modes, chosen, columns, dmd.dt), {"spectrum": columns})


@_offer.register(MPOD)
def _mpod(mpod: MPOD, modes: Choice | None, frequency: Any) -> Offer:
    chosen, edges = _chosen(modes, mpod.rank), np.array([0, *mpod.splits, 0.5 / mpod.dt])
    columns = _by_mode(chosen, energies=mpod.energies, band_from=edges[mpod.bands], band_to=edges[mpod.bands + 1])
    time, coefficients = time_table(mpod._stored), mpod.coefficients
    product = _mode_product(
        "mPOD modes", mpod.modes, chosen, columns, mpod.dt, time=time,
        coefficients=Table(("time", "mode"), coefficients[:, chosen]),
    )  # fmt: skip
    return Offer(product, {"spectrum": columns, "coefficients": _by_snapshot(time.values, coefficients, chosen)})


@_offer.register(SPOD)
def _spod(spod: SPOD, modes: Choice | None, frequency: Any) -> Offer:
    """The chosen modes at each of the chosen frequencies make one sequence."""
    blocks, by_frequency = spod.eigenvalues.shape[1], spod.modes
    bins, orders = _bins(spod, frequency), _chosen(0 if modes is None else modes, blocks)
    at, order = np.repeat(bins, len(orders)), np.tile(orders, len(bins))
    fields = Fields(spod._stored.basis, len(at), lambda n: by_frequency[at[n]]._combination(order[n]), complex)
    columns = {
        "mode": np.arange(1, len(at) + 1),
        "frequencies": spod.frequencies[at],
        "mode_at_frequency": order + 1,
        "eigenvalues": spod.eigenvalues[at, order],
        "unresolved": spod.unresolved[at].astype(int),
    }
    product = _mode_product(
        "SPOD modes", fields, np.arange(len(at)), columns, spod.dt,
        frequency=Table(("frequency",), spod.frequencies), spectrum=Table(("frequency", "block"), spod.eigenvalues),
    )  # fmt: skip
    lower, upper = spod.confidence_intervals()
    spectrum = {"frequency": spod.frequencies, "unresolved": spod.unresolved.astype(int)}
    spectrum |= {"total": spod.eigenvalues.sum(axis=1), "mode_1_lower_95": lower[:, 0], "mode_1_upper_95": upper[:, 0]}
    spectrum |= {f"mode_{mode + 1}": spod.eigenvalues[:, mode] for mode in _chosen(modes, blocks)}
    rows = slice(None) if frequency is None else bins
    return Offer(product, {"spectrum": {name: values[rows] for name, values in spectrum.items()}})


def _bins(spod: SPOD, frequency: Any) -> Ints:
    """The nearest to each frequency; by default the highest peaks."""
    if frequency is None:
        return peaks(spod)[:_DEFAULT_PEAKS]
    if isinstance(frequency, str) and frequency == "all":
        return np.arange(len(spod.frequencies))
    wanted = np.array([number(entry) for entry in entries(frequency)])
    if not len(wanted) or not ((wanted >= 0) & (wanted * spod.dt <= 0.5 + 1e-9)).all():
        raise InputError(
            f"--frequency {frequency} is out of range. Give numbers from 0 to the Nyquist frequency {0.5 / spod.dt:g}, "
            "or all."
        )
    return abs(wanted[:, None] - spod.frequencies).argmin(axis=1)


@_offer.register(Projection)
def _projection(projection: Projection, modes: Choice | None, frequency: Any) -> Offer:
    """The fields are the new snapshots as the chosen modes rebuild them."""
    stored, coefficients, times = projection._stored, projection.coefficients, projection.times
    chosen, centred = _chosen(modes, stored.rank), float(stored.settings.center)
    rows = np.append(chosen, stored.rank)
    fields = Fields(
        stored.basis,
        len(times),
        lambda n: Combination(stored.modes, rows, np.append(coefficients[n, chosen], centred), 1.0),
    )
    tables = {
        "time": Table(("time",), times),
        "mode": Table(("mode",), chosen + 1),
        "coefficients": Table(("time", "mode"), coefficients[:, chosen]),
        "residuals": Table(("time",), projection.residuals),
        "energies": Table(("time",), projection.energies),
    }
    product = Product(
        name="reconstruction", title="projected snapshots", fields=fields, chosen=np.arange(len(times)), axis="time",
        tables=tables,
    )  # fmt: skip
    columns = _by_snapshot(times, coefficients, chosen, residual=projection.residuals, energy=projection.energies)
    return Offer(product, {"coefficients": columns})
