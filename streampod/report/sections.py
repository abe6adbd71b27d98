"""The parts of a report. All text is plain: the page escapes it. Importing this needs no matplotlib."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from streampod.analyses.summary import TextRows

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Plot(NamedTuple):
    """`draw` gets an empty figure of the page's width with constrained layout, and may call `set_figheight`.

    It is called when the page is written, so that one figure at a time is in memory. For fields, see
    `streampod.report.field_plots.draw_fields`. Users' text goes through `streampod.report.style.literal`.
    """

    draw: Callable[["Figure"], object]
    caption: str


class Section(NamedTuple):
    """A heading with paragraphs, plots and tables.

    Section("DMD", ["Exact DMD of rank 12.", Plot(draw_circle, "Eigenvalues."), TextRows(["mode", "frequency"], rows)])
    """

    title: str
    parts: Sequence[str | Plot | TextRows]
