"""The stored analyses, for `streampod report` and `streampod export --analysis`."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from streampod.analyses.analysis import Analysis
from streampod.analyses.dmd import DMD
from streampod.analyses.mpod import MPOD
from streampod.analyses.projection import Projection
from streampod.analyses.saving import saved_options
from streampod.analyses.spod import SPOD
from streampod.analyses.summaries import summarise
from streampod.context import Context, open_context
from streampod.errors import InputError
from streampod.report.sections import Section
from streampod.stored import StoredResult

if TYPE_CHECKING:
    from streampod.result import Result

_KINDS: dict[str, tuple[type[Analysis], str]] = {
    "dmd": (DMD, "Dynamic mode decomposition"),
    "spod": (SPOD, "Spectral POD"),
    "mpod": (MPOD, "Multiscale POD"),
    "project": (Projection, "Projection of new snapshots"),
}


def _latest(stored: StoredResult, name: str, context: Context) -> Analysis:
    """Damaged arrays are computed again from the recorded options."""
    if name not in _KINDS:
        raise InputError(f"--analysis {name} is not known. Choose from: {', '.join(_KINDS)}.")
    options = saved_options(stored, name)
    if options is None:
        fault = f"its {name} is damaged" if (stored.path / name).exists() else f"this result has no {name}"
        raise InputError(f"{stored.folder.root}: {fault}. Run `streampod {name}` on it first.")
    return _KINDS[name][0]._obtain(stored, options, context)


def report_sections(result: "Result", context: Context | None = None) -> list[Section]:
    """A section for each analysis that is stored with the result, in the order dmd, spod, mpod, project.

    One that cannot be loaded gets a section that says why. No plot is drawn, and matplotlib is not imported.
    """
    from streampod.analyses.plots import plots_of

    if context is None:
        with open_context() as own:
            return report_sections(result, own)
    stored, sections = result._stored, []
    for name, (_, title) in _KINDS.items():
        if (stored.path / name).exists():
            try:
                analysis = _latest(stored, name, context)
            except InputError as error:
                sections.append(Section(title, [str(error)]))
                continue
            headline, table, remark = summarise(analysis)
            listing = [table] if table.rows else []
            sections.append(Section(title, [f"{headline}.", *plots_of(analysis), *listing, *filter(None, [remark])]))
    return sections


def export_analysis(
    result: "Result", name: str, target: str | os.PathLike[str], context: Context, **options: Any
) -> Path:
    """Write the stored analysis `name` (dmd, spod, mpod or project) in the format that the suffix of `target` names.

    The `options`, each of which may be None, are `modes`, `table`, `box`, `level` and `overwrite` as for the POD,
    and for SPOD `frequency`: one or more numbers, text such as "0.2,0.4", or "all". Returns the target's path.
    """
    from streampod.analyses.exports import write_analysis

    return write_analysis(_latest(result._stored, name, context), target, context, **options)
