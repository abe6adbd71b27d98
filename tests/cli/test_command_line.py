"""The command as users meet it: its output, its refusals and its memory."""

import json
import re
import subprocess
import sys

import h5py
import numpy as np
import pytest
from oracle import COMMAND, streampod_command, waves, write_files

SERIES = waves(8, (20, 30))


def test_run_info_and_verify(tmp_path):
    data, out = write_files(tmp_path / "data", SERIES), tmp_path / "out"
    (data / "notes.txt").write_text("run 4, fine grid")
    done = streampod_command("run", data, "-o", out, "--error", "0.1%")
    assert done.returncode == 0 and "notes.txt" in done.stderr and "8 snapshots" in done.stderr
    status = json.loads(streampod_command("info", out, "--json").stdout)
    assert (status["status"], status["snapshots"], status["fields"], status["shape"]) == (
        "complete",
        8,
        ["u"],
        [20, 30],
    )
    expected = np.linalg.svd(SERIES.reshape(8, -1), compute_uv=False) ** 2 / SERIES.size
    assert np.allclose(status["eigenvalues"][:2], expected[:2], rtol=1e-2)
    assert status["compression_error"] < status["error_bound"] <= 1e-3
    assert status["input_bytes"] == sum(path.stat().st_size for path in data.glob("*.h5"))
    assert status["store_bytes"] == sum(path.stat().st_size for path in out.rglob("snapshots/*"))
    report = json.loads(streampod_command("verify", out, "--inputs", "--json").stdout)
    assert 0 < report["true_error"] <= status["error_bound"]


def test_plan_writes_nothing_and_estimates_the_store(tmp_path):
    data = write_files(tmp_path / "data", np.random.default_rng(0).standard_normal((12, 100, 100)))
    plan = json.loads(streampod_command("plan", data, "-o", tmp_path / "out", "--json").stdout)
    assert [path.name for path in tmp_path.iterdir()] == ["data"]
    streampod_command("run", data, "-o", tmp_path / "out")
    stored = json.loads(streampod_command("info", tmp_path / "out", "--json").stdout)["store_bytes"]
    assert plan["store_bytes"] == pytest.approx(stored, rel=0.1)


def replace_dataset(path, **datasets):
    with h5py.File(path, "w") as file:
        file.update(datasets)


BAD_FILES = {
    "truncated": (lambda path: path.write_bytes(path.read_bytes()[:3000]), "truncated"),
    "empty": (lambda path: path.write_bytes(b""), "empty"),
    "shape": (lambda path: replace_dataset(path, u=np.ones((20, 31))), "shape"),
    "missing field": (lambda path: replace_dataset(path, v=SERIES[0]), r"\bu\b"),
    "inf": (lambda path: replace_dataset(path, u=np.where(SERIES[0] > 0, np.inf, 1)), "infinite"),
    "moving nan": (lambda path: replace_dataset(path, u=np.where(SERIES[0] > 0, np.nan, 1)), "--gaps drop"),
    "complex": (lambda path: replace_dataset(path, u=1j * SERIES[0]), "complex"),
    "text": (lambda path: replace_dataset(path, u=np.full((20, 30), b"a")), "text"),
}


def assert_refused(done, pattern):
    assert done.returncode == 2 and "Traceback" not in done.stderr, done.stderr
    assert re.search(pattern, done.stderr.splitlines()[-1]), done.stderr


@pytest.mark.parametrize("fault", BAD_FILES)
def test_a_bad_file_is_named_and_those_before_it_are_kept(fault, tmp_path):
    data, (spoil, cause) = write_files(tmp_path / "data", SERIES), BAD_FILES[fault]
    spoil(data / "u_5.h5")
    assert_refused(streampod_command("run", data, "-o", tmp_path / "out"), rf"u_5\.h5.*{cause}")
    status = json.loads(streampod_command("info", tmp_path / "out", "--json").stdout)
    assert status["status"] == "failed" and status["stored_snapshots"] >= 5


def test_wrong_usage(tmp_path):
    data, out = write_files(tmp_path / "data", SERIES), tmp_path / "out"
    replace_dataset(tmp_path / "two.h5", p=SERIES, rho=SERIES)
    before = {path: path.read_bytes() for path in data.iterdir()}
    assert_refused(streampod_command("run", tmp_path / "two.h5", "-o", out), "p, rho.*--field")
    assert_refused(streampod_command("run", tmp_path / "*.nc", "-o", out), r"\*\.nc")
    assert_refused(streampod_command("run", data, "-o", out, "--error", "1e-20"), "--error")
    assert_refused(streampod_command("run", data, "-o", data), "not a streampod result")
    assert_refused(streampod_command("run", data, "-o", data / "u_0.h5", "--overwrite"), "not a streampod result")
    assert_refused(streampod_command("run", data, "-o", data / "u_0.h5" / "out"), "cannot write")
    assert_refused(streampod_command("info", data), "not a streampod result")
    assert_refused(streampod_command("resume", out), "no such folder")
    assert not out.exists() and before == {path: path.read_bytes() for path in data.iterdir()}


# A child inherits its parent's `ru_maxrss`, so a small interpreter stands between the tests and the command.


def test_help_and_info_do_not_load_the_engine(tmp_path):
    streampod_command("run", write_files(tmp_path / "data", SERIES), "-o", tmp_path / "out")
    for arguments in (["--help"], ["info", tmp_path / "out"]):
        done = subprocess.run(
            [sys.executable, "-X", "importtime", *COMMAND[1:], *arguments], capture_output=True, text=True
        )
        assert done.returncode == 0 and "click" in done.stderr and "numpy" not in done.stderr


@pytest.mark.parametrize(
    ("name", "options", "points", "singular"),
    [
        ("pacific-sst", ["--center"], 450, [54.4250821, 29.1213131, 22.1018766]),
        ("era-interim-packed", ["--field", "t2m", "--center"], 241 * 480, [1995.75192, 606.748058]),
        ("era-interim-packed", ["--field", "t2m", "--error", "1e-6"], 241 * 480, [164078.473, 1987.97367, 599.300502]),
    ],
)
def test_real_series_at_a_lossy_tolerance(name, options, points, singular, shared_data, tmp_path):
    assert streampod_command("run", shared_data / "public" / name, "-o", tmp_path, *options).returncode == 0
    status = json.loads(streampod_command("info", tmp_path, "--json").stdout)
    found = np.sqrt(np.array(status["eigenvalues"]) * status["snapshots"] * points)
    assert status["rank"] >= len(singular)
    assert np.linalg.norm(found[: len(singular)] - singular) <= np.sqrt(status["compression_error"]) * np.linalg.norm(
        found
    )


@pytest.mark.parametrize("module", ["streampod.errors", "click", "streampod.cli.display", "numpy", "h5py"])
def test_ctrl_c_while_the_program_loads_gives_no_traceback(module, tmp_path):
    program = f"""
import os, signal, sys
class Interrupting:
    def find_spec(self, name, *_):
        if name == {module!r}:
            os.kill(os.getpid(), signal.SIGINT)
sys.meta_path.insert(0, Interrupting())
from streampod.cli.main import main
main()
"""
    arguments = ["run", write_files(tmp_path / "data", SERIES), "-o", tmp_path / "out"]
    done = subprocess.run([sys.executable, "-c", program, *arguments], capture_output=True, text=True, timeout=300)
    assert done.returncode == 1 and "Stopped" in done.stderr and "Traceback" not in done.stderr, done.stderr
