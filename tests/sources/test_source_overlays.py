"""Weights and masks from files."""

import numpy as np
import pytest
import xarray as xr
from source_checks import opened, sample

from streampod.errors import InputError
from streampod.sources.static_fields import read_static_field

WEIGHTS = sample((6, 7))
GRID = {"lat": np.arange(6.0), "lon": np.arange(7.0)}


def layout_of(*select):
    return opened(xr.DataArray(sample((2, 1, 6, 7)), GRID, ("time", "level", "lat", "lon")), select=select).layout


@pytest.mark.parametrize(
    ("saved", "expected"),
    [(WEIGHTS, WEIGHTS), (WEIGHTS[:, 0], WEIGHTS[:, :1]), (WEIGHTS[:1], WEIGHTS[:1]), (WEIGHTS[..., None], WEIGHTS)],
)
def test_an_array_broadcasts_and_is_cut_like_the_series(tmp_path, saved, expected):
    np.save(path := tmp_path / "w.npy", saved)
    np.testing.assert_array_equal(read_static_field(str(path), layout_of()), expected[None], strict=True)
    cut = np.broadcast_to(read_static_field(str(path), layout_of("lat=1.0:3.0", "lon=::2")), (1, 3, 4))
    assert np.array_equal(cut[0], np.broadcast_to(expected, (6, 7))[1:4, ::2])


def test_named_axes_are_matched_and_turned(tmp_path):
    area = xr.DataArray(WEIGHTS, GRID, ("lat", "lon"))
    xr.Dataset({"area": area.T[:, ::-1], "mask": area[::-1] > 50}).to_netcdf(path := tmp_path / "grid.nc")
    assert np.array_equal(read_static_field(f"{path}:area", layout_of("lat=0:2"))[0], WEIGHTS[:2])
    assert np.array_equal(read_static_field(f"{path}:mask", layout_of())[0], WEIGHTS > 50)
    with pytest.raises(InputError, match="FILE:NAME"):
        read_static_field(str(path), layout_of())
    area.assign_coords(lon=GRID["lon"] + 3).to_dataset(name="area").to_netcdf(path)
    with pytest.raises(InputError, match="coordinate lon"):
        read_static_field(str(path), layout_of())


@pytest.mark.parametrize("shape", [(6,), (5, 6), (2, 6, 6)])
def test_an_array_that_fits_in_no_way_or_in_two(tmp_path, shape):
    np.save(path := tmp_path / "w.npy", np.ones(shape))
    with pytest.raises(InputError, match="does not fit the grid"):
        read_static_field(str(path), opened(sample((2, 6, 6))).layout)
