import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real data sets, which are not part of the project."""
    if not os.environ.get("STREAMPOD_DATA"):
        pytest.skip("STREAMPOD_DATA does not name the folder of real data sets")
    return Path(os.environ["STREAMPOD_DATA"])
