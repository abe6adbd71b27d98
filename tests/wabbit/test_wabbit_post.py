"""`streampod wabbit-post`, against the definitions of WABBIT's files."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import tree_oracles as oracles
from click.testing import CliRunner
from tree_oracles import WRAPS, write_series

from streampod.cli.display import Display
from streampod.cli.wabbit_post import wabbit_post
from streampod.errors import BudgetError, InputError
from streampod.runtime.progress import hosted

COUNT, RANK = 6, 4
POD = ["--POD", "--list=ux.txt uy.txt", "--components=2", "--memory=2GB"]
MODES = ["--mode-list=mode1.txt,mode2.txt", "--components=2"]
SNAPSHOTS = "--snapshot-list=ux.txt;uy.txt"
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def post(*flags):
    with hosted(display := Display()):
        result = CliRunner().invoke(wabbit_post, flags, obj=display, catch_exceptions=False)
    assert result.exit_code == 0, result.output


def read_vector(pattern):
    return np.array([oracles.lattice(oracles.read_file(pattern.format(c)), WRAPS, 4, 4) for c in (1, 2)])


@pytest.fixture(scope="module")
def decomposed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("post")
    dense = write_series(folder / "in", COUNT, fields=("ux", "uy"), lengths=(2.0, 3.0))
    for number, name in enumerate(("ux", "uy"), 1):  # against the order of time, which must stand
        (folder / f"{name}.txt").write_text("".join(f"in/{name}_{step:012d}.h5\n" for step in range(COUNT)[::-1]))
        (folder / f"mode{number}.txt").write_text("".join(f"mode{number}_{k + 1:012d}.h5\n" for k in range(RANK)))
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        post(*POD, f"--nmodes={RANK}", "--no-such-flag=1")
    return folder, dense[::-1]


@pytest.fixture
def dense(decomposed, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(decomposed[0], tmp_path / "work"))
    return decomposed[1]


def all_modes():
    return np.array([read_vector(f"mode{{}}_{k + 1:012d}.h5") for k in range(RANK)])


def test_pod_writes_wabbits_files_with_their_scalings(dense):
    covariance = oracles.mean_products(dense, 4, WRAPS) / COUNT
    np.testing.assert_allclose(np.loadtxt("covariance_matrix.txt"), covariance, rtol=1e-12)
    numbers, values = np.loadtxt("eigenvalues.txt").T
    np.testing.assert_array_equal(numbers, np.arange(1, COUNT + 1))
    np.testing.assert_allclose(values, np.linalg.eigvalsh(covariance), rtol=0, atol=1e-14)
    vectors = np.loadtxt("eigenvectors.txt")
    np.testing.assert_allclose(vectors * values @ vectors.T, covariance, rtol=1e-12)
    products = oracles.mean_products([*all_modes(), *dense], 4, WRAPS)
    np.testing.assert_allclose(products[:RANK, :RANK], np.eye(RANK), atol=1e-10)
    np.testing.assert_allclose(np.loadtxt("a_coefs.txt"), products[RANK:, :RANK], atol=1e-12)
    assert not list(Path().glob(".*"))


def test_error_cuts_at_an_eigenvalue_and_an_eigenbasis_is_reused(dense):
    values, modes = np.loadtxt("eigenvalues.txt")[::-1, 1], all_modes()
    for path in [*Path().glob("mode*.h5"), Path("covariance_matrix.txt")]:
        path.unlink()
    post(
        *POD, "--nmodes=5", f"--error={values[1:3].mean()}", "--start_from_eigenbasis=eigenvalues.txt,eigenvectors.txt"
    )
    assert len(list(Path().glob("mode1_*.h5"))) == np.loadtxt("a_coefs.txt").shape[1] == 2
    assert not Path("covariance_matrix.txt").exists()
    np.testing.assert_allclose(read_vector("mode{}_000000000002.h5"), modes[1], atol=1e-12)


def test_adapt_coarsens_snapshots_and_modes(dense):
    exact, blocks = np.loadtxt("eigenvalues.txt")[-1, 1], len(oracles.read_file("mode1_000000000001.h5"))
    post(*POD, "--adapt=1.0d-2", "--eps-norm=Linfty")
    assert 1e-12 < abs(np.loadtxt("eigenvalues.txt")[-1, 1] / exact - 1) < 1e-2
    assert len(oracles.read_file("mode1_000000000001.h5")) < blocks


def test_reconstruct(dense):
    post("--POD-reconstruct", *MODES, "--nmodes=3", "--iteration=2")
    assert len(list(Path().glob("reconst*"))) == 2
    expected = np.tensordot(np.loadtxt("a_coefs.txt")[1, :3], all_modes()[:3], 1)
    np.testing.assert_allclose(read_vector("reconst{}-003_000000000002.h5"), expected, atol=1e-12)
    post("--POD-reconstruct", *MODES, "--nmodes=-1")
    with h5py.File(f"reconst2-{RANK:03d}_{COUNT:012d}.h5") as file:
        assert file["blocks"].attrs["time"] == file["blocks"].attrs["iteration"] == COUNT


def test_errors_are_squared_and_relative_for_any_coefficients(dense):
    table, modes = np.loadtxt("a_coefs.txt") * 1.01, all_modes()
    np.savetxt("acoefs.txt", table)
    post("--POD-error", *MODES, SNAPSHOTS, "--iteration=2")
    lost = [dense - np.tensordot(table[:, :r], modes[:r], 1) for r in range(RANK + 1)]
    energies = np.array([np.trace(oracles.mean_products(fields, 4, WRAPS)) for fields in lost])
    np.testing.assert_allclose(np.loadtxt("L2error.txt"), energies[1:] / energies[0], rtol=1e-9)
    np.testing.assert_allclose(read_vector("reconst{}-002_000001000000.h5"), (dense - lost[2])[1], atol=1e-12)


def test_time_projects_the_snapshots(dense):
    post("--POD-time", *MODES, SNAPSHOTS)
    np.testing.assert_allclose(np.loadtxt("temporal_coefs.txt"), np.loadtxt("a_coefs.txt"), atol=1e-12)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--POD", "--list=ux.txt", "--components=2"], "--list names 1 files"),
        (["--POD", "--list=none.txt"], "none.txt"),
        (["--POD", "--list=a_coefs.txt"], "a_coefs.txt lists"),
        (["--POD", "--list=ux.txt mode1.txt", "--components=2"], "different numbers"),
        (["--POD", "--list=mode1.txt"], "would be overwritten"),
        ([*POD, "--order=4"], "--order=4"),
        ([*POD, "--eps-norm=H1"], "--eps-norm"),
        ([*POD, "--nmodes=many"], "--nmodes=many"),
        (["--POD-reconstruct", *MODES, "--nmodes=5"], "from 1 to 4"),
        (["--POD-reconstruct", *MODES, "--iteration=7"], "--iteration=7"),
        (["--POD-reconstruct", *MODES, "--time_coefficients=ux.txt"], "ux.txt is not a table"),
        (["--POD-error", *MODES, SNAPSHOTS, "--time_coefficients=eigenvalues.txt"], "at least 4"),
    ],
)
def test_bad_flags_and_files_are_named(dense, flags, message):
    with pytest.raises(InputError, match=message):
        post(*flags)


def test_megabytes_are_megabytes(dense):
    with pytest.raises(BudgetError):
        post(*POD, "--memory=20MB")
    assert not list(Path().glob(".*"))
