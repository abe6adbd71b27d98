"""The command that writes a result as one HTML page."""

from typing import Any

import click

import streampod
from streampod.cli import options


@click.command()
@click.argument("out")
@click.option("-o", "--output", "target", metavar="FILE.html", help="The page to write.  [default: OUT/report.html]")
@click.option("--overwrite", is_flag=True, help="Replace a file that is no earlier report.")
@options.resources
def report(out: str, **settings: Any) -> None:
    """Write one self-contained page with the spectrum, the modes, their coefficients and the methods."""
    streampod.open(out).report(**settings)
