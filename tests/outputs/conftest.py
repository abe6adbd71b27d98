import functools

import pytest
from output_cases import climate_dataset, decompose, grid_dataset


@pytest.fixture(scope="session")
def result_on(tmp_path_factory):
    """The lossless result for a grid's name."""

    @functools.cache
    def make(name):
        folder = tmp_path_factory.mktemp(name)
        grid_dataset(name).to_netcdf(folder / "input.nc")
        return decompose(folder / "input.nc", folder / "out")

    return make


@pytest.fixture(scope="session")
def climate(tmp_path_factory):
    folder = tmp_path_factory.mktemp("climate")
    climate_dataset().to_netcdf(folder / "input.nc")
    return decompose(folder / "input.nc", folder / "out", center=True)
