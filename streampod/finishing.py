"""From stored snapshots to a published result."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from streampod.arrays import Floats, Ints
from streampod.catalog import Catalog
from streampod.context import Context
from streampod.errors import InputError
from streampod.ledger import Totals, read_totals
from streampod.settings import Settings
from streampod.solving.certificate import Certificate
from streampod.solving.modes import Solution, certify, solve, store_modes
from streampod.state import MANIFEST, State
from streampod.store import zarr_nodes
from streampod.store.array_files import as_bytes, write_array
from streampod.store.files import make_folder, unique_name, write_record
from streampod.store.folder import Folder, remove
from streampod.store.forest import Forest
from streampod.stored import StoredResult, StoredSeries

_SUMMARY_EIGENVALUES = 100_000


def time_order(catalog: Catalog, totals: Totals, settings: Settings, context: Context) -> tuple[Ints, Floats, bool]:
    """The forest's rows in the order of time, their times, and whether those are more than a count."""
    order = np.searchsorted(catalog.rows(), catalog.listed_rows())
    times = totals.time[order]
    known = np.isfinite(times)
    distinct = bool(known.all()) and len(np.unique(times)) == len(times)
    if distinct and not catalog.keep_order:
        order = order[np.argsort(times)]
    elif known.any() and not distinct:
        fault = "Some snapshots record the same time" if known.all() else "Some snapshots record no time"
        context.reporter.notice(f"{fault}, so all are taken in the order of their names.")
    if settings.dt is not None or not known.all():
        return order, np.arange(len(order)) * (settings.dt or 1.0), settings.dt is not None
    return order, totals.time[order], True


def finish(
    folder: Folder, series: StoredSeries, catalog: Catalog, settings: Settings, context: Context,
    accept: Callable[[Certificate], None], peak_memory: Callable[[], int],
) -> None:  # fmt: skip
    """Correlate, solve, build the modes and publish. `accept` may refuse the store once its errors are known."""
    basis, team = series.basis, context.team
    snapshots = Forest(series.snapshots_folder, basis.block_size, catalog.rows())
    totals = read_totals(snapshots, basis.parts)
    if basis.volume == 0:
        raise InputError(f"{catalog.runs[0].name}: every point is missing or masked. Check --field and --mask.")
    if totals.error.any() and totals.energy.sum() < 1e-230:
        raise InputError(f"{catalog.runs[0].name}: the values are too small to square in float64. Use --scale.")
    order, times, timed = time_order(catalog, totals, settings, context)
    digest = hashlib.sha256(json.dumps([settings.error, settings.modes]).encode())
    for values in (snapshots.rows, order, times):
        digest.update(as_bytes(values).data)
    path = series.path / f"result-{digest.hexdigest()[:16]}"

    if not team.lead(lambda: Solution(path).exists):
        matrix = series.matrix(snapshots, context)
        metric = series.orthonormal(snapshots, context)
        with context.reporter.stage("solve", 1):
            certificate = team.lead(lambda: certify(matrix, metric, totals, settings, series.tolerance))
            accept(certificate)

            def solve_and_store() -> None:
                for name, values in (("rows", snapshots.rows), ("order", order), ("times", times)):
                    write_array(make_folder(path) / f"{name}.npy", values)
                solve(matrix, certificate, basis, settings, order, path, context.alone())

            team.lead(solve_and_store)
    solution = store_modes(basis, snapshots, order, path, context)
    peaks = team.gather(peak_memory())

    def publish() -> None:
        _remark_on(solution, settings, context)
        summary = _summarise(series, catalog, snapshots, solution, settings, timed)
        summary |= {"peak_memory": max(peaks) * team.sharers, "notices": context.reporter.notices}
        _publish(folder, series, path, solution, summary)

    team.lead(publish)


