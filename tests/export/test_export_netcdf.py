"""The NetCDF library takes our files for its own."""

import netCDF4
import numpy as np
from output_cases import climate_dataset, decompose, grid_dataset


def test_dimensions_variables_and_attributes(climate, tmp_path):
    with netCDF4.Dataset(climate.export(tmp_path / "a.nc", modes="1-2")) as file:
        assert file.data_model == "NETCDF4"
        assert [(name, len(own)) for name, own in file.dimensions.items()] == [
            ("mode", 2), ("time", 36), ("lat", 5), ("lon", 8),
        ]  # fmt: skip
        assert list(file.variables) == [
            "mode",
            "time",
            "eigenvalues",
            "energy_share",
            "coefficients",
            "lat",
            "lon",
            "sst",
        ]
        assert (file.Conventions, file.rank, file.error_bound) == ("CF-1.11", 35, climate.error_bound)
        assert file["sst"].dimensions == ("mode", "lat", "lon")
        assert file["sst"].ncattrs() == ["_FillValue", "long_name", "units"] and file["lat"].ncattrs() == ["units"]
        assert file["sst"][0].mask.sum() == 2
        np.testing.assert_array_equal(file["sst"][:].filled(np.nan), climate.modes[:2])


def test_the_library_can_add_to_a_file_with_bare_dimensions(result_on, tmp_path):
    path = result_on("curvilinear").export(tmp_path / "a.nc", snapshots=True)
    with netCDF4.Dataset(path, "a") as file:
        assert {"j", "i"} <= file.dimensions.keys() - file.variables.keys()
        file.createVariable("twice", "f8", ("time", "j", "i"))[:] = 2 * file["u"][:]
    with netCDF4.Dataset(path) as file:
        np.testing.assert_allclose(file["twice"][:], 2 * grid_dataset("curvilinear")["u"], atol=1e-9)


def test_text_beyond_ascii(tmp_path):
    result = decompose(climate_dataset("θ")["θ"].assign_attrs(units="°C"), tmp_path / "out")
    with netCDF4.Dataset(result.export(tmp_path / "a.nc", snapshots=0)) as file:
        assert file["θ"].units == "°C"
