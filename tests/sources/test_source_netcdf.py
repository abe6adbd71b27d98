"""NetCDF and Zarr as climate data come, against the netCDF4 and cftime libraries."""

import os

import cftime
import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr
from source_checks import assert_reads, assert_refused, opened, read_all, sample

from streampod.core.calendars import Clock

FORMATS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4_CLASSIC", "NETCDF4"]
LATITUDES = np.array([50, 30.1, 10, -10, -30], np.float32)
DAYS = "days since 2000-01-01"


def write(path, stored, times, form="NETCDF4", units=DAYS, calendar="standard", latitudes=LATITUDES, **attributes):
    with netCDF4.Dataset(path, "w", format=form) as file:
        for name, length in {"step": None, "level": 1, "lat": 5, "lon": 3, "bnds": 2}.items():
            file.createDimension(name, length)
        file.createVariable("lat", "f4", ("lat",))[:] = latitudes
        file["lat"].units = "degrees_north"
        file.createVariable("edges", "f8", ("step", "bnds"))
        file.createVariable("height", "f4", ("lat", "lon"))[:] = 1
        file.createVariable("step", "f8", ("step",))[:] = times
        file["step"].setncatts({"units": units, "calendar": calendar, "bounds": "edges"})
        fill = attributes.pop("_FillValue", None)
        field = file.createVariable("sst", stored.dtype, ("step", "level", "lat", "lon"), fill_value=fill)
        field.set_auto_maskandscale(False)
        field.setncatts({"units": "K", **attributes})
        field[:] = stored


def unpacked(path):
    with netCDF4.Dataset(path) as file:
        return file["sst"][:].astype(float).filled(np.nan)


@pytest.mark.parametrize("form", FORMATS)
def test_each_file_has_its_own_packing_and_epoch(tmp_path, form):
    stored = sample((4, 1, 5, 3), np.int16)
    stored[:, 0, 1, 2] = -999
    write(tmp_path / "a1.nc", stored[:3], [0, 1, 2], form, scale_factor=0.5, add_offset=270.0, _FillValue=-999)
    write(tmp_path / "a2.nc", stored[3:], [12], form, "hours since 2000-1-4 0:0:0", scale_factor=0.25, _FillValue=-999)
    expected = np.concatenate([unpacked(tmp_path / name) for name in ("a1.nc", "a2.nc")])
    layout = assert_reads(tmp_path, expected, [0, 1, 2, 3.5]).layout
    assert (layout.fields, layout.axes) == (("sst",), ("level", "lat", "lon"))
    assert np.array_equal(layout.coordinates["lat"].values, LATITUDES)
    assert layout.attributes == {
        "sst": {"units": "K"},
        "lat": {"units": "degrees_north"},
        "time": {"units": DAYS, "calendar": "standard"},
    }


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize(
    ("dtype", "special", "attributes"),
    [
        ("f4", 1e20, {"missing_value": np.float32(1e20)}),
        ("f8", -2, {"missing_value": [-1.0, -2.0]}),
        ("f4", 9.969209968386869e36, {}),
        ("i2", 500, {"valid_range": np.int16([0, 200]), "scale_factor": 0.5}),
        ("f4", -5, {"valid_min": np.float32(0)}),
        ("i1", -3, {"_Unsigned": "true"}),
    ],
)
def test_missing_values(tmp_path, form, dtype, special, attributes):
    stored = sample((2, 1, 5, 3), dtype)
    stored[1, 0, 2] = special
    write(tmp_path / "a.nc", stored, [0, 1], form, **attributes)
    expected = unpacked(tmp_path / "a.nc")
    assert not np.array_equal(expected, stored)
    assert_reads(tmp_path, expected, [0, 1])


