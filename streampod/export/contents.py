"""The products of a POD: modes, mean, reconstruction and snapshots, and its two tables."""

import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from streampod.errors import InputError
from streampod.export.dates import date_texts
from streampod.export.product import Choice, Product, Table, parse_choice, time_table
from streampod.fields import Fields
from streampod.stored import StoredResult

_SPECTRUM_NAME = re.compile("spec|eig|energ|singular", re.IGNORECASE)


def energy_shares(stored: StoredResult) -> np.ndarray:
    return stored.eigenvalues / (stored.summary["energy"] or 1.0)


def sampling_errors(stored: StoredResult) -> np.ndarray:
    """North's rule of thumb for the eigenvalues, for independent snapshots."""
    return stored.eigenvalues * np.sqrt(2 / len(stored.order))


def _attributes(stored: StoredResult) -> dict[str, str | float]:
    kept = {name: stored.summary[name] for name in ("rank", "error_bound", "compression_error")}
    settings = stored.settings
    treatments = {
        "weights": os.path.basename(settings.weights or ""),
        "mask": os.path.basename(settings.mask or ""),
        "scale": ", ".join(f"{name}={factor}" for name, factor in settings.scale.items()),
        "gaps": settings.gaps,
        "anomaly": settings.anomaly,
        "detrended": int(settings.detrend),
    }
    return kept | {"centred": int(settings.center)} | {name: value for name, value in treatments.items() if value}


def mode_product(stored: StoredResult, modes: Fields, choice: Choice) -> Product:
    chosen = parse_choice("modes", choice, stored.rank, 1)
    tables = {
        "mode": Table(("mode",), chosen + 1, {"long_name": "mode number"}),
        "time": time_table(stored),
        "eigenvalues": Table(("mode",), stored.eigenvalues[chosen], {"long_name": "mean square of the coefficients"}),
        "energy_share": Table(("mode",), energy_shares(stored)[chosen], {"long_name": "share of the energy"}),
        "coefficients": Table(("time", "mode"), stored.coefficients[:, chosen], {"long_name": "POD coefficients"}),
    }
    return Product(
        name="modes", title="POD modes", fields=modes, chosen=chosen, axis="mode", tables=tables,
        attributes=_attributes(stored),
    )  # fmt: skip


def mean_product(stored: StoredResult, mean: Fields) -> Product:
    return Product(
        name="mean", title="mean in time", fields=mean, chosen=np.arange(1), axis=None, attributes=_attributes(stored)
    )


def series_product(stored: StoredResult, series: Fields, choice: Choice, rank: int | None) -> Product:
    """The reconstruction from `rank` modes, or with None the stored snapshots."""
    name = "snapshots" if rank is None else "reconstruction"
    chosen, attributes = parse_choice(name, choice, len(series), 0), _attributes(stored)
    if rank is not None and rank < stored.rank:  # the stored bound is that of all modes
        bounds = stored.solution.certificate.bounds(stored.eigenvalues[:rank] * series_scale(stored))
        attributes |= {"rank": rank, "error_bound": max(float(bounds[-1]), stored.summary["error_bound"])}
    return Product(
        name=name,
        title="stored snapshots" if rank is None else f"reconstruction of rank {rank}",
        fields=series,
        chosen=chosen,
        axis="time",
        tables={"time": time_table(stored, chosen), "snapshot": Table(("time",), chosen)},
        attributes=attributes,
    )


def series_scale(stored: StoredResult) -> float:
    """From an eigenvalue to the certificate's energies."""
    return stored.basis.volume * len(stored.order)


def with_columns(product: Product, stored: StoredResult, table: str | None, target: Path, limited: bool) -> Product:
    """The modes' product with a table for CSV. Unless `limited` to its modes, the spectrum goes beyond the rank."""
    if product.name != "modes":
        raise InputError(f"{target}: CSV holds the spectrum or the coefficients. Export fields as .h5, .nc or .vtk.")
    table = table or ("spectrum" if _SPECTRUM_NAME.search(target.stem) else "coefficients")
    if table == "spectrum":
        shares, rows = energy_shares(stored), product.chosen if limited else slice(None)
        spectrum = {
            "mode": np.arange(1, len(shares) + 1),
            "eigenvalue": stored.eigenvalues,
            "energy_share": shares,
            "cumulative_share": np.cumsum(shares),
            "sampling_error": sampling_errors(stored),
        }
        return replace(product, title=table, columns={name: values[rows] for name, values in spectrum.items()})
    if table != "coefficients":
        raise InputError(f"--table {table} is unknown. Give spectrum or coefficients.")
    time = product.tables["time"]
    columns = {"snapshot": np.arange(len(time.values)), "time": time.values}
    if (dates := date_texts(time)) is not None:
        columns["date"] = dates
    columns |= dict(zip((f"mode_{k + 1}" for k in product.chosen), product.tables[table].values.T, strict=True))
    return replace(product, title=table, columns=columns)
