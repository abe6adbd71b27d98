"""The entry point of the `streampod` command. It imports nothing until Ctrl-C is taken care of."""

import os
import sys


def main() -> None:
    try:
        from streampod.cli.commands import run

        run()
    except KeyboardInterrupt:  # before `run` has its own handler in place
        print("Stopped.", file=sys.stderr, flush=True)
        os._exit(1)