def test_a_lone_record_variable_has_no_padding(tmp_path):
    values = sample((4, 3), np.int16)
    with netCDF4.Dataset(tmp_path / "a.nc", "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("record"), file.createDimension("x", 3)
        file.createVariable("u", "i2", ("record", "x"))[:] = values
    assert_reads(tmp_path, values)


@pytest.mark.parametrize("calendar", ["standard", "proleptic_gregorian", "julian", "noleap", "all_leap", "360_day"])
@pytest.mark.parametrize("units", ["hours since 1-1-1 00:00:0.0", "seconds since 1900-02-28T12:30:00+02:00"])
def test_calendars(calendar, units):
    times = np.array([0.0, 1e6, 17e6])
    expected = cftime.date2num(cftime.num2date(times, units, calendar), "days since 1850-03-01", calendar)
    converted = Clock(units, calendar).convert(times, Clock("days since 1850-03-01", calendar))
    np.testing.assert_allclose(converted, expected, rtol=1e-13)


def test_selection_by_date_and_coordinate(tmp_path):
    values, times = sample((9, 1, 5, 3)), 15.0 + 30 * np.arange(9)
    write(tmp_path / "a1.nc", values[:4], times[:4], calendar="360_day")
    write(tmp_path / "a2.nc", values[4:], times[4:], calendar="360_day")
    series = assert_reads(tmp_path, values[2:6, :, 1:4], times[2:6], select=("time=2000-03:2000-06", "lat=-10.0:30.1"))
    assert np.array_equal(series.layout.coordinates["lat"].values, LATITUDES[1:4])
    assert_reads(tmp_path, values[1:8:2], times[1:8:2], select=("step=2000-02-16T00:00:2000-08-30:2",))
    assert_refused(tmp_path, "decimal point", select=("lat=-10:30",))
    assert_refused(tmp_path, "leaves nothing", select=("time=1990:2000",))
    assert_refused(tmp_path, "level, lat, lon", select=("depth=1",))
    assert_refused(tmp_path, "not understood", select=("lat=4:0:-1",))


def test_repeated_and_absent_dates_are_noticed(tmp_path):
    write(tmp_path / "a.nc", sample((7, 1, 5, 3)), [0, 1, 2, 2, 3, 6, 7])
    repeated, absent = opened(tmp_path).notices
    assert "repeat: 1" in repeated
    assert "about 2 steps" in absent


@pytest.mark.parametrize(
    ("change", "cause"), [({"latitudes": LATITUDES[::-1]}, "coordinate lat"), ({"calendar": "noleap"}, "noleap")]
)
def test_files_that_do_not_go_together(tmp_path, change, cause):
    write(tmp_path / "a1.nc", sample((1, 1, 5, 3)), [0])
    write(tmp_path / "a2.nc", sample((1, 1, 5, 3)), [1], **change)
    assert_refused(tmp_path, "a2.nc", cause)


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize("size", [40, -8])
def test_truncated_files(tmp_path, form, size):
    write(path := tmp_path / "a.nc", sample((2, 1, 5, 3)), [0, 1], form)
    os.truncate(path, size % path.stat().st_size)
    assert_refused(path, "a.nc", "truncated")


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("encoding", [{"dtype": "i2", "scale_factor": 0.5, "_FillValue": -9}, {"_FillValue": -9.0}])
def test_zarr_from_xarray(tmp_path, version, encoding):
    values = sample()
    values[:, 0, 0] = np.nan
    dates = xr.date_range("2001-01-01", periods=5)
    dataset = xr.Dataset({"u": (("y", "x", "time"), values.transpose(1, 2, 0))}, {"time": dates, "x": np.arange(7.0)})
    dataset.to_zarr(tmp_path / "u.zarr", zarr_format=version, encoding={"u": {**encoding, "chunks": (4, 4, 2)}})
    series = assert_reads(tmp_path, values, range(5))
    assert series.access.chunks == (2, 4, 4)
    assert series.layout.attributes["time"]["units"].startswith("days since 2001-01-01")


def test_plain_zarr(tmp_path):
    values = sample()
    zarr.create_array(tmp_path / "u.zarr", data=values, chunks=(2, 3, 4), shards=(4, 6, 8))
    assert_reads(tmp_path / "u.zarr", values)
    (tmp_path / "u.zarr/c/0/0/0").write_bytes(b"rubbish")
    with pytest.raises(ValueError, match=r"u\.zarr is damaged"):
        read_all(opened(tmp_path / "u.zarr"))
