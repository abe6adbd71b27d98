"""The SPOD's part of the report."""

from typing import TYPE_CHECKING

import numpy as np

from streampod.analyses.spod import SPOD, modes_at, peaks
from streampod.report.plots.common import (
    SHOWN_MODES,
    mode_plots,
    scale_for,
    usual_section,
)
from streampod.report.sections import Plot, Section
from streampod.report.style import BLUE, GREY, ORANGE
from streampod.stored.result import StoredResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LINES = 8


def sections(spod: SPOD, stored: StoredResult, title: str) -> list[Section]:
    frequencies, power = spod.frequencies, spod.eigenvalues

    def draw(figure: "Figure") -> None:
        figure.set_figheight(4)
        axes = figure.add_subplot()
        lower, upper = spod.confidence_intervals()
        axes.fill_between(
            frequencies, lower[:, 0], upper[:, 0], color=BLUE, alpha=0.18, linewidth=0, label="95 % interval"
        )
        for mode, values in enumerate(np.where(power > 0, power, np.nan).T[:_LINES]):
            label = f"mode {mode + 1}" if mode < 2 else None
            axes.plot(frequencies, values, color=GREY if mode else BLUE, alpha=1 - mode / _LINES, label=label)
        if spod.unresolved.any():
            marked = frequencies[spod.unresolved], power[spod.unresolved, 0]
            axes.plot(*marked, "x", color=ORANGE, markersize=4, label="under the compression error")
        axes.set(xlabel="frequency", ylabel="power in the bin", yscale=scale_for(power))
        axes.grid(True)
        axes.legend()

    leading = modes_at(spod, np.arange(len(frequencies)), np.zeros(len(frequencies), np.int64))
    titles = {int(at): f"f = {frequencies[at]:.4g}" for at in peaks(spod)[:SHOWN_MODES] if not spod.unresolved[at]}
    spectrum = Plot(draw, f"The leading {min(power.shape[1], _LINES)} eigenvalues at each frequency.")
    modes = mode_plots(leading, titles, "The first mode at the highest peaks: real parts.")
    return usual_section(spod, title, [spectrum, *modes])
