"""Progress and notices on stderr: bars on a terminal, plain lines in a log."""

import shutil
import sys
import time

import click

from streampod.core.wording import duration_text, size_text
from streampod.runtime.progress import Reporter, Stage

_LOG_SECONDS = 10.0
_MAIN_STAGES = ("compress", "correlate", "solve", "modes")  # the others leave a line only if they took a while


class Display(Reporter):
    def __init__(self, quiet: bool = False, silent: bool = False) -> None:
        """`quiet` leaves only the notices, and `silent` nothing."""
        super().__init__()
        self.quiet, self.silent = quiet or silent, silent
        self.begun = False  # a job has started to write
        self.resume_command = "the same command"  # for a job that is stopped
        self._terminal = sys.stderr.isatty()
        self._last_line = time.monotonic()

    def job_begins(self) -> None:
        self.begun = True

    def say(self, text: str) -> None:
        click.echo(("\r\x1b[K" if self._terminal else "") + text, err=True)

    def fact(self, text: str) -> None:
        if not self.quiet:
            self.say(text)

    def hint(self, text: str) -> None:
        self.fact(f"hint: {text}")

    def show_notice(self, text: str) -> None:
        if not self.silent:
            self.say(f"notice: {text}")

    def show_stage(self, stage: Stage, ended: bool) -> None:
        now = time.monotonic()
        if self.quiet or not (ended or self._terminal or now - max(self._last_line, stage.started) > _LOG_SECONDS):
            return
        if ended and now - stage.started < 0.5 and stage.name not in _MAIN_STAGES:
            click.echo("\r\x1b[K" if self._terminal else "", err=True, nl=False)
            return
        self._last_line = now
        seconds, done = now - stage.started, stage.done - stage.skipped
        notes = [f"{stage.share:4.0%}"]
        if stage.unit and done and seconds:
            notes.append(
                f"{size_text(done / seconds)}/s" if stage.unit == "bytes" else f"{done / seconds:.3g} {stage.unit}/s"
            )
        if ended or not done:
            notes.append(duration_text(seconds))
        else:
            notes.append(f"{duration_text(seconds * max(0, stage.total - stage.done) / done)} left")
        if not self._terminal:
            self.say(f"{stage.name:<11}{'  '.join(notes)}")
            return
        columns = shutil.get_terminal_size().columns
        width = max(0, min(30, columns - 52))
        filled = round(stage.share * width)
        line = f"{stage.name:<11}[{'#' * filled}{'-' * (width - filled)}] {'  '.join(notes)}"
        click.echo(f"\r\x1b[K{line[: columns - 1]}", err=True, nl=ended)
