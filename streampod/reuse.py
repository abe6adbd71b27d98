"""Whether stored snapshots can serve what a job asks for."""

import math
import os
import re
from typing import Any

import numpy as np

from streampod.catalog import Catalog, Run
from streampod.errors import InputError
from streampod.layout_files import require_alike
from streampod.ledger import stored_parts
from streampod.progress import Reporter
from streampod.settings import Settings, flag
from streampod.solving.certificate import Certificate
from streampod.sources.files import describe_input
from streampod.sources.protocol import Survey
from streampod.state import State
from streampod.store.folder import Folder
from streampod.stored import StoredSeries
from streampod.treatments import needs_statistics

WAYS_OUT = "Use --overwrite to start again from the inputs, or give -o another folder."

# Shares of the root of the error that compression may take.
_USUAL_SHARE = 0.135  # up to here, the rank is at most that of an exact POD for half the error
_MOST_SHARE = 0.5


class Tighten(Exception):
    """The inputs must be compressed again, more finely."""

    def __init__(self, message: str, tolerance: float) -> None:
        super().__init__(message)
        self.tolerance = tolerance


def overlay_stamps(settings: Settings) -> dict[str, str]:
    """By which a changed file of weights or of the mask is noticed."""
    stamps = {}
    for name in ("weights", "mask"):
        text = getattr(settings, name) or ""
        for path in (text, text.rpartition(":")[0]):
            if os.path.isabs(path) and os.path.exists(path):
                stamps[name] = describe_input((path,)).stamp
    return stamps


def changed_options(stored: StoredSeries, settings: Settings) -> list[str]:
    old = stored.settings.meaning()
    return [name for name, value in settings.meaning().items() if value != old[name]]


def continued_catalog(
    stored: StoredSeries, old: Catalog, state: State, series: Survey, settings: Settings,
    complaint: dict[str, Any], append: bool, reporter: Reporter,
) -> Catalog | None:  # fmt: skip
    """The stored catalog, brought up to date with `series`; None where starting afresh loses nothing of worth.

    `complaint` is the record of the error that ended the last run, if one did.
    """
    parts = stored_parts(stored.snapshots_folder, old.next_row, stored.basis.parts)
    held, settled = np.asarray(parts.any(axis=1)), state.has_result_in(stored.path)
    if not held.any() and not settled:
        return old if stored.settings == settings and old == Catalog.of(series) and not complaint else None

    published = np.zeros(old.next_row, bool)
    if settled:
        published[: (state.summary or {})["rows"]] = True

    def expendable(runs: list[Run]) -> bool:
        """Never an input of the finished result. Another may change or go if it is partly stored, or has a fault."""
        if published[runs[0].row]:
            return False
        if not all(parts[run.row : run.rows.stop].all() for run in runs):
            return not held[runs[0].row : runs[0].rows.stop].any() or bool(complaint.get("input"))
        if settled:  # the way back from an append of the wrong files
            return not append and (bool(complaint.get("input")) or not os.path.exists(runs[0].name))
        return not append and bool(re.search(rf"{re.escape(runs[0].name)}(?![\w-]|\.\w)", complaint.get("text", "")))

    source = series.inputs[0]
    same_name = [run for run in old.runs if run.name == source.name and source.name.startswith("<")]
    if same_name and not expendable(same_name):  # an object has no name of its own to tell it from an earlier one
        steps, stamp = sum(run.steps for run in same_name), same_name[0].stamp
        continues, checked = series.continues(0, source._replace(stamp=stamp, steps=steps)), ":" in stamp
        if append and not (continues and (checked or not state.finished)):
            old = old.shelved(source.name)
        elif continues and not checked:
            reporter.notice(
                f"{source.name} is taken to be the series whose snapshots are stored, without reading them again. "
                "If it is another, pass overwrite=True."
            )
    catalog = old.updated(series, expendable, append)
    kept = catalog.rows()
    first_rows = {run.row for run in catalog.runs}
    names = {run.name for run in catalog.runs}
    if gone := [run.name for run in old.runs if run.row not in first_rows and run.name not in names]:
        more = f" and {len(gone) - 1} more" if gone[1:] else ""
        reporter.notice(f"Left out, since this run does not name what the unfinished one did: {gone[0]}{more}.")
    if len(old.runs) == 1 < min(len(series.inputs), old.snapshots) and settings.read.time_axis is None:
        reporter.notice(
            f"As in the stored file, time is taken from {series.time_source}. If it is not, use --overwrite."
        )
    if complaint.get("input") and not settled and not append:
        # The message may have advised another option, and the snapshot that set the mask may be the bad one.
        advised = any(flag(name) in complaint["text"] for name in changed_options(stored, settings))
        if advised or not held[kept[kept < len(held)]].any() or old.runs[0].row not in kept:
            return None
    require_alike(series, stored.layout, WAYS_OUT)
    if needs_statistics(stored.settings) and not np.array_equal(kept, old.rows()):
        raise InputError(
            f"{stored.path.parents[2]}: other snapshots would change the statistics that --gaps, --anomaly, --detrend "
            f"or --scale std took from the stored ones. {WAYS_OUT}"
        )
    return catalog


