"""The correlation beside a slow read: it is begun early, and changes nothing."""

import time

import numpy as np
import pytest
from oracle import Counting, assert_same_result, check_against_svd, waves

import streampod
from streampod.jobs import overlap
from streampod.store.files import read_record

SERIES = waves(60, (40, 48), 12, decay=0.8) + 0.01 * np.random.default_rng(0).standard_normal((60, 40, 48))


class Slow(Counting):
    """Gives its last snapshots only once some tiles exist in `out`."""

    def __init__(self, series, out, **options):
        super().__init__(series, **options)
        self.out = out

    def __getitem__(self, step):
        time.sleep(0.01)
        deadline, count = time.monotonic() + 20, len(self.series)
        while step == count - 2 and len(self.asked) > 10 and not sizes(self.out) and time.monotonic() < deadline:
            time.sleep(0.02)
        return super().__getitem__(step)


def sizes(out):
    return [size for path in out.rglob("sizes.json") for size, _ in read_record(path)]


@pytest.fixture(autouse=True)
def eager(monkeypatch):
    monkeypatch.setattr(overlap, "_LEAST_COST", 0)
    monkeypatch.setattr(overlap, "_WATCH_SECONDS", 0.02)
    monkeypatch.setattr("streampod.reading.plan.BATCH_VALUES", 1)
    monkeypatch.setattr("streampod.store.segments.COMMIT_SECONDS", 0)


@pytest.mark.parametrize("center", [False, True])
def test_tiles_are_made_while_the_source_is_read(center, tmp_path, out):
    series = SERIES.copy()
    series[:, 3:9, 5:20] = np.nan
    result = streampod.pod(Slow(series, out), out, center=center)
    assert sizes(out)[0] < len(series) - 1 and sizes(out)[-1] == len(series)
    check_against_svd(result, series, 0.01, center)
    assert_same_result(result, streampod.pod(Counting(series), tmp_path / "quick", center=center))


def test_a_job_that_fails_meanwhile_goes_on(tmp_path, out):
    with pytest.raises(KeyboardInterrupt):
        streampod.pod(Slow(SERIES, out, broken=59, failure=KeyboardInterrupt), out)
    assert sizes(out) and streampod.verify(out)["damage"] == []
    assert_same_result(streampod.pod(Slow(SERIES, out), out), streampod.pod(SERIES, tmp_path / "quick"))


def test_an_append_keeps_the_old_tiles(tmp_path, out):
    streampod.pod(SERIES[:20], out)
    before = {path: path.stat().st_ino for path in out.rglob("correlation/*.npy")}
    result = streampod.pod(Slow(SERIES[20:], out), out, append=True)
    assert before and all(path.stat().st_ino == number for path, number in before.items())
    assert_same_result(result, streampod.pod(SERIES, tmp_path / "quick"))
