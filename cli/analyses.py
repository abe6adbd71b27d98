"""The commands for further analyses of a finished result."""

import json
import math
import os
from typing import Any

import click

import streampod
from streampod.cli import options

_delivery = options.together(
    click.option("--export", "target", metavar="TARGET", help="Also write the analysis, as `streampod export` does."),
    options.resources,
    options.as_json,
)
_dt = click.option("--dt", metavar="DT", help="Time between snapshots, in place of the times that they record.")


def _plain(value: Any) -> Any:
    """For JSON: a complex number is [real, imaginary], and an infinite one null."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list):
        return [_plain(entry) for entry in value]
    if isinstance(value, complex):
        return [value.real, value.imag]
    return value if math.isfinite(value) else None


def _analyse(out: str, method: str, attributes: str, *, target: str | None, as_json: bool, **settings: Any) -> None:
    frequency = settings.pop("frequency", None)
    if frequency is not None and target is None:
        raise click.UsageError("--frequency chooses the modes that --export writes. Give --export TARGET too.")
    analysis = getattr(streampod.open(out), method)(**settings)
    if as_json:
        click.echo(json.dumps({name: _plain(getattr(analysis, name)) for name in attributes.split()}))
    else:
        click.echo(analysis)
    if target:
        analysis.export(target, frequency=frequency, memory=settings["memory"], threads=settings["threads"])


@click.command()
@click.argument("out")
@click.option("--rank", metavar="R", help="Number of modes.  [default: the POD's, and one more if that was centred]")
@_dt
@_delivery
def dmd(out: str, **settings: Any) -> None:
    """Dynamic mode decomposition of the snapshots stored in OUT."""
    _analyse(out, "dmd", "dt rank eigenvalues frequencies growth_rates amplitudes residuals", **settings)


@click.command()
@click.argument("out")
@click.option("--block", metavar="N", required=True, help="Snapshots in each of Welch's blocks.")
@click.option("--overlap", metavar="SHARE", default="50%", show_default=True, help="The part that blocks share.")
@click.option("--frequency", metavar="F,..|all", help="Where --export takes the first mode.  [default: three peaks]")
@_dt
@_delivery
def spod(out: str, **settings: Any) -> None:
    """Spectral POD of the snapshots stored in OUT."""
    _analyse(out, "spod", "dt frequencies eigenvalues unresolved", **settings)


@click.command()
@click.argument("out")
@click.argument("more_splits", metavar="", nargs=-1)  # click has no option that takes any number of values
@click.option("--split", "splits", metavar="F...", multiple=True, required=True, help="Frequencies between the bands.")
@click.option("--modes", metavar="R", help="Number of modes.  [default: the POD's, and at least 10]")
@click.option(
    "--taps", metavar="N,..", help="Odd length of the filters: one, or one a band.  [default: from the bands]"
)
@click.option(
    "--boundary",
    metavar="reflect|nearest|wrap",
    default="reflect",
    show_default=True,
    help="How the filters continue the series beyond its ends.",
)
@_dt
@_delivery
def mpod(out: str, splits: tuple[str, ...], more_splits: tuple[str, ...], **settings: Any) -> None:
    """Multiscale POD of the snapshots stored in OUT."""
    if more_splits and not os.path.isdir(out) and os.path.isdir(more_splits[-1]):  # mpod --split 1 2 OUT
        out, more_splits = more_splits[-1], (out, *more_splits[:-1])
    _analyse(out, "mpod", "dt rank splits energies bands coefficients", splits=splits + more_splits, **settings)


@click.command()
@click.argument("out")
@click.argument("inputs", metavar="INPUT...", nargs=-1)
@options.reading
@_delivery
def project(out: str, inputs: tuple[str, ...], **settings: Any) -> None:
    """Coefficients and residuals of new snapshots in the modes of OUT.

    INPUT is read as the job's inputs were, unless options say otherwise.
    """
    if not inputs and not settings["lists"]:
        raise click.UsageError("Give the files to project, their folder, or --list FILE.")
    _analyse(out, "projection", "times coefficients energies residuals", inputs=list(inputs), **settings)