def require_same_meaning(stored: StoredSeries, settings: Settings, folder: Folder) -> None:
    for name in changed_options(stored, settings):
        old, new = (_option_text(name, each.meaning()[name]) for each in (stored.settings, settings))
        raise InputError(
            f"{folder.root}: its snapshots were stored {old}, and this run is {new}. To use them, give the options "
            f"that they were stored with. {WAYS_OUT}"
        )
    for name, stamp in overlay_stamps(settings).items():
        if stamp != stored.record["overlays"].get(name, stamp):
            raise InputError(
                f"{getattr(settings, name)}: this file has changed since the snapshots were stored. {WAYS_OUT}"
            )
    if settings.adapt is not None:
        return
    wanted = settings.tolerance if settings.tolerance is not None else math.inf
    if settings.error is not None and settings.error != stored.settings.error:
        wanted = min(wanted, _MOST_SHARE * math.sqrt(settings.error))
    if stored.tolerance > wanted * (1 + 1e-9):
        least = (stored.tolerance / _MOST_SHARE) ** 2
        raise InputError(
            f"{folder.root}: its snapshots were stored to a tolerance of {stored.tolerance:.3g}, too coarse for this "
            f"run. They serve --error {least * 1.005:.3g} and more, with no finer --tolerance. {WAYS_OUT}"
        )


def _option_text(name: str, value: object) -> str:
    if value is None or value is False or value in ([], {}):
        return f"without {flag(name)}"
    if isinstance(value, dict):
        value = [f"{key}={entry}" for key, entry in value.items()]
    text = " ".join(map(str, value)) if isinstance(value, list) else value
    return f"with {flag(name)}" + ("" if value is True else f" {text}")


def judge_store(
    certificate: Certificate, stored: StoredSeries, settings: Settings, may_reread: bool, reporter: Reporter
) -> None:
    """Compare the measured error of compression with what the job can bear.

    It exceeds the tolerance only when centring, where the pilots were unlike the rest of the series.
    """
    lost = math.sqrt(certificate.compression_error)
    root = math.sqrt(settings.error) if settings.error else math.inf
    aim = settings.tolerance if settings.tolerance is not None else _USUAL_SHARE / 0.1 * settings.store_tolerance
    own_tolerance = stored.tolerance <= settings.store_tolerance
    if (
        lost > aim
        and own_tolerance
        and may_reread
        and settings.center
        and settings.adapt is None
        and stored.tolerance > 1e-14
    ):
        raise Tighten(
            "The pilot snapshots were unlike the rest, so compression lost too much of the fluctuation. The inputs "
            "are read again, with a finer tolerance.",
            stored.tolerance * max(1e-4, 0.7 * settings.store_tolerance / lost),
        )
    # A choice of modes, or of the paper's threshold alone, stands; the result then says that the error is not met.
    binding = settings.modes is None and (settings.error_given or settings.adapt is None)
    if math.isinf(lost) or (lost >= 0.99 * root and binding):
        remedy = (
            "Use a smaller --adapt or a looser --error." if settings.adapt else f"A looser --error may do. {WAYS_OUT}"
        )
        raise InputError(
            f"Compression alone lost {lost**2:.3g} of the energy, so the error cannot be certified. {remedy}"
        )
    if _USUAL_SHARE * root < lost < root:
        reporter.notice(
            f"Compression takes {lost / root:.0%} of the root of --error, so there may be more modes than a finer "
            "store would need."
        )
