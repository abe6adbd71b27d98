"""Other people's data, each from one command, against the numbers that come with them."""

import numpy as np
import pytest
from click.testing import CliRunner
from treatment_checks import saved

import streampod
from streampod.cli.commands import commands
from streampod.cli.display import Display
from streampod.runtime.progress import hosted

CAVITY = "--field u --field v --time-axis 2"
CAVITY_VALUES = [41.9535355, 34.5726559, 32.935198, 30.559946]


@pytest.fixture
def decompose(shared_data, tmp_path):
    def run(inputs, options, modes=50):
        words = ["run", f"{shared_data}/public/{inputs}", "-o", f"{tmp_path}/out", "--modes", str(modes)]
        with hosted(display := Display()):
            outcome = CliRunner().invoke(commands, [*words, "--tolerance", "0", *options.split()], obj=display)
        assert outcome.exit_code == 0, outcome.exception
        return streampod.open(tmp_path / "out")

    return run


def singular_values(result, weights=1.0):
    """An eigenvalue is a mean over the snapshots, and a weighted mean over the points."""
    used = np.isfinite(result.modes[0]).reshape(-1, *result.shape).any(axis=0)
    return np.sqrt(result.eigenvalues * len(result.times) * np.sum(used * weights))


def assert_same_but_for_sign(found, expected, tolerance):
    signs = np.sign(np.nansum(found * expected, axis=1, keepdims=True))
    np.testing.assert_allclose(found * signs, expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize(
    ("inputs", "options", "values", "fractions"),
    [
        ("pacific-sst", "--center", [54.4250821, 29.1213131, 22.1018766], [0.460100, 0.131727, 0.075877]),
        ("era-interim-packed", "--field t2m", [164078.473, 1987.97367, 599.300502], []),
        ("era-interim-packed", "--field t2m --center", [1995.75192, 606.748058], []),
        ("piv-soap-film", "--center --field raw/U --field raw/V",
         [0.99367765, 0.664743763, 0.602104596, 0.522996917], [0.478080]),
        ("piv-soap-film", "--center --gaps drop", [0.606765235, 0.226094641, 0.138651952, 0.125111955], [0.810648]),
        ("piv-soap-film", "--center --gaps mean", [0.664066768, 0.274930662, 0.182614909, 0.174954835], [0.759626]),
        ("piv-cavity-mat", f"{CAVITY} --center --select time=0:11", CAVITY_VALUES,
         [0.218813, 0.148594, 0.134852, 0.116103]),
        ("piv-cavity-mat", f"{CAVITY} --center", CAVITY_VALUES, []),
        ("ezyrb-vtk", "--field Pressure", [965.069263, 191.068241, 85.7259637, 27.3409208, 20.4876997], []),
        ("ezyrb-vtk", "--field Velocity", [86.9575403, 16.3843901, 7.05791278, 3.90679155, 1.30686379], []),
        ("brightfield-png", "", [502720.15, 8164.92047], []),
    ],
)  # fmt: skip
def test_computed_singular_values(decompose, inputs, options, values, fractions):
    result = decompose(inputs, options, 2 if inputs == "brightfield-png" else 50)
    np.testing.assert_allclose(singular_values(result)[: len(values)], values, rtol=1e-7)
    shares = result.eigenvalues / result.eigenvalues.sum()
    np.testing.assert_allclose(shares[: len(fractions)], fractions, rtol=0, atol=1e-6)


def test_brightfield_fluctuations(decompose):
    result = decompose("brightfield-png", "--center")
    np.testing.assert_allclose(singular_values(result)[:4], [8164.92692, 5872.93679, 4503.51335, 3946.67092], rtol=1e-7)
    shares = result.eigenvalues / result.eigenvalues.sum()
    np.testing.assert_allclose(shares[:4], [0.284087, 0.146980, 0.086427, 0.066376], rtol=0, atol=1e-6)
    assert (np.searchsorted(shares.cumsum(), [0.9, 0.99]) + 1).tolist() == [28, 47]


def test_pacific_by_latitude(decompose):
    result = decompose("pacific-sst", "--center --weights coslat")
    values = singular_values(result, np.cos(np.radians(np.linspace(-22.5, 62.5, 18)))[:, None])
    np.testing.assert_allclose(values[:3], [53.3993562, 27.4226222, 20.3740311], rtol=1e-6)
    np.testing.assert_allclose(values[:3] ** 2 / 49, [58.193698926, 15.346942982, 8.471451884], rtol=1e-6)
    np.testing.assert_allclose(values[:3] ** 2 / np.sum(values**2), [0.489863, 0.129188, 0.071311], rtol=0, atol=1e-6)


def test_era_by_latitude(decompose):
    result = decompose("era-interim-packed", "--field t2m --center --weights coslat")
    assert result.rank == 2
    values = singular_values(result, np.cos(np.radians(np.linspace(90, -90, 241)))[:, None])
    np.testing.assert_allclose(values[:2], [1199.84934, 363.306107], rtol=1e-6)


@pytest.mark.parametrize("kind", ["equal", "latitude", "area"])
def test_published_eofs(decompose, shared_data, kind, tmp_path):
    def published(name):
        return np.load(shared_data / "public/pacific-sst/reference" / f"{name}.{kind}.npy")

    roots = np.ones((11, 18)) if kind == "equal" else np.broadcast_to(published("weights"), (11, 18))
    weighting = "" if kind == "equal" else f"--weights {saved(tmp_path, roots**2)}"
    result = decompose("pacific-sst/reference/sst.npy", f"--center {weighting}")
    values = singular_values(result, roots**2)[:14]
    np.testing.assert_allclose(values**2 / 14, published("eigenvalues"), rtol=1e-6)
    np.testing.assert_allclose(100 * values**2 / np.sum(values**2), published("variance"), rtol=1e-6)
    if kind != "area":
        volume = np.sum(roots**2 * np.isfinite(result.mean))
        eofs = (np.asarray(result.modes) * roots / np.sqrt(volume)).reshape(14, -1)
        assert_same_but_for_sign(eofs, published("eofs").reshape(14, -1), 1e-6)
        assert_same_but_for_sign(result.coefficients.T * np.sqrt(volume), published("pcs").T, 1e-6)
        np.testing.assert_allclose(values**2 / 14 * np.sqrt(2 / 15), published("errors"), rtol=1e-6)


@pytest.mark.parametrize(
    ("inputs", "options"), [("ezyrb-vtk/matlab_0[0-3].vtk", "--field Pressure"), ("ezyrb-vtk/p_snapshots.npy", "")]
)
def test_published_ezyrb(decompose, shared_data, inputs, options):
    result = decompose(inputs, options)
    np.testing.assert_allclose(singular_values(result), [887.15704, 183.2508, 84.11757, 26.40448], rtol=1e-6)
    published = np.load(shared_data / "public/ezyrb-vtk/p_snapshots_pod_modes.npy")
    assert_same_but_for_sign(np.asarray(result.modes).reshape(4, -1) / 50, published.T, 1e-6)


def test_published_cavity_mean_and_fluctuations(decompose, shared_data):
    from scipy.io import loadmat

    result = decompose("piv-cavity-mat", f"{CAVITY} --center --select time=0:11")
    workspace = loadmat(shared_data / "public/piv-cavity-mat/test.mat", variable_names=["u", "v", "uf", "vf"])
    np.testing.assert_allclose(result.mean, [workspace[name][..., 11] for name in "uv"], rtol=0, atol=1e-9)
    fluctuations = np.moveaxis([workspace["uf"], workspace["vf"]], -1, 0)
    np.testing.assert_allclose(np.asarray(result.reconstruction) - result.mean, fluctuations, rtol=0, atol=1e-6)
