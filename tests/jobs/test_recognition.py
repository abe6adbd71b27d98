"""Telling whether given inputs are the stored ones: views of one file, copies, moves, and weights."""

import os
import shutil

import numpy as np
import pytest
import xarray as xr
from oracle import check_against_svd, waves, write_files

import streampod

SERIES = waves(24, (30, 41))
WEIGHTS = np.linspace(1, 3, 30)[:, None] * np.ones(41)

VIEWS = {
    "members": (lambda u: u.isel(member=0), lambda u: u.isel(member=1)),
    "slices in time": (lambda u: u[0, :12], lambda u: u[0, 12:]),
    "strides in time": (lambda u: u[0, ::2], lambda u: u[0, 1::2]),
    "mirrored": (lambda u: u[0], lambda u: u[0][:, ::-1]),
    "scaled": (lambda u: u[0], lambda u: 2 * u[0]),
}


def weighted_eigenvalues(series, weights, count=3):
    rows = (series * np.sqrt(weights / weights.sum())).reshape(len(series), -1)
    return np.linalg.svd(rows, compute_uv=False)[:count] ** 2 / len(series)


@pytest.mark.parametrize("chunks", [None, {"time": 5}], ids=["lazy", "dask"])
@pytest.mark.parametrize("views", VIEWS)
def test_two_views_of_one_file_are_two_series(views, chunks, tmp_path, out):
    members = np.stack([SERIES, waves(24, (30, 41), seed=1)])
    xr.DataArray(members, dims=["member", "time", "y", "x"], name="u").to_netcdf(tmp_path / "u.nc")
    with xr.open_dataarray(tmp_path / "u.nc", chunks=chunks, cache=False) as opened:
        first, second = VIEWS[views]
        streampod.pod(first(opened), out)
        check_against_svd(streampod.pod(first(opened), out), first(opened).values)
        with pytest.raises(streampod.InputError, match="has changed"):
            streampod.pod(second(opened), out)
        both = np.concatenate([first(opened), second(opened)])
        check_against_svd(streampod.pod(second(opened), out, append=True), both, 0.01)


@pytest.mark.parametrize("copy", [shutil.copy2, shutil.copyfile], ids=["cp -a", "cp -r"])
@pytest.mark.parametrize("append", [False, True])
def test_copies_of_the_inputs_are_not_stored_twice(copy, append, tmp_path, out):
    streampod.pod(write_files(tmp_path / "data", SERIES[:20]), out)
    copied = shutil.copytree(tmp_path / "data", tmp_path / "copy", copy_function=copy)
    check_against_svd(streampod.pod(copied, out, append=append), SERIES[:20], 0.01)
    check_against_svd(streampod.pod(write_files(copied, SERIES[20:], 20), out, append=append), SERIES, 0.01)
    assert 0 < streampod.verify(out, inputs=True)["true_error"] < 0.01


def test_other_files_with_the_same_names_sizes_and_dates_are_further_snapshots(tmp_path, out):
    for folder, series in (("first", SERIES[:12]), ("second", SERIES[12:])):
        for path in write_files(tmp_path / folder, series).iterdir():
            os.utime(path, (1e9, 1e9))
    streampod.pod(tmp_path / "first", out)
    with pytest.raises(streampod.InputError):
        streampod.pod(tmp_path / "second", out)
    check_against_svd(streampod.pod(tmp_path / "second", out, append=True), SERIES, 0.01)


@pytest.mark.parametrize("move", [shutil.move, shutil.copytree])
def test_a_project_folder_moves_with_its_weights(move, tmp_path):
    here, there = tmp_path / "here", tmp_path / "there"
    here.mkdir()
    np.save(here / "w.npy", WEIGHTS)
    streampod.pod(write_files(here / "data", SERIES[:20]), here / "out", weights=here / "w.npy", tolerance=0)
    move(here, there)
    data = write_files(there / "data", SERIES[20:], 20)
    result = streampod.pod(data, there / "out", weights=there / "w.npy", tolerance=0)
    assert np.allclose(result.eigenvalues[:3], weighted_eigenvalues(SERIES, WEIGHTS))

    np.save(there / "other.npy", WEIGHTS[::-1])
    with pytest.raises(streampod.InputError, match="weights"):
        streampod.pod(data, there / "out", weights=there / "other.npy", tolerance=0)


@pytest.mark.parametrize("broken", [0, 1, 9])
def test_a_stopped_job_has_its_arrays_of_weights_and_mask(broken, tmp_path, out, monkeypatch):
    from streampod.sources.series import GridSeries

    read, mask = GridSeries.read, np.arange(41) % 7 * np.ones((30, 1)) > 0

    def stopping(self, index, *rest):
        if index == broken:
            raise KeyboardInterrupt
        return read(self, index, *rest)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(GridSeries, "read", stopping)
        streampod.pod(write_files(tmp_path / "data", SERIES), out, weights=WEIGHTS, mask=mask, tolerance=0)
    assert np.allclose(streampod.resume(out).eigenvalues[:3], weighted_eigenvalues(SERIES, WEIGHTS * mask))


def test_weights_may_lie_in_the_home_folder(tmp_path, out, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    np.save(tmp_path / "w.npy", WEIGHTS)
    result = streampod.pod(SERIES, out, weights="~/w.npy", tolerance=0)
    assert np.allclose(result.eigenvalues[:3], weighted_eigenvalues(SERIES, WEIGHTS))


@pytest.mark.parametrize("folder", ["run", "run--center", "center=True"])
def test_the_name_of_a_folder_is_no_advice(folder, tmp_path, out, reads):
    series = SERIES.copy()
    series[9, 3, 4] = np.inf
    data = write_files(tmp_path / folder, series)
    with pytest.raises(streampod.InputError, match="infinite"):
        streampod.pod(data, out, threads=1)
    with pytest.raises(streampod.InputError, match="stored without `center`"):
        streampod.pod(data, out, center=True)
    reads.clear()
    write_files(data, SERIES[9:10], 9)
    check_against_svd(streampod.pod(data, out), SERIES, 0.01)
    assert "u_5.h5" not in reads
