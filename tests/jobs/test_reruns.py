"""What a second run on the same folder does."""

import errno
import shutil

import h5py
import numpy as np
import pytest
import xarray
import zarr
from oracle import Counting, assert_same_result, check_against_svd, waves, write_files

import streampod

SERIES = waves(24, (30, 41))


def test_the_store_stands_alone_and_can_be_moved(tmp_path, out):
    streampod.pod(write_files(tmp_path / "data", SERIES), out, error=1e-5, center=True)
    shutil.rmtree(tmp_path / "data")
    moved = out.rename(tmp_path / "moved")
    check_against_svd(streampod.open(moved), SERIES, 1e-5, True)
    check_against_svd(streampod.pod(tmp_path / "data", moved, error=1e-2, center=True), SERIES, 1e-2, True)
    assert streampod.resume(moved, modes=2).rank == 2


@pytest.mark.filterwarnings("error")
def test_plain_zarr_and_xarray_read_the_results(out):
    result = streampod.pod(SERIES, out, dt=0.5)
    for group in (
        zarr.open_group(out, mode="r"),
        zarr.open_group(out, mode="r", use_consolidated=False),
        xarray.open_zarr(out),
    ):
        for name in ("eigenvalues", "coefficients", "times"):
            assert np.array_equal(group[name][...], getattr(result, name))
    assert len(zarr.open_group(out, mode="r", use_consolidated=False).members(max_depth=None)) == 5
    assert np.array_equal(result.times, 0.5 * np.arange(24))


def test_stored_values_do_not_depend_on_the_resources(tmp_path):
    series = waves(40, (300, 310)).astype("f4")
    one, two = (streampod.pod(series, tmp_path / str(n), threads=n, memory=f"{n}G", center=True) for n in (1, 3))
    assert np.array_equal(one.snapshots[:], two.snapshots[:])
    assert_same_result(one, two)


def test_a_source_that_breaks_is_not_asked_again_for_what_it_gave(out):
    with pytest.raises(RuntimeError, match="broke"):
        streampod.pod(Counting(SERIES, broken=17), out)
    status = streampod.info(out)
    assert (status["status"], status["stage"], status["stored_snapshots"]) == ("stopped", "compress", 17)
    source = Counting(SERIES)
    check_against_svd(streampod.pod(source, out), SERIES, 0.01)
    assert source.asked == list(range(17, 24))


def test_a_passing_read_error_is_retried_and_a_lasting_one_named(out, monkeypatch):
    monkeypatch.setattr("streampod.core.retry.RETRY_PAUSES", (0, 0))

    class Flaky(Counting):
        failures = 2

        def __getitem__(self, step):
            if step == 5 and self.failures:
                self.failures -= 1
                raise OSError(errno.EIO, "Input/output error")
            return super().__getitem__(step)

    check_against_svd(streampod.pod(Flaky(SERIES), out), SERIES, 0.01)
    with pytest.raises(streampod.InputError, match="cannot be read"):
        streampod.pod(Counting(SERIES, 5, OSError), out, overwrite=True)


@pytest.mark.parametrize("center", [False, True])
def test_appending_reads_only_the_new_files(center, tmp_path, out, reads):
    data = write_files(tmp_path / "data", SERIES[4:15], start=4)
    streampod.pod(data, out, center=center, error=1e-4)
    tiles = {path: path.stat().st_ino for path in out.rglob("correlation/*.npy")}
    write_files(data, SERIES[:4])
    write_files(data, SERIES[15:], start=15)
    reads.clear()
    check_against_svd(streampod.pod(data, out, center=center, error=1e-4), SERIES, 1e-4, center)
    assert sorted(reads) == sorted(f"u_{step}.h5" for step in [*range(4), *range(15, 24)])
    assert tiles and all(path.stat().st_ino == inode for path, inode in tiles.items())
    assert streampod.verify(out, inputs=True)["true_error"] <= 1e-4


def test_a_longer_array_is_appended_and_another_one_refused(out):
    streampod.pod(SERIES[:10], out)
    check_against_svd(streampod.pod(SERIES, out), SERIES, 0.01)
    with pytest.raises(streampod.InputError, match=r"changed.*overwrite=True"):
        streampod.pod(SERIES[::-1], out)
    check_against_svd(streampod.pod(SERIES[::-1], out, overwrite=True), SERIES[::-1], 0.01)
    assert len(list(out.rglob("series-*"))) == 1


def test_inputs_that_are_no_longer_named_need_a_choice(tmp_path, out):
    streampod.pod(write_files(tmp_path / "old", SERIES[:10]), out)
    new = write_files(tmp_path / "new", SERIES[10:], start=10)
    with pytest.raises(streampod.InputError, match=r"u_0.h5.*append=True.*overwrite=True"):
        streampod.pod(new, out)
    check_against_svd(streampod.pod(new, out, append=True), SERIES, 0.01)


def test_another_rank_needs_no_input(tmp_path, out, reads):
    data = write_files(tmp_path / "data", SERIES)
    streampod.pod(data, out, error=1e-4)
    reads.clear()
    check_against_svd(streampod.pod(data, out, error=0.05), SERIES, 0.05)
    assert streampod.pod(data, out, modes=5).rank == 5
    check_against_svd(streampod.pod(data, out, error=1e-4), SERIES, 1e-4)
    assert reads == []


