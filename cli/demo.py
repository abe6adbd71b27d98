"""The command that shows the program at work on a sample flow."""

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
    from streampod.sources.sample_flow import write_sample

    display = click.get_current_context().obj
    sample = write_sample(out)
    display.fact(f"The sample is a vortex street behind a cylinder: {sample}")
    result = streampod.pod(sample, out, center=True, **settings)
    try:
        closing = f"Open the report in a browser: {result.report(**settings)}"
    except streampod.InputError as error:  # such as matplotlib's absence, which the decomposition does not mind
        closing = f"There is no report. {error}"
    if not display.quiet:
        show_result(out, streampod.info(out), next_steps=True)
        click.echo(f"\n{closing}")
