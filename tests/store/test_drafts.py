"""Only our own dead files are cleared away."""

import subprocess
import sys

from oracle import waves

import streampod
from streampod.store.scratch import clear_abandoned, scratch_folder

SERIES = waves(24, (30, 41))
_DYING = """
import os, pathlib, sys
from streampod.store.scratch import scratch_folder
with scratch_folder(pathlib.Path(sys.argv[1])) as folder:
    (folder / "half").write_text("written")
    os._exit(1)
"""


def test_a_scratch_folder_goes_once_its_process_is_dead(tmp_path):
    with scratch_folder(tmp_path) as alive:
        subprocess.run([sys.executable, "-c", _DYING, tmp_path], check=False)
        assert len(list(tmp_path.iterdir())) == 2
        clear_abandoned(tmp_path)
        assert list(tmp_path.iterdir()) == [alive]


def test_jobs_and_analyses_leave_the_files_of_others(out):
    result = streampod.pod(SERIES[:20], out)
    (out / "notes").mkdir()
    own = [out / ".thesis.partial", out / ".report.html.1234.partial", out / "notes" / ".a.partial"]
    with scratch_folder(out) as in_use:
        own.append(in_use / "report.html")
        for path in own:
            path.write_text("mine")
        result.dmd(dt=1)
        streampod.pod(SERIES, out)
        streampod.pod(SERIES, out, overwrite=True)
        assert [path.read_text() for path in own] == ["mine"] * 4