@pytest.mark.parametrize("options", [{"error": 1e-6}, {"tolerance": 1e-3}, {"center": True}, {"scale": {"u": 2}}])
def test_what_the_store_cannot_serve_is_refused_and_nothing_is_lost(options, tmp_path, out):
    data = write_files(tmp_path / "data", SERIES)
    streampod.pod(data, out)
    before = streampod.info(out)
    with pytest.raises(streampod.InputError, match="overwrite=True"):
        streampod.pod(data, out, **options)
    assert streampod.info(out) == before


def test_a_changed_file_is_noticed(tmp_path, out):
    data = write_files(tmp_path / "data", SERIES)
    streampod.pod(data, out)
    write_files(data, 2 * SERIES[7:8], start=7)
    for call in (lambda: streampod.pod(data, out), lambda: streampod.verify(out, inputs=True)):
        with pytest.raises(streampod.InputError, match=r"u_7.h5.*changed"):
            call()


@pytest.mark.parametrize("overwrite", [False, True])
def test_the_last_result_stays_until_the_next_is_complete(overwrite, out):
    streampod.pod(Counting(SERIES[:10]), out)
    with pytest.raises(RuntimeError):
        streampod.pod(Counting(SERIES, broken=20), out, overwrite=overwrite)
    check_against_svd(streampod.open(out), SERIES[:10], 0.01)
    assert streampod.info(out)["job"]["stored_snapshots"] == 20
    assert streampod.verify(out)["damage"] == []


def spoiled(value):
    snapshot = SERIES[9].copy()
    snapshot[3, 4] = value
    return snapshot


@pytest.mark.parametrize("mend", ["replace", "delete"])
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize(
    ("bad", "cause"),
    [(spoiled(np.inf), r"infinite.*u\[3, 4\]"), (spoiled(np.nan), "gaps="), (SERIES[9, :-1], "shape")],
)
def test_snapshots_before_a_bad_file_are_kept(bad, cause, center, mend, tmp_path, out, reads):
    data = write_files(write_files(tmp_path / "data", SERIES), [bad], start=9)
    with pytest.raises(streampod.InputError, match=f"u_9.h5.*{cause}"):
        streampod.pod(data, out, center=center)
    assert streampod.info(out)["status"] == "failed"
    if mend == "replace":
        write_files(data, SERIES[9:10], start=9)
    else:
        (data / "u_9.h5").unlink()
    reads.clear()
    expected = SERIES if mend == "replace" else np.delete(SERIES, 9, axis=0)
    check_against_svd(streampod.pod(data, out, center=center), expected, 0.01, center)
    assert not {f"u_{step}.h5" for step in range(9)} & set(reads)


def test_a_first_file_that_set_a_wrong_mask_can_be_mended(tmp_path, out):
    data = write_files(write_files(tmp_path / "data", SERIES), [spoiled(np.nan)])
    with pytest.raises(streampod.InputError, match=r"u_0\.h5"):
        streampod.pod(data, out)
    check_against_svd(streampod.pod(write_files(data, SERIES[:1]), out), SERIES, 0.01)


def test_snapshots_go_by_their_times(tmp_path, out):
    data, times = write_files(tmp_path / "data", SERIES), np.random.default_rng(0).permutation(24) / 4
    for step, time in enumerate(times):
        with h5py.File(data / f"u_{step}.h5", "r+") as file:
            file.attrs["time"] = time
    result = streampod.pod(data, out)
    assert np.array_equal(result.times, np.sort(times))
    check_against_svd(result, SERIES[np.argsort(times)], 0.01)


def test_a_failed_append_never_costs_stored_snapshots(tmp_path, out):
    streampod.pod(write_files(tmp_path / "old", SERIES[:9]), out)
    shutil.rmtree(tmp_path / "old")
    new = write_files(write_files(tmp_path / "new", SERIES[9:], start=9), [spoiled(np.nan)], start=9)
    with pytest.raises(streampod.InputError, match=r"u_9\.h5.*u_0\.h5"):
        streampod.pod(new, out, append=True)
    check_against_svd(streampod.pod(write_files(new, SERIES[9:10], start=9), out, append=True), SERIES, 0.01)


@pytest.mark.parametrize("wrap", [np.asarray, Counting])
def test_objects_are_appended(wrap, out):
    for start in (0, 8, 16):
        result = streampod.pod(wrap(SERIES[start : start + 8]), out, append=True)
    check_against_svd(result, SERIES, 0.01)


def test_a_source_that_is_trusted_unread_gets_a_notice(out):
    streampod.pod(Counting(SERIES), out)
    with pytest.warns(UserWarning, match="without reading them again"):
        streampod.pod(Counting(SERIES), out)


