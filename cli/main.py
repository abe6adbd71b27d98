"""The `streampod` command: finds the subcommand, and turns faults and signals into messages and exit codes."""

import gc
import importlib
import os
import signal
import sys
import traceback
from contextlib import suppress
from typing import Any, NoReturn

import click

import streampod
from streampod.cli.display import Display
from streampod.progress import hosted
from streampod.team import abort_team, launched_as

# A command's module is imported only when it is called or listed.
_COMMANDS = {
    "run": "jobs", "plan": "jobs", "resume": "jobs", "info": "inspection", "verify": "inspection",
    "export": "export", "report": "report", "demo": "demo",
    "dmd": "analyses", "spod": "analyses", "mpod": "analyses", "project": "analyses",
    "wabbit-post": "wabbit_post",
}  # fmt: skip
_SHARED_BY_RANKS = ("run", "resume", "wabbit-post")


class Interrupted(BaseException):
    def __init__(self, number: int) -> None:
        self.number = number
        self.advice = ""


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        try:
            module = importlib.import_module(f"streampod.cli.{_COMMANDS[cmd_name]}")
        except ModuleNotFoundError:
            return None
        return getattr(module, cmd_name.replace("-", "_"))  # type: ignore[no-any-return]


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120})
@click.version_option(streampod.__version__, prog_name="streampod")
@click.pass_context
def commands(context: click.Context) -> None:
    """Proper orthogonal decomposition of snapshot series far larger than memory, with a certified error.

    Start with: streampod run data/ -o out --memory 8G --error 1%
    """
    if launched_as()[0] and context.invoked_subcommand not in _SHARED_BY_RANKS:
        context.exit()  # one copy is enough


def _interrupt(number: int, _: Any) -> None:
    signal.signal(number, signal.SIG_DFL)  # a second one ends the job at once, which is safe too
    raise Interrupted(number)


def _leave(status: int) -> NoReturn:
    """Without waiting for a thread that is deep in LAPACK, or for the interpreter to free the compiler."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError):
            stream.flush()
    abort_team(status)
    os._exit(status)


def main() -> None:
    display = Display(silent=launched_as()[0] > 0)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _interrupt)
    try:
        with hosted(display):
            status = commands.main(prog_name="streampod", standalone_mode=False, obj=display) or 0
    except Interrupted as interruption:
        if not display.silent:
            display.say(f"Stopped. {interruption.advice}".strip())
        _leave(1)
    except click.ClickException as error:
        if not display.silent:
            error.show()
        status = error.exit_code
    except (streampod.StreampodError, OSError, MemoryError) as error:
        cause = "The machine ran out of memory. Give a smaller --memory." if isinstance(error, MemoryError) else error
        display.say(f"error: {cause}")
        status = 2 if isinstance(error, streampod.InputError) else 1
    except BaseException:
        traceback.print_exc()
        status = 1
    if status:
        _leave(status)
    gc.freeze()  # spares the exit a last collection of the compiler's objects
