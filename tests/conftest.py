import functools
import os
from pathlib import Path

import pytest
from output_cases import climate_dataset, decompose, grid_dataset


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real data sets, which are not part of the project."""
    if not os.environ.get("STREAMPOD_DATA"):
        pytest.skip("STREAMPOD_DATA does not name the folder of real data sets")
    return Path(os.environ["STREAMPOD_DATA"])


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
