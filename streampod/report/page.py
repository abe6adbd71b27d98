"""Sections as one HTML page that needs no other file, no script and no network."""

import base64
import gc
import io
from collections.abc import Callable, Iterator, Mapping, Sequence

from streampod.analyses.summary import TextRows
from streampod.export.markup import as_text
from streampod.export.spec import SIGNATURE
from streampod.report.sections import Plot, Section
from streampod.report.style import WIDTH, matplotlib_part, plot_style

_DOTS_PER_INCH = 150
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.55 system-ui, sans-serif; color: #1d2329; background: #fff; max-width: 1040px; margin: 0 auto;
  padding: 32px 20px 48px; overflow-wrap: anywhere }
h1 { font-size: 1.8rem; line-height: 1.2; margin: 0 }
h2 { font-size: 1.25rem; margin: 2.4rem 0 .8rem; padding-bottom: .3rem; border-bottom: 1px solid #d9dee4;
  break-after: avoid }
p, figcaption { max-width: 56rem }
header p, figcaption, dt, footer { color: #59626d }
header p { margin: .4rem 0 1.2rem }
dl { display: flex; flex-wrap: wrap; gap: 10px; margin: 0 }
dl div { flex: 1 1 150px; padding: 10px 14px; background: #f2f5f8; border-radius: 6px }
dt, figcaption, footer { font-size: .86rem }
dd { margin: 0; font-size: 1.3rem; font-weight: 600 }
nav { margin-top: 1rem; display: flex; flex-wrap: wrap; gap: 4px 20px }
a { color: #1f5fa8; text-decoration: none }
figure { margin: 1.2rem 0; break-inside: avoid }
img { width: 100% }
.table { overflow-x: auto }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { padding: 4px 14px; border-bottom: 1px solid #e4e7eb; text-align: right }
th { border-bottom-color: #8a929c }
.words th, .words td { text-align: left }
footer { margin-top: 3rem }
@media print { nav { display: none } body { font-size: 10pt; padding: 0 } }
"""


def page(
    title: str, subtitle: str, figures: Mapping[str, str], sections: Sequence[Section], plotted: Callable[[], None]
) -> Iterator[str]:
    """`figures` are the headline numbers, by what they are. `plotted` is called after each plot."""
    facts = "".join(f"<div><dt>{as_text(name)}</dt><dd>{as_text(text)}</dd></div>" for name, text in figures.items())
    links = "".join(f'<a href="#section-{n}">{as_text(section.title)}</a>' for n, section in enumerate(sections))
    yield (
        f'<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        f'<meta name="generator" content="{SIGNATURE}">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n<link rel="icon" href="data:,">\n'
        f"<title>{as_text(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n"
        f"<header>\n<h1>{as_text(title)}</h1>\n<p>{as_text(subtitle)}</p>\n<dl>{facts}</dl>\n<nav>{links}</nav>\n</header>\n"
    )
    for number, section in enumerate(sections):
        yield f'<section id="section-{number}">\n<h2>{as_text(section.title)}</h2>\n'
        for part in section.parts:
            if isinstance(part, Plot):
                yield _figure(part)
                gc.collect()  # a figure is a cycle of references, with megabytes of pixels
                plotted()
            else:
                yield _table(part) if isinstance(part, TextRows) else f"<p>{as_text(part)}</p>\n"
        yield "</section>\n"
    yield f"<footer>This page was {SIGNATURE}.</footer>\n</body>\n</html>\n"


def _figure(plot: Plot) -> str:
    picture = io.BytesIO()
    with plot_style():
        figure = matplotlib_part("figure").Figure((WIDTH, 3.5), _DOTS_PER_INCH, facecolor="white")
        canvas = matplotlib_part("backends.backend_agg").FigureCanvasAgg(figure)
        plot.draw(figure)
        canvas.print_png(picture, metadata={"Software": None})  # `savefig` would draw it twice
    source, caption = base64.b64encode(picture.getvalue()).decode(), as_text(plot.caption)
    described = f"<figcaption>{caption}</figcaption>" if caption else ""
    return f'<figure><img alt="{caption or "Plot"}" src="data:image/png;base64,{source}">{described}</figure>\n'


def _table(table: TextRows) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{as_text(cell)}</{tag}>' for cell in cells)}</tr>\n"

    kind = ' class="words"' if any(cells[0][:1].isalpha() for cells in table.rows) else ""
    body = "".join(row(cells, "td") for cells in table.rows)
    return f'<div class="table"><table{kind}>\n{row(table.header, "th")}{body}</table></div>\n'
