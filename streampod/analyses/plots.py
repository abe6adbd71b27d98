"""Each analysis's plots for the report. They are drawn when the page is written."""

from collections.abc import Sequence
from functools import singledispatch
from typing import TYPE_CHECKING

import numpy as np

from streampod.analyses.analysis import Analysis
from streampod.analyses.dmd import DMD
from streampod.analyses.mpod import MPOD
from streampod.analyses.projection import Projection
from streampod.analyses.spod import SPOD
from streampod.analyses.summaries import band_names, distinct_modes, peaks
from streampod.fields import Fields
from streampod.report.field_plots import draw_fields
from streampod.report.sections import Plot
from streampod.report.style import BLUE, GREY, ORANGE
from streampod.report.views import Viewer

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MODES, _LINES = 4, 8
_MOST_POINTS = 20_000  # of a line


def _two_panels(figure: "Figure") -> tuple["Axes", "Axes"]:
    figure.set_figheight(3.6)
    left, right = figure.add_subplot(1, 2, 1), figure.add_subplot(1, 2, 2)
    left.grid(True)
    right.grid(True)
    return left, right


def _scale_for(values: np.ndarray) -> str:
    return "log" if (values > 0).any() else "linear"


def _mode_plots(analysis: Analysis, modes: Fields, titles: dict[int, str], caption: str) -> list[Plot]:
    def draw(figure: "Figure") -> None:
        viewer = Viewer(analysis._stored)
        viewer.aim(modes._combination(list(titles)[:2][-1]))  # the first may be the mean, which fills the grid
        draw_fields(figure, viewer, modes, list(titles), list(titles.values()))

    return [Plot(draw, caption)] if titles else []


def _draw_coefficients(axes: "Axes", times: np.ndarray, coefficients: np.ndarray) -> None:
    shown = slice(None, None, -(-len(times) // _MOST_POINTS))
    for mode, series in enumerate(coefficients.T[:_MODES], 1):
        axes.plot(times[shown], series[shown], label=f"mode {mode}", marker="." if len(times) < 40 else "")
    axes.set(xlabel="time", ylabel="coefficient")
    if coefficients.size:
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=_MODES)


@singledispatch
def plots_of(analysis: Analysis) -> Sequence[Plot]:
    raise TypeError(f"no plots of a {type(analysis).__name__}")


@plots_of.register
def _dmd(dmd: DMD) -> Sequence[Plot]:
    shown = distinct_modes(dmd)

    def draw(figure: "Figure") -> None:
        plane, spectrum = _two_panels(figure)
        circle = np.exp(2j * np.pi * np.linspace(0, 1, 361))
        plane.plot(circle.real, circle.imag, color=GREY, linewidth=0.8)
        dots = plane.scatter(dmd.eigenvalues.real, dmd.eigenvalues.imag, 18, dmd.residuals, vmin=0, zorder=3)
        figure.colorbar(dots, label="residual")
        plane.set(xlabel="real part", ylabel="imaginary part", aspect="equal")
        spectrum.plot(dmd.frequencies[shown], dmd.amplitudes[shown], "o", color=BLUE, markersize=4)
        spectrum.set(xlabel="frequency", ylabel="amplitude", yscale=_scale_for(dmd.amplitudes))

    titles = {int(mode): f"mode {mode + 1}, f = {dmd.frequencies[mode]:.4g}" for mode in shown[:_MODES]}
    spectrum = Plot(draw, "The eigenvalues, which lie within the unit circle for modes that decay, and the amplitudes.")
    return [spectrum, *_mode_plots(dmd, dmd.modes, titles, "The leading DMD modes: real parts.")] if dmd.rank else []


@plots_of.register
def _spod(spod: SPOD) -> Sequence[Plot]:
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
        axes.set(xlabel="frequency", ylabel="power in the bin", yscale=_scale_for(power))
        axes.grid(True)
        axes.legend()

    by_frequency, blocks = spod.modes, power.shape[1]
    leading = Fields(spod._stored.basis, len(frequencies), lambda at: by_frequency[at]._combination(0), complex)
    titles = {int(at): f"f = {frequencies[at]:.4g}" for at in peaks(spod)[:_MODES] if not spod.unresolved[at]}
    return [
        Plot(draw, f"The leading {min(blocks, _LINES)} eigenvalues at each frequency."),
        *_mode_plots(spod, leading, titles, "The first mode at the highest peaks: real parts."),
    ]


@plots_of.register
def _mpod(mpod: MPOD) -> Sequence[Plot]:
    names = band_names(mpod)

    def draw(figure: "Figure") -> None:
        spectrum, history = _two_panels(figure)
        for band in np.unique(mpod.bands):
            own = np.flatnonzero(mpod.bands == band)
            spectrum.plot(own + 1, mpod.energies[own], "o", markersize=4, label=names[band])
        spectrum.set(xlabel="mode", ylabel="energy", yscale="log")
        spectrum.legend(title="band")
        _draw_coefficients(history, mpod._stored.times, mpod.coefficients)

    titles = {mode: f"mode {mode + 1}, {names[band]}" for mode, band in enumerate(mpod.bands[:_MODES])}
    spectrum = Plot(draw, "The modes' energies by band of frequency, and the leading coefficients.")
    return [spectrum, *_mode_plots(mpod, mpod.modes, titles, "The leading mPOD modes.")] if mpod.rank else []


@plots_of.register
def _projection(projection: Projection) -> Sequence[Plot]:
    def draw(figure: "Figure") -> None:
        history, missed = _two_panels(figure)
        _draw_coefficients(history, projection.times, projection.coefficients)
        missed.plot(projection.times, projection.residuals, ".", color=BLUE, markersize=3)
        missed.set(xlabel="time", ylabel="share of the energy missed", yscale=_scale_for(projection.residuals))

    return [Plot(draw, "The leading coefficients of the new snapshots, and their residuals.")]
