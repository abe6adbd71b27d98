"""The sections of a result's report, and writing it."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from streampod.analyses.presentation import report_sections
from streampod.context import Context
from streampod.errors import InputError
from streampod.export.contents import energy_shares
from streampod.export.mesh import vectors_of
from streampod.export.region import load_render_kernels
from streampod.export.targets import Targets
from streampod.fields import Combination
from streampod.legendre.basis import LegendreBasis
from streampod.report.detail import draw_detail, sampled_rows
from streampod.report.field_plots import draw_fields, mode_title
from streampod.report.histories import Timeline, draw_histories, draw_portraits
from streampod.report.methods import methods_section, series_text
from streampod.report.page import page
from streampod.report.sections import Plot, Rows, Section
from streampod.report.spectrum import draw_spectrum, eigenvalue_band
from streampod.report.style import matplotlib_part
from streampod.report.views import Viewer
from streampod.stored import StoredResult
from streampod.wording import bound_text, count_text, size_text

if TYPE_CHECKING:
    from streampod.result import Result

_LEADING_MODES, _TABLE_ROWS, _MOST_PANELS = 6, 10, 36
_DRAWING_BYTES = 64 << 20


def write_report(result: "Result", target: Path, context: Context, overwrite: bool) -> None:
    stored = result._stored
    if target.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{target}: the report is an HTML page. End the name with .html.")
    for module in ("figure", "backends.backend_agg"):
        matplotlib_part(module)
    targets = Targets(stored, overwrite)
    with targets.writing(target), targets.claim(target).open("w", encoding="utf-8") as file:
        load_render_kernels(stored)
        viewer = Viewer(stored)
        context.budget.require(viewer.region.render_bytes + _DRAWING_BYTES, "the report")
        sections = _sections(result, viewer, context)
        plots = sum(isinstance(part, Plot) for section in sections for part in section.parts)
        with context.reporter.stage("report", plots) as stage:

            def plotted() -> None:
                stage.advance(1)
                context.reporter.tick()

            title = f"Proper orthogonal decomposition: {stored.folder.root.name}"
            file.writelines(page(title, series_text(stored), _headlines(stored), sections, plotted))
    context.reporter.fact(f"wrote the report to {target}")


def _headlines(stored: StoredResult) -> dict[str, str]:
    summary = stored.summary
    return {
        "modes": f"{stored.rank:,}",
        "energy lost, at most": bound_text(summary["error_bound"]),
        "by compression alone": bound_text(summary["compression_error"]),
        "input": size_text(summary["input_bytes"]),
        "stored snapshots": size_text(summary["store_bytes"]),
    }


def _sections(result: "Result", viewer: Viewer, context: Context) -> list[Section]:
    stored = result._stored
    leading = np.arange(min(stored.rank, _LEADING_MODES))
    viewer.aim(Combination(stored.modes, leading, np.ones(len(leading)), 0.0))
    mean = partial(draw_fields, viewer=viewer, fields=result._mean(), numbers=[0], titles=["mean"])
    role = "It was subtracted from every snapshot." if stored.settings.center else "It was not subtracted."
    sections = [_spectrum(stored)]
    if stored.rank:
        sections += [_modes(result, viewer), _coefficients(stored)]
    sections += [Section("Mean", [Plot(mean, f"The mean in time. {role}")]), _detail(stored, viewer)]
    sections += [*report_sections(result, context), methods_section(stored)]
    notices = stored.summary["notices"]
    return [*sections, Section("Notices of the run", notices)] if notices else sections


def _spectrum(stored: StoredResult) -> Section:
    if not stored.summary["energy"]:
        return Section("Spectrum", ["The snapshots have no energy, so there are no modes."])
    caption = (
        "The eigenvalues of the uncompressed snapshots lie within the certified band, and so does the energy that the "
        "modes keep. Neighbours whose sampling errors overlap may be mixed, and are best read together."
    )
    if stored.settings.modes == "auto":
        caption += " The dashed line is the noise floor: the modes beyond it cannot be told from white noise."
    shares, (low, high) = energy_shares(stored), eigenvalue_band(stored)
    rows = [
        [
            f"{k + 1}",
            f"{stored.eigenvalues[k]:.5g}",
            f"± {max(high[k] - stored.eigenvalues[k], stored.eigenvalues[k] - low[k]):.1e}",
            f"{100 * shares[k]:.2f} %",
            f"{100 * total:.2f} %",
        ]
        for k, total in enumerate(np.cumsum(shares[: min(stored.rank, _TABLE_ROWS)]))
    ]
    table = [Rows(["mode", "eigenvalue", "certified to", "energy", "cumulative"], rows)] if rows else []
    return Section("Spectrum", [Plot(partial(draw_spectrum, stored=stored), caption), *table])


def _modes(result: "Result", viewer: Viewer) -> Section:
    stored, layout = result._stored, viewer.layout
    panels = viewer.fields * len(viewer.cuts())
    count, together = min(stored.rank, _LEADING_MODES, _MOST_PANELS // panels), 2 if panels == 1 else 1
    notes = [
        f"{count} of {count_text(stored.rank, 'mode')}, with the share of the energy in brackets.",
        viewer.is_zoomed and "The pictures show the part of the domain where they are strong.",
        len(viewer.long) > 2 and "Each is cut by three planes, laid where the modes are strong.",
        vectors_of(layout)
        and len(layout.coordinates) + len(viewer.long) > 2
        and "Arrows show the vector within the plane.",
        viewer.fields < len(layout.fields)
        and f"Of the {len(layout.fields)} fields, the first {viewer.fields} are shown.",
        layout.shape != stored.layout.shape and "They are drawn on a coarser level than the finest.",
    ]
    plots = []
    for first in range(0, count, together):
        numbers = range(first, min(count, first + together))
        titles = [mode_title(stored, mode) for mode in numbers]
        plots.append(Plot(partial(draw_fields, viewer=viewer, fields=result.modes, numbers=numbers, titles=titles), ""))
    return Section("Leading modes", [" ".join(note for note in notes if isinstance(note, str)), *plots])


def _coefficients(stored: StoredResult) -> Section:
    caption = "The coefficients in time, and their power spectra relative to each one's peak (Hann window)."
    if Timeline.of(stored).step is None:
        caption = "The coefficients in time. The snapshots are too few, or too unevenly spaced, for power spectra."
    plots = [Plot(partial(draw_histories, stored=stored, count=min(stored.rank, _LEADING_MODES)), caption)]
    if stored.rank > 1:
        caption = "Phase portraits. Two modes that trace a circle are one travelling structure."
        plots.append(Plot(partial(draw_portraits, stored=stored), caption))
    return Section("Coefficients", plots)


def _detail(stored: StoredResult, viewer: Viewer) -> Section:
    legendre = isinstance(stored.basis, LegendreBasis)
    shown = "The share of the wavelet coefficients that is stored" if legendre else "The finest level that is stored"
    caption = (
        f"{shown} at each place, averaged over {count_text(len(sampled_rows(stored)), 'snapshot')} spread over the "
        "series. It is high where the fields have fine structure, edges or noise."
    )
    return Section("Where the store keeps detail", [Plot(partial(draw_detail, stored=stored, viewer=viewer), caption)])
