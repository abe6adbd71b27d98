"""A projection's part of the report."""

from typing import TYPE_CHECKING

from streampod.analyses.projection import Projection
from streampod.report.plots.common import (
    draw_coefficients,
    scale_for,
    two_panels,
    usual_section,
)
from streampod.report.sections import Plot, Section
from streampod.report.style import BLUE
from streampod.stored.result import StoredResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def sections(projection: Projection, stored: StoredResult, title: str) -> list[Section]:
    def draw(figure: "Figure") -> None:
        history, missed = two_panels(figure)
        draw_coefficients(history, projection.times, projection.coefficients)
        missed.plot(projection.times, projection.residuals, ".", color=BLUE, markersize=3)
        missed.set(xlabel="time", ylabel="share of the energy missed", yscale=scale_for(projection.residuals))

    caption = "The leading coefficients of the new snapshots, and their residuals."
    return usual_section(projection, title, [Plot(draw, caption)])
