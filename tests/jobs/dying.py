"""Runs the command line, and has the first rank killed shortly after it enters a stage.

Usage: dying.py STAGE SECONDS SIGNAL ARGUMENTS...
"""

import os
import sys
import threading
import time

from streampod.cli.display import Display
from streampod.cli.main import main
from streampod.linalg import correlation
from streampod.store import segments

stage_name, delay, number = sys.argv[1], float(sys.argv[2]), int(sys.argv[3])
del sys.argv[1:4]
segments.COMMIT_SECONDS = correlation.COMMIT_SECONDS = 0
armed = threading.Event()
show_stage, replace = Display.show_stage, os.replace


def watch(self, stage, ended):
    if stage.name == stage_name and not armed.is_set():
        armed.set()
        if not self.silent:
            threading.Timer(delay, os.kill, (os.getpid(), number)).start()
    show_stage(self, stage, ended)


def slow_replace(*paths):
    time.sleep(0.03 * armed.is_set())  # so that the job lasts until the signal
    replace(*paths)


Display.show_stage, os.replace = watch, slow_replace
main()
