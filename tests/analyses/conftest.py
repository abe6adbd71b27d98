import pytest
from analysis_cases import stored, waves


@pytest.fixture(scope="session")
def pure_waves(tmp_path_factory):
    """A lossless store of rank 6."""
    return stored(waves(), tmp_path_factory.mktemp("pure_waves"))
