"""Files that WABBIT wrote, against what it computes from them."""

import h5py
import numpy as np
import pytest
import tree_oracles as oracles

import streampod
from streampod.bases.adaptive.config import AdaptiveConfig
from streampod.bases.adaptive.embedding import Embedding
from streampod.bases.adaptive.rounding import adapted
from streampod.bases.adaptive.spill import Workspace
from streampod.core.settings import parse_settings
from streampod.sources.opening import open_series

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SETS = {
    "blob2d": "phi1",
    "blob2d_order2": "phi1",
    "blob3d": "phi1",
    "blob3d_array": "phi",
    "bumblebee3d": "uz",
    "bumblebee_mask": "mask",
    "cyl2d_start": "p",
    "fly_pruned": "mask",
    "redundant2d_aniso": "phi",
    "redundant2d_noversion": "phi",
    "redundant2d_symmetric": "phi",
    "vortices2d": "uy",
}


def dense_field(path, level=None):
    leaves = oracles.read_file(path)
    with h5py.File(path) as file:
        periodic = file["blocks"].attrs.get("periodic_BC", [1, 1, 1])[: file["blocks"].ndim - 1][::-1]
    return oracles.lattice(leaves, periodic, 4, level or max(leaves)[0])


@pytest.mark.parametrize("name", SETS)
def test_every_set_reads(shared_data, tmp_path, name):
    paths = sorted((shared_data / "wabbit" / name).glob(f"{SETS[name]}_*.h5"))
    result = streampod.pod(paths, tmp_path / "out", tolerance=0, modes=1)
    level = max(max(oracles.read_file(path))[0] for path in paths)
    np.testing.assert_allclose(result.snapshots[len(paths) - 1], dense_field(paths[-1], level), rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "stem", "wavelet"),
    [
        ("blob2d", "phi1_000000100000", "CDF40"),
        ("blob3d", "phi1_000000050000", "CDF40"),
        ("vortices2d", "ux_000015000000", "CDF40"),
        ("vortices2d", "ux_000015000000", "CDF20"),
    ],
)
def test_dense_fields_are_wabbits(shared_data, tmp_path, name, stem, wavelet):
    folder = shared_data / "wabbit"
    result = streampod.pod(folder / name / f"{stem}.h5", tmp_path / "out", tolerance=0, wavelet=wavelet)
    expected = dense_field(folder / "reference" / f"{name}_{stem}_dense_{wavelet}.h5")
    np.testing.assert_allclose(result.snapshots[0], expected, rtol=0, atol=1e-13)


def test_cylinder_has_the_dense_eigenvalues_and_orthonormal_modes(shared_data, tmp_path):
    folder = shared_data / "cylinder"
    result = streampod.pod(folder, tmp_path / "out", fields=["ux", "uy"], error=1e-10)
    expected = np.loadtxt(folder / "reference" / "dense_eigenvalues.txt")[:12, 2]
    np.testing.assert_allclose(result.eigenvalues[:12], expected, rtol=1e-4)
    assert result.eigenvalues.min() >= 0
    modes = [result.modes[k] for k in (0, result.rank - 2, result.rank - 1)]
    np.testing.assert_allclose(oracles.mean_products(modes, 4, (True, True)), np.eye(3), atol=1e-5)


def test_adaptation_keeps_as_many_blocks_as_wabbit_did_in_2021(shared_data):
    settings = parse_settings({"fields": ["ux", "uy"], "adapt": 1e-3})
    series = open_series(shared_data / "cylinder", settings.read)
    recipe = AdaptiveConfig.for_series(series, settings)
    embedding, blocks = Embedding(recipe.geometry), 0
    for index in range(len(series.inputs)):
        points = list(recipe.read(series, index, 0, Workspace()).fields)
        blocks += next(adapted(points, recipe.threshold, embedding)).details.grid.leaves
    assert blocks == pytest.approx(6718, rel=0.002)
