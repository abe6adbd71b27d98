"""Each command keeps the least cap that its own refusal names. Exports, reports and readers have their own tests."""

import numpy as np
import pytest
from capped import assert_keeps_the_least_cap
from oracle import waves
from tree_oracles import write_series

import streampod


def noisy(count):
    series = waves(count, (32, 32), 30, decay=0.85).astype("f4")
    return series + 0.135 * series.std() * np.random.default_rng(0).standard_normal(series.shape, np.float32)


@pytest.mark.parametrize(
    ("shape", "options"),
    [((60, 512, 512), ["--error", "1e-8"]), ((3, 200, 200, 200), ["--center"]), ((2500, 40, 40), ["--modes", "5"])],
)
def test_a_job_on_masked_noise(shape, options, tmp_path):
    series = np.random.default_rng(0).standard_normal(shape, np.float32)
    series[:, :3, :3] = np.nan
    series[:5] *= 30
    np.save(tmp_path / "u.npy", series)
    assert_keeps_the_least_cap("run", "u.npy", "-o", "out", *options, cwd=tmp_path)


def test_a_job_with_files_of_weights_and_a_mask(tmp_path):
    random = np.random.default_rng(0)
    np.save(tmp_path / "u.npy", random.standard_normal((5, 1024, 1024), np.float32))
    np.save(tmp_path / "w.npy", 1 + random.random((1024, 1024)))
    np.save(tmp_path / "m.npy", random.random((1024, 1024)) > 0.1)
    line = "run u.npy -o out --center --weights w.npy --mask m.npy"
    assert_keeps_the_least_cap(*line.split(), cwd=tmp_path)


def test_a_masked_series_of_full_rank(tmp_path):
    """Its modes must be made orthonormal, which takes more than the eigensolve."""
    series = np.random.default_rng(0).standard_normal((1200, 40, 40), np.float32)
    series[:, 10:20, 10:30] = np.nan
    np.save(tmp_path / "u.npy", series)
    assert_keeps_the_least_cap("run", "u.npy", "-o", "out", cwd=tmp_path, refusals=2)
    assert list(tmp_path.glob("out/**/corrected"))


def test_a_long_series_with_many_modes(tmp_path):
    """The second refusal, which comes once the rank is known, names a cap near the least."""
    np.save(tmp_path / "u.npy", noisy(20_000))
    cap, peak = assert_keeps_the_least_cap("run", "u.npy", "-o", "out", "--center", cwd=tmp_path, refusals=2)
    assert streampod.open(tmp_path / "out").rank > 400 and cap < 1.35 * peak
    for line in ("plan u.npy", "verify out", "resume out", "run u.npy -o out --center", "dmd out --dt 1 --rank 7"):
        assert_keeps_the_least_cap(*line.split(), cwd=tmp_path)
        assert streampod.info(tmp_path / "out")["status"] == "complete"


@pytest.fixture(scope="module")
def decomposed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cap")
    np.save(folder / "u.npy", noisy(2200))
    streampod.pod(folder / "u.npy", folder / "out", center=True).project(np.ones((32, 32)))  # compiles the kernels
    return folder


@pytest.mark.parametrize(
    "line",
    [
        "verify out --inputs",
        "dmd out --dt 1",
        "dmd out --dt 1 --rank 9 --export dmd.nc",
        "spod out --dt 1 --block 64",
        "spod out --dt 1 --block 128 --export spod.h5",
        "mpod out --dt 1 --split 0.2 --modes 4 --taps 11",
        "project out u.npy",
        "demo -o demo",
    ],
)
def test_the_commands_after_a_job(line, decomposed):
    assert_keeps_the_least_cap(*line.split(), cwd=decomposed)


def test_wabbit_post(tmp_path):
    write_series(tmp_path / "in", 4, fields=("ux",))
    (tmp_path / "u.txt").write_text("".join(f"in/ux_{step:012d}.h5\n" for step in range(4)))
    (tmp_path / "modes.txt").write_text("".join(f"mode1_{mode:012d}.h5\n" for mode in (1, 2)))
    for line in ("--POD --list=u.txt --nmodes=2", "--POD-error --snapshot-list=u.txt --mode-list=modes.txt"):
        assert_keeps_the_least_cap("wabbit-post", *line.split(), cwd=tmp_path)
