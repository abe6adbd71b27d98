"""The DMD's part of the report."""

from typing import TYPE_CHECKING

import numpy as np

from streampod.analyses.dmd import DMD, distinct_modes
from streampod.report.plots.common import (
    SHOWN_MODES,
    mode_plots,
    scale_for,
    two_panels,
    usual_section,
)
from streampod.report.sections import Plot, Section
from streampod.report.style import BLUE, GREY
from streampod.stored.fields import field_set_of
from streampod.stored.result import StoredResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def sections(dmd: DMD, stored: StoredResult, title: str) -> list[Section]:
    shown = distinct_modes(dmd)

    def draw(figure: "Figure") -> None:
        plane, spectrum = two_panels(figure)
        circle = np.exp(2j * np.pi * np.linspace(0, 1, 361))
        plane.plot(circle.real, circle.imag, color=GREY, linewidth=0.8)
        dots = plane.scatter(dmd.eigenvalues.real, dmd.eigenvalues.imag, 18, dmd.residuals, vmin=0, zorder=3)
        figure.colorbar(dots, label="residual")
        plane.set(xlabel="real part", ylabel="imaginary part", aspect="equal")
        spectrum.plot(dmd.frequencies[shown], dmd.amplitudes[shown], "o", color=BLUE, markersize=4)
        spectrum.set(xlabel="frequency", ylabel="amplitude", yscale=scale_for(dmd.amplitudes))

    titles = {int(mode): f"mode {mode + 1}, f = {dmd.frequencies[mode]:.4g}" for mode in shown[:SHOWN_MODES]}
    spectrum = Plot(draw, "The eigenvalues, which lie within the unit circle for modes that decay, and the amplitudes.")
    modes = mode_plots(field_set_of(dmd.modes), titles, "The leading DMD modes: real parts.")
    return usual_section(dmd, title, [spectrum, *modes] if dmd.rank else [])
