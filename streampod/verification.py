"""`verify`: the checksums, and the true error against the inputs."""

from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from streampod.arrays import Floats
from streampod.context import Context
from streampod.errors import DamageError, InputError
from streampod.integrity import find_damage
from streampod.job import open_inputs
from streampod.layout_files import require_alike
from streampod.products import combination
from streampod.sources.protocol import Input
from streampod.state import REQUEST
from streampod.store.files import read_record
from streampod.store.folder import Folder
from streampod.stored import StoredResult
from streampod.treatments import treat


def verify_store(folder: Folder, inputs: Any, context: Context) -> dict[str, Any]:
    try:
        folder.require_ours()
        files, faults = find_damage(folder, context)
    except DamageError as fault:
        files, faults = 0, [fault]
    report = {"files": files, "damage": [{"file": str(fault.path), "cause": fault.cause} for fault in faults]}
    if inputs is False or faults:
        return report
    stored = StoredResult(folder)
    if inputs is True:
        request = read_record(folder.data / REQUEST)
        inputs = request["inputs"] and request["earlier"] + request["inputs"]
        if inputs is None:
            raise InputError(f"{folder.root}: the inputs were not files. Call streampod.verify(out, inputs=the_data).")
    return report | {"true_error": _true_error(stored, inputs, context), "error_bound": stored.summary["error_bound"]}


def _true_error(stored: StoredResult, inputs: Any, context: Context) -> float:
    rows, centred = stored.snapshots.rows, stored.settings.center
    catalog = stored.series.catalog()
    catalog = replace(
        catalog, runs=[run for run in catalog.runs if rows[np.searchsorted(rows, run.row) % len(rows)] == run.row]
    )
    coefficients = stored.solution.array("coefficients")
    stored.series.kind.load_kernels(stored.settings, stored.series.layout)
    combination.load_kernels()

    def rebuild(row: int) -> Floats:
        return np.append(coefficients[np.searchsorted(rows, row)], float(centred))

    with closing(open_inputs(inputs, stored.settings, stored.series)) as series:
        ways_out = "The true error needs the inputs as they were stored."
        require_alike(series, stored.series.layout, ways_out)
        unchanged = {
            run.name
            for index, run in catalog.readable(series)
            if series.continues(index, Input(run.name, run.stamp, run.first_step + run.steps, run.size))
        }
        for run in catalog.runs:
            if run.name not in unchanged:
                raise series.failure or InputError(f"{run.name}: this input has changed, or is missing. {ways_out}")
        treated = treat(series, stored.series.settings, stored.series.path)
        mean = np.append(np.zeros(stored.rank), float(centred))
        lost, energy = stored.basis.residual(treated, catalog, stored.modes, rebuild, mean, context)
    return lost / energy if energy else 0.0
