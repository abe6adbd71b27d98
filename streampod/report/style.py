"""How the plots look."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from streampod.core.series import Layout
from streampod.errors import import_extra
from streampod.export.labelled import UNPRINTABLE

WIDTH = 10.0  # inches
BLUE, ORANGE, GREY, MASKED = "#1f5fa8", "#d9730d", "#8a929c", "#9aa0a6"

_SETTINGS = {
    "figure.constrained_layout.use": True,
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.titley": 1.0,
    "axes.titlelocation": "left",
    "axes.edgecolor": "#555b63",
    "axes.linewidth": 0.7,
    "axes.formatter.limits": (-3, 5),
    "grid.color": "#e4e7eb",
    "grid.linewidth": 0.6,
    "lines.linewidth": 1.2,
    "legend.frameon": False,
    "text.usetex": False,
    "text.parse_math": True,
}


def matplotlib_part(module: str) -> Any:
    return import_extra(f"matplotlib.{module}", "plots", "Plotting")


@contextmanager
def plot_style() -> Iterator[None]:
    with matplotlib_part("style").context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script that the font lacks
        yield


def pyplot_figure(draw: Callable[[Any], None]) -> Any:
    """A figure that `pyplot.show` and notebooks know of."""
    with plot_style():
        figure = matplotlib_part("pyplot").figure(figsize=(WIDTH, 3.5))
        draw(figure)
    return figure


def literal(text: str) -> str:
    """Users' text, which matplotlib would take for a formula between two dollar signs."""
    return UNPRINTABLE.sub(" ", text if len(text) < 48 else f"{text[:45]}...").replace("$", r"\$")


def with_units(layout: Layout, name: str) -> str:
    units = layout.attributes.get(name, {}).get("units")
    return literal(name) + (f" [{literal(units)}]" if units else "")
