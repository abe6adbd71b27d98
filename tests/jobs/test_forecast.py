"""What `plan` and `run` foresee, against what the job then comes to."""

import numpy as np
import pytest
from oracle import Counting, streampod_command, waves

import streampod

COUNT, SHAPE = 320, (48, 64)


def drifting(width):
    """A bump that crosses the grid once: the narrower, the more modes."""
    steps, _, x = np.ogrid[:COUNT, : SHAPE[0], : SHAPE[1]]
    return np.exp(-(((x - steps * SHAPE[1] / COUNT) / width) ** 2)) * np.hanning(SHAPE[0])[:, None]


def noise():
    return np.random.default_rng(0).standard_normal((COUNT, *SHAPE))


SERIES = {
    "low rank": lambda: waves(COUNT, SHAPE, 6, decay=0.8),
    "on a large mean": lambda: 1e5 + waves(COUNT, SHAPE, 6, decay=0.8),
    "tiny": lambda: 1e-60 * drifting(2),
    "wide bump": lambda: drifting(6),
    "narrow bump": lambda: drifting(1.2),
    "noise": noise,
}


@pytest.mark.parametrize("name", SERIES)
def test_plan_is_near_the_rank_and_the_disk(name, out):
    series = SERIES[name]()
    plan = streampod.plan(source := Counting(series), center=True)
    assert len(source.asked) < COUNT / 3
    rank = streampod.pod(series, out, center=True).rank
    assert rank / 1.6 <= plan["rank"] <= 1.6 * rank
    assert 0.6 < plan["disk_bytes"] / streampod.info(out)["disk_bytes"] < 1.6
    assert plan["seconds"] > 0


@pytest.mark.parametrize(("power", "error"), [(1.6, 0.05), (2.0, 0.01), (3.0, 1e-4)])
def test_plan_of_a_long_series_whose_spectrum_falls_as_a_power(power, error):
    spectrum = np.arange(1.0, 1025) ** -power
    series = (np.random.default_rng(0).standard_normal((4000, 1024)) * np.sqrt(spectrum)).reshape(-1, 32, 32)
    rank = np.argmax(1 - np.cumsum(spectrum) / spectrum.sum() <= 0.81 * error)
    assert rank / 2 <= streampod.plan(series, error=error)["rank"] <= 4 * rank


def test_plan_names_the_options_that_its_samples_leave_out():
    assert "detrend" in streampod.plan(noise(), detrend=True)["description"][-1]


@pytest.mark.parametrize(("count", "value"), [(1, 1.0), (2, 0.0), (100, 0.0), (100, 3.0)])
@pytest.mark.parametrize("center", [False, True])
def test_plan_of_a_steady_series(count, value, center):
    assert streampod.plan(np.full((count, 9, 9), value), center=center)["rank"] == (bool(value) and not center)


def test_plan_takes_the_modes_that_are_asked_for():
    assert streampod.plan(noise(), modes=7)["rank"] == streampod.plan(noise(), modes=7, error=0.01)["rank"] == 7


@pytest.mark.parametrize(
    ("name", "options", "warns"),
    [
        ("noise", [], True),
        ("noise", ["--modes=300"], False),
        ("noise", ["--error=90%"], False),
        ("narrow bump", [], False),
    ],
)
def test_run_says_early_that_the_error_takes_most_modes(name, options, warns, tmp_path, out):
    np.save(tmp_path / "u.npy", SERIES[name]())
    said = streampod_command("run", tmp_path / "u.npy", "-o", out, *options).stderr
    assert ("most of the modes" in said) == warns
    assert not warns or said.index("--modes") < said.index("correlate")


@pytest.mark.parametrize("size", [1e120, 1e200])
def test_plan_passes_over_a_huge_value(size):
    series = 1e-60 * noise()[:100]
    series[50, 3, 3] = size
    assert 0 < streampod.plan(series)["rank"] <= 100
