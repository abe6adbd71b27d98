"""The mPOD's part of the report."""

from typing import TYPE_CHECKING

import numpy as np

from streampod.analyses.mpod import MPOD, band_names
from streampod.report.plots.common import (
    SHOWN_MODES,
    draw_coefficients,
    mode_plots,
    two_panels,
    usual_section,
)
from streampod.report.sections import Plot, Section
from streampod.stored.fields import field_set_of
from streampod.stored.result import StoredResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def sections(mpod: MPOD, stored: StoredResult, title: str) -> list[Section]:
    names = band_names(mpod)

    def draw(figure: "Figure") -> None:
        spectrum, history = two_panels(figure)
        for band in np.unique(mpod.bands):
            own = np.flatnonzero(mpod.bands == band)
            spectrum.plot(own + 1, mpod.energies[own], "o", markersize=4, label=names[band])
        spectrum.set(xlabel="mode", ylabel="energy", yscale="log")
        spectrum.legend(title="band")
        draw_coefficients(history, stored.times, mpod.coefficients)

    titles = {mode: f"mode {mode + 1}, {names[band]}" for mode, band in enumerate(mpod.bands[:SHOWN_MODES])}
    spectrum = Plot(draw, "The modes' energies by band of frequency, and the leading coefficients.")
    modes = mode_plots(field_set_of(mpod.modes), titles, "The leading mPOD modes.")
    return usual_section(mpod, title, [spectrum, *modes] if mpod.rank else [])