def test_moved_inputs_are_recognised(tmp_path, out, reads):
    streampod.pod(write_files(tmp_path / "data", SERIES[:20]), out)
    moved = write_files((tmp_path / "data").rename(tmp_path / "moved"), SERIES[20:], start=20)
    reads.clear()
    check_against_svd(streampod.pod(moved, out), SERIES, 0.01)
    assert reads[:3] == ["u_0.h5", "u_9.h5", "u_19.h5"]  # a few as a check
    assert sorted(reads[3:]) == [f"u_{step}.h5" for step in range(20, 24)]


def test_a_changed_mask_file_is_noticed(tmp_path, out):
    np.save(tmp_path / "mask.npy", SERIES[0] > 0)
    streampod.pod(SERIES, out, mask=tmp_path / "mask.npy")
    np.save(tmp_path / "mask.npy", SERIES[0] < 0)
    with pytest.raises(streampod.InputError, match=r"mask\.npy.*changed"):
        streampod.pod(SERIES, out, mask=tmp_path / "mask.npy")


def test_after_an_append_all_inputs_are_verified_and_none_is_dropped(tmp_path, out):
    old, new = write_files(tmp_path / "a", SERIES[:12]), write_files(tmp_path / "b", SERIES[12:], start=12)
    streampod.pod(old, out)
    streampod.pod(new, out, append=True)
    assert streampod.verify(out, inputs=True)["true_error"] <= 0.01
    min(out.rglob("snapshots/*.seg")).unlink()
    with pytest.raises(streampod.InputError, match="all inputs"):
        streampod.resume(out)
    check_against_svd(streampod.pod([old, new], out), SERIES, 0.01)


def test_there_is_a_way_back_from_appending_the_wrong_files(tmp_path, out):
    data, wrong = (
        write_files(tmp_path / "data", SERIES),
        write_files(tmp_path / "more", [SERIES[0], spoiled(np.inf)], 30),
    )
    streampod.pod(data, out)
    with pytest.raises(streampod.InputError, match="infinite"):
        streampod.pod([data, wrong], out)
    with pytest.warns(UserWarning, match="Left out"):
        check_against_svd(streampod.pod(data, out), SERIES, 0.01)


@pytest.mark.parametrize("forest", ["snapshots", "modes"])
def test_a_segment_that_is_there_twice_is_not_counted_twice(forest, out):
    streampod.pod(SERIES, out)
    segment = next(out.rglob(f"{forest}/*.seg"))
    copy = shutil.copy(segment, segment.with_stem("0"))
    assert [fault["file"] for fault in streampod.verify(out)["damage"]] == [str(copy)]
    check_against_svd(streampod.pod(SERIES, out, modes=3), SERIES)


def test_a_job_that_finishes_while_another_starts_is_not_replaced(out):
    class Slow(Counting):
        def __len__(self):
            if not out.exists():
                streampod.pod(SERIES[:5], out)
            return super().__len__()

    with pytest.raises(streampod.InputError, match="another job"):
        streampod.pod(Slow(SERIES), out)
    check_against_svd(streampod.open(out), SERIES[:5], 0.01)


def test_there_is_a_way_back_from_an_overwrite_that_failed(tmp_path, out, reads):
    data, wrong = write_files(tmp_path / "data", SERIES), write_files(tmp_path / "more", [SERIES[0], spoiled(np.inf)])
    streampod.pod(data, out)
    with pytest.raises(streampod.InputError, match="infinite"):
        streampod.pod(wrong, out, overwrite=True)
    reads.clear()
    check_against_svd(streampod.pod(data, out), SERIES, 0.01)
    assert reads == []


def test_weights_and_a_mask_may_be_arrays(out):
    weights, mask = np.linspace(1, 3, 30)[:, None], SERIES[0] > 0
    result = streampod.pod(SERIES, out, weights=weights, mask=mask, tolerance=0)
    singular = np.linalg.svd((SERIES * np.sqrt(weights))[:, mask], compute_uv=False)
    assert np.allclose(result.eigenvalues[:8], singular[:8] ** 2 / (24 * np.sum(weights * mask)), rtol=1e-9)
    assert streampod.pod(SERIES, out, weights=weights.copy(), mask=mask, modes=2).rank == 2
    with pytest.raises(streampod.InputError, match="stored with mask="):
        streampod.pod(SERIES, out, weights=weights, mask=~mask)


def test_the_files_of_one_vector_need_no_field_option(tmp_path, out):
    series = np.stack([SERIES, SERIES[::-1]], axis=1)
    for step, field in np.ndindex(24, 2):
        np.save(tmp_path / f"u{'xy'[field]}_{step}.npy", series[step, field])
    result = streampod.pod(tmp_path, out)
    assert result.fields == ("ux", "uy")
    check_against_svd(result, series, 0.01)


def test_a_coarse_threshold_decides_unless_an_error_is_asked_for(out):
    series = waves(6, (64, 64)) + 0.2 * np.random.default_rng(0).standard_normal((6, 64, 64))
    options = {"wavelet": "cdf44", "block_size": 9, "adapt": 100}
    with pytest.raises(streampod.InputError, match="smaller `adapt`"):
        streampod.pod(series, out, error=0.01, **options)
    with pytest.warns(UserWarning, match="is not met"):
        assert streampod.pod(series, out, **options).error_bound > 0.01