def _remark_on(solution: Solution, settings: Settings, context: Context) -> None:
    record, certificate, notice = solution.record, solution.certificate, context.reporter.notice
    rank, bound = record["rank"], record["error_bound"]
    if not certificate.input_energy:
        notice(f"The snapshots are all {'the same' if settings.center else 'zero'}, so there are no modes.")
    elif isinstance(settings.modes, int) and rank < settings.modes and settings.error is None:
        notice(
            f"{settings.modes} modes were asked for, but the data have only {rank} that stand out from compression and "
            "rounding." + (" A smaller --tolerance may show more." if certificate.compression_error > 1e-13 else "")
        )
    elif settings.error is not None and bound > settings.error:
        way_out = f"Compression alone lost {certificate.compression_error:.3g}."
        way_out = "Allow more --modes to meet it." if rank == settings.modes else way_out
        notice(f"With {rank} modes the error bound is {bound:.3g}, so --error {settings.error:g} is not met. {way_out}")
    elif isinstance(settings.modes, int) and rank < settings.modes:
        notice(f"{rank} modes meet --error {settings.error:g}, which is fewer than the {settings.modes} allowed.")
    centred = settings.center or settings.anomaly or settings.detrend
    first = solution.array("coefficients")[:, :1].copy() if rank and not centred else np.zeros(1)
    if len(first) > 2 and first.mean() ** 2 > 0.98 * np.square(first).mean():
        context.reporter.hint("Mode 1 is just the mean. With --center, modes and --error refer to the fluctuations.")


def _summarise(
    series: StoredSeries, catalog: Catalog, snapshots: Forest, solution: Solution, settings: Settings, timed: bool
) -> dict[str, Any]:
    record, certificate = solution.record, solution.certificate
    return {
        "snapshots": len(snapshots),
        "rows": catalog.next_row,  # later rows belong to a later job
        "fields": list(series.layout.fields),
        "shape": [int(length) for length in series.basis.layout.shape],
        "rank": record["rank"],
        "eigenvalues": solution.array("eigenvalues")[: max(record["rank"], _SUMMARY_EIGENVALUES)].tolist(),
        "energy": certificate.stored_energy / series.basis.volume / len(snapshots),
        "error_bound": record["error_bound"],
        "compression_error": certificate.compression_error,
        "tolerance": series.tolerance,
        "input_bytes": catalog.input_bytes,
        "store_bytes": snapshots.disk_bytes(),
        "timed": timed,
        "settings": settings.to_json(),
    }


def _publish(folder: Folder, series: StoredSeries, path: Path, solution: Solution, summary: dict[str, Any]) -> None:
    needed = [series.path, series.snapshots_folder, path, solution.folder, solution.folder / "modes"]
    files = {file for place in needed for file in place.glob("[!.]*") if file.suffix in (".json", ".npy", ".seg")}
    manifest = path / f"{unique_name()}-{MANIFEST}"
    names = sorted(str(file.relative_to(folder.data)) for file in files if not file.name.endswith(MANIFEST))
    write_record(manifest, names)
    result, listing = (str(place.relative_to(folder.data)) for place in (solution.folder, manifest))
    state = State(series=series.path.name, result=result, manifest=listing, summary=summary)
    state.write(folder)
    write_zarr_copies(folder)
    replace(state, finished=True).write(folder)
    outdated = [*folder.data.glob("series-*"), *series.path.glob("result-*"), *path.glob(f"*-{MANIFEST}")]
    for place in (*outdated, *series.path.rglob("*.damaged")):
        if place not in (series.path, path, manifest):
            remove(place)


def zarr_copies(stored: StoredResult) -> dict[str, tuple[zarr_nodes.Node, Floats]]:
    """The arrays that plain zarr and xarray read. Copies, since a set of arrays cannot be swapped atomically."""
    # Under the name "units", xarray would turn the times into dates, or fail where it cannot.
    clock = {f"time_{name}": text for name, text in stored.layout.attributes.get("time", {}).items()}
    arrays = {
        "eigenvalues": (stored.eigenvalues, ("eigenvalue",), {}),
        "coefficients": (stored.coefficients, ("snapshot", "mode"), {}),
        "times": (stored.times, ("snapshot",), clock if stored.settings.dt is None else {}),
    }
    return {name: (zarr_nodes.array_node(values.shape, *rest), values) for name, (values, *rest) in arrays.items()}  # type: ignore[arg-type]


def write_zarr_copies(folder: Folder) -> None:
    copies = zarr_copies(StoredResult(folder))
    for name, (node, values) in copies.items():
        zarr_nodes.write_chunk(folder.root / name, node, as_bytes(values))
        zarr_nodes.write_node(folder.root / name, node)
    folder.list_members({name: node for name, (node, _) in copies.items()})
