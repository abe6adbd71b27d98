"""`streampod wabbit-post`: the POD commands of WABBIT's `wabbit-post`, with its way of writing flags."""

import math
import re
from pathlib import Path
from typing import TYPE_CHECKING

import click

from streampod.errors import InputError, explain_system_error

if TYPE_CHECKING:
    from streampod.runtime.context import Context

_SHARED = ("components", "order", "adapt", "eps-norm", "memory", "threads")
_FLAGS = {
    "POD": ("list", "nmodes", "error", "save_all", "start_from_eigenbasis"),
    "POD-reconstruct": ("mode-list", "time_coefficients", "nmodes", "iteration", "save_all"),
    "POD-error": ("mode-list", "snapshot-list", "time_coefficients", "iteration", "save_all"),
    "POD-time": ("mode-list", "snapshot-list", "iteration", "save_all"),
}


class _Flags:
    """Each is `--name=value`. Blanks, commas and semicolons separate several values."""

    def __init__(self, words: tuple[str, ...]) -> None:
        self.texts: dict[str, list[str]] = {}
        name = ""
        for word in words:
            if word.startswith("--"):
                name, _, word = word[2:].partition("=")
            self.texts.setdefault(name, []).extend(filter(None, [word.strip("\"' ")]))

    def values(self, name: str) -> list[str]:
        return [value for text in self.texts.get(name, []) for value in re.split(r"[\s,;]+", text) if value]

    def text(self, name: str, default: str) -> str:
        return (self.texts.get(name) or [default])[-1]

    def number(self, name: str) -> float:
        try:
            value = float(self.text(name, "0").lower().replace("d", "e"))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise InputError(f"--{name}={self.text(name, '')} is not a number. Write it like 1e-3.")
        return value

    def whole(self, name: str, default: int, least: float = 1) -> int:
        text = self.text(name, str(default))
        if not re.fullmatch(r"[-+]?[0-9]+", text) or int(text) < least:
            raise InputError(f"--{name}={text} is not a whole number in its range. Write it like --{name}=2.")
        return int(text)

    def switch(self, name: str, default: bool) -> bool:
        return self.text(name, "1").lower().strip(".") not in ("0", "false", "no") if name in self.texts else default

    def lists(self, name: str) -> list[str]:
        paths, components = self.values(name), self.whole("components", 1)
        if len(paths) < components:
            raise InputError(
                f"--{name} names {len(paths)} files, for {components} components. "
                f'Give one list for each, like --{name}="ux.txt uy.txt" --components=2.'
            )
        if len(paths) > components:
            unused = ", ".join(paths[components:])
            click.get_current_context().obj.notice(f"--components is {components}, so {unused} is not used.")
        return paths[:components]


@click.command(context_settings={"ignore_unknown_options": True, "help_option_names": ["--help", "--h", "-h"]})
@click.argument("flags", nargs=-1, type=click.UNPROCESSED)
def wabbit_post(flags: tuple[str, ...]) -> None:
    """Stand in for the POD commands of WABBIT's wabbit-post.

    \b
    --POD              --list="ux.txt uy.txt" --nmodes=3 --error=0 --save_all=1 --start_from_eigenbasis=
    --POD-reconstruct  --mode-list= --time_coefficients=a_coefs.txt --nmodes=1 --iteration=
    --POD-error        --mode-list= --snapshot-list= --time_coefficients=acoefs.txt --iteration=1 --save_all=0
    --POD-time         --mode-list= --snapshot-list=
    all of them        --components=1 --order=CDF44 --adapt= --eps-norm=L2 --memory=2GB --threads=

    Flags and files mean what they do in WABBIT: --error is the least eigenvalue, and output goes to the working folder.
    """
    from streampod.runtime.context import open_context

    given = _Flags(flags)
    commands = [name for name in _FLAGS if name in given.texts]
    if len(commands) != 1:
        raise click.UsageError(f"Give one of --{', --'.join(_FLAGS)}. The other commands of wabbit-post are not here.")
    threads = given.whole("threads", 1) if "threads" in given.texts else None
    with open_context(given.text("memory", "") or None, threads, together=True) as context:
        if unknown := [name for name in given.texts if name not in (*commands, *_SHARED, *_FLAGS[commands[0]])]:
            ignored = (f"--{name}" if name else " ".join(given.texts[name]) for name in unknown)
            context.reporter.notice(f"Ignored, as WABBIT does: {', '.join(ignored)}.")
        with explain_system_error(Path.cwd()):
            _run(commands[0], given, context)


def _run(command: str, given: _Flags, context: "Context") -> None:
    from streampod.core.settings import parse_settings
    from streampod.wabbit import commands as post

    wavelet = given.text("order", "CDF44")
    if not re.fullmatch(r"cdf[246][0246]", wavelet.lower()):
        raise InputError(
            f"--order={wavelet} is not known. Use CDFxy with x of 2, 4 or 6 and even y up to 6, like CDF44."
        )
    adapt = given.number("adapt")
    settings = parse_settings(
        {"wavelet": wavelet, "adapt": adapt if adapt > 0 else None, "eps_norm": given.text("eps-norm", "L2")}
    )
    if command == "POD":
        post.decompose(
            given.lists("list"),
            settings,
            context,
            most_modes=given.whole("nmodes", 3, 0),
            least_eigenvalue=given.number("error"),
            save_all=given.switch("save_all", True),
            eigenbasis=given.values("start_from_eigenbasis"),
        )
    elif command == "POD-reconstruct":
        row = given.whole("iteration", -1, -math.inf)
        post.reconstruct(
            given.lists("mode-list"),
            given.text("time_coefficients", "a_coefs.txt"),
            settings,
            context,
            modes=given.whole("nmodes", 1, -math.inf),
            iteration=None if row < 0 else row,
        )
    elif command == "POD-error":
        post.measure_errors(
            given.lists("mode-list"),
            given.lists("snapshot-list"),
            given.text("time_coefficients", "acoefs.txt" if Path("acoefs.txt").exists() else "a_coefs.txt"),
            settings,
            context,
            iteration=None if given.switch("save_all", False) else given.whole("iteration", 1),
        )
    else:
        post.project(given.lists("mode-list"), given.lists("snapshot-list"), settings, context)
