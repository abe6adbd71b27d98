"""The `streampod` command: finds the subcommand, and turns faults and signals into messages and exit codes."""

import gc
import importlib
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NoReturn

import click

import streampod
from streampod.cli.display import Display
from streampod.progress import hosted
from streampod.team import abort_team, ignore_launcher, launched_as

# A command's module is imported only when it is called or listed.
_COMMANDS = {
    "run": "jobs", "plan": "jobs", "resume": "jobs", "info": "inspection", "verify": "inspection",
    "export": "export", "report": "report", "demo": "demo",
    "dmd": "analyses", "spod": "analyses", "mpod": "analyses", "project": "analyses",
    "wabbit-post": "wabbit_post",
}  # fmt: skip
_RESTARTED = "STREAMPOD_RESTARTED"
_GRACE_SECONDS = 3.0
_SHARED_BY_RANKS = ("run", "resume", "wabbit-post")


class _Interrupted(BaseException):
    """Not a KeyboardInterrupt, which click would catch."""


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
    if context.invoked_subcommand not in _SHARED_BY_RANKS:
        if launched_as()[0]:
            context.exit()  # one copy is enough
        ignore_launcher()


def _leave(status: int) -> NoReturn:
    """Without waiting for a thread that is deep in LAPACK, or for the interpreter to free the compiler."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError):
            stream.flush()
    abort_team(status)
    os._exit(status)


def _heed_signals(display: Display) -> Callable[[], NoReturn]:
    """Workers get a moment to commit what they have. Ending without that is safe too, and a second signal does it."""

    def stop() -> NoReturn:
        if not display.silent:
            advice = f" Finished work is kept. To go on, run: {display.way_on}" if display.begun else ""
            display.say(f"Stopped.{advice}")
        _leave(1)

    def interrupt(number: int, _: Any) -> None:
        signal.signal(number, signal.SIG_DFL)
        threading.Timer(_GRACE_SECONDS, stop).start()
        raise _Interrupted

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, interrupt)
    return stop


def main() -> None:
    gc.set_threshold(100_000)  # importing the compiler makes that many objects, and none of them is garbage
    display = Display(silent=launched_as()[0] > 0)
    stop = _heed_signals(display)
    try:
        with hosted(display):
            status = commands.main(prog_name="streampod", standalone_mode=False, obj=display) or 0
    except _Interrupted:
        stop()
    except click.ClickException as error:
        _let_the_first_rank_speak(display)
        error.show()
        status = error.exit_code
    except (streampod.StreampodError, OSError, MemoryError) as error:
        if isinstance(error, streampod.BudgetError) and error.after_compiling and not display.begun:
            _start_again()
        _let_the_first_rank_speak(display)
        cause = "The machine ran out of memory. Give a smaller --memory." if isinstance(error, MemoryError) else error
        display.say(f"error: {cause}")
        status = 2 if isinstance(error, streampod.InputError) else 1
    except SystemExit:  # click's answer to a closed pipe
        status = 1
    except BaseException:
        traceback.print_exc()
        status = 1
    if status:
        _leave(status)
    gc.freeze()  # spares the exit a last collection of the compiler's objects


def _let_the_first_rank_speak(display: Display) -> None:
    """Where all ranks meet the same fault, the first ends the job meanwhile, and the message appears once."""
    if display.silent:
        time.sleep(1.5)


def _start_again() -> None:
    """The compiler's memory cannot be given back, but a new process finds the kernels in the cache."""
    if launched_as()[1] == 1 and _RESTARTED not in os.environ:
        os.execve(sys.executable, [sys.executable, *sys.orig_argv[1:]], os.environ | {_RESTARTED: "1"})
