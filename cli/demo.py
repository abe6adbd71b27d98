"""The command that shows the program at work on a sample flow."""

import importlib.util
from typing import Any

import click

import streampod
from streampod.cli import options
from streampod.cli.inspection import show_result


@click.command()
@click.option(
    "-o",
    "--out",
    "--output",
    "out",
    metavar="OUT",
    default="demo.pod",
    show_default=True,
    help="Folder for the sample and the results.",
)
@options.resources
def demo(out: str, **settings: Any) -> None:
    """Make a sample flow, decompose it, and show the result."""
    from streampod.demo import write_sample

    display = click.get_current_context().obj
    sample = write_sample(out)
    display.fact(f"The sample is a vortex street behind a cylinder: {sample}")
    result = streampod.pod(sample, out, center=True, **settings)
    page = result.report(**settings) if importlib.util.find_spec("matplotlib") else None
    if not display.quiet:
        show_result(out, streampod.info(out), next_steps=True)
        plots = 'For the report, run in the streampod folder: pip install ".[plots]"'
        click.echo(f"\nOpen the report in a browser: {page}" if page else f"\n{plots}")
