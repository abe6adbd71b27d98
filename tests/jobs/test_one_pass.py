"""The inputs are read once: what is asked of a lazy sequence, and how many bytes of a file."""

import h5py
import numpy as np
import pytest
from oracle import Counting, check_against_svd, waves

import streampod

SERIES = waves(24, (30, 41))


@pytest.mark.parametrize("shape", [(30, 41), (2100, 2100)])
def test_each_snapshot_is_asked_for_once_and_in_order(shape, out):
    source = Counting(waves(24 if shape[0] < 100 else 3, shape, 2).astype("f4"))
    streampod.pod(source, out)
    assert source.asked == list(range(len(source)))


def test_centring_asks_ahead_for_the_pilots_alone(out):
    source = Counting(SERIES)
    streampod.pod(source, out, center=True)
    ahead = source.asked[: -len(SERIES)]
    assert source.asked[len(ahead) :] == list(range(len(SERIES))) and ahead[0] == 0 and len(ahead) <= 6


class Solver:
    """It can only advance, so it gives its next state whatever is asked."""

    def __init__(self):
        self.step = 0

    def __len__(self):
        return 18

    def __getitem__(self, _):
        self.step += 1
        return SERIES[self.step - 1]


def test_a_source_that_only_advances_works_uncentred_and_is_noticed_when_centred(tmp_path):
    check_against_svd(streampod.pod(Solver(), tmp_path / "plain"), SERIES[:18], 0.01)
    with pytest.warns(UserWarning, match="center"):
        streampod.pod(Solver(), tmp_path / "centred", center=True)


@pytest.fixture
def values_read(monkeypatch):
    """The count of values that each read fetches, with all of each chunk that it touches."""
    from streampod.sources.series import GridSeries

    counts, read = [], GridSeries.read

    def noting(self, index, steps, box, out):
        runs = zip((steps, *box), self.access.chunks, strict=True)
        counts.append(np.prod([(-(-run.stop // edge) - run.start // edge) * edge for run, edge in runs]))
        return read(self, index, steps, box, out)

    monkeypatch.setattr(GridSeries, "read", noting)
    return counts


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("spill", [False, True])
@pytest.mark.parametrize("chunks", [(150, 8, 8), (150, 9, 10), (75, 16, 16)], ids=str)
def test_chunks_that_run_across_time(chunks, center, spill, tmp_path, out, monkeypatch, values_read):
    from streampod.bases.legendre import encoder

    series = (waves(150, (144, 160), 4) + 100 * center).astype("f4")
    series[:, 20:30, 40:47] = np.nan
    with h5py.File(tmp_path / "all.h5", "w") as file:
        file.create_dataset("u", data=series, chunks=chunks, compression="gzip", compression_opts=1)
    if spill:
        plan_reads = encoder.plan_reads
        monkeypatch.setattr(encoder, "plan_reads", lambda *given: plan_reads(*given[:5], 0, 1, given[7]))
    plan = streampod.plan(tmp_path / "all.h5", center=center)
    assert plan["passes"] == 1 and (chunks[1] != 9 or ("scratch" in plan["method"][1]) == spill)
    values_read.clear()
    check_against_svd(streampod.pod(tmp_path / "all.h5", out, center=center), series, 0.01, center)
    assert series.size <= sum(values_read) <= 1.2 * series.size
