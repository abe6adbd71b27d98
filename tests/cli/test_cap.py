"""Each command keeps the least cap that its own refusal names. Exports, reports and readers have their own tests."""

import numpy as np
import pytest
from capped import assert_keeps_the_least_cap
from oracle import waves

import streampod


def noisy(count, edge, noise):
    series = waves(count, (edge, edge), 30, decay=0.85).astype("f4")
    return series + noise * series.std() * np.random.default_rng(0).standard_normal(series.shape, np.float32)


@pytest.fixture(scope="module")
def long_series(tmp_path_factory):
    """A folder with 20,000 noisy snapshots of 32², their result of some 450 modes, and the refusal on the way."""
    folder = tmp_path_factory.mktemp("long")
    np.save(folder / "u.npy", noisy(20_000, 32, 0.135))
    np.save(folder / "few.npy", noisy(3000, 32, 0.135))
    streampod.pod(noisy(20, 32, 0.1), folder / "compiles", center=True).project(np.ones((32, 32)))
    job = ["run", "u.npy", "-o", "out", "--center"]
    return folder, assert_keeps_the_least_cap(*job, cwd=folder, refusals=2)


def test_a_refusal_for_many_modes_names_a_cap_near_the_least(long_series):
    folder, (cap, peak) = long_series
    assert streampod.open(folder / "out").rank > 400 and cap < 1.35 * peak


@pytest.mark.parametrize(
    "line",
    [
        "plan u.npy",
        "verify out",
        "verify out --inputs",
        "resume out",
        "run u.npy -o out --center",
        "dmd out --dt 1",
        "spod out --dt 1 --block 256",
        "mpod out --dt 1 --split 0.2 --modes 4 --taps 11",
        "project out few.npy",
        "demo -o demo",
    ],
)
def test_a_command_on_a_long_series(line, long_series):
    assert_keeps_the_least_cap(*line.split(), cwd=long_series[0])
    assert streampod.info(long_series[0] / "out")["status"] == "complete"


def test_a_masked_series_of_full_rank(tmp_path):
    """Its modes must be made orthonormal, which takes more than the eigensolve."""
    series = np.random.default_rng(0).standard_normal((1500, 48, 48), np.float32)
    series[:, 10:20, 10:30] = np.nan
    np.save(tmp_path / "u.npy", series)
    streampod.pod(series[:20], tmp_path / "compiles")
    assert_keeps_the_least_cap("run", "u.npy", "-o", "out", cwd=tmp_path, refusals=2)
    assert list(tmp_path.glob("out/**/corrected"))
