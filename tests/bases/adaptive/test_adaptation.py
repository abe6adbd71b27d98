"""The paper's compression, on dense input."""

import numpy as np
import pytest
import tree_oracles as oracles
from scipy import ndimage

import streampod
from streampod.errors import InputError

LOW_PASS = np.array([-1, 0, 18, -16, -63, 144, 348, 144, -63, -16, 18, 0, -1]) / 512
WRAPS = (True, True)
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def bumps(points, count, decay, snapshots):
    """The paper's series with `count` by `count` bumps."""
    x = np.arange(points) * 2 * count / points
    shapes = np.exp(-1 / np.maximum(1 - np.add.outer((x % 2 - 1) ** 2, (x % 2 - 1) ** 2), 1e-3))
    owners = np.add.outer(count * (x // 2), x // 2).astype(int)
    frequencies = np.random.default_rng(0).permutation(count**2) + 1
    waves = np.sin(np.pi * np.outer(np.linspace(0.1, 2 * np.pi, snapshots), frequencies))
    return (np.exp(-np.arange(count**2) / decay) * waves)[:, owners] * shapes


def energy(fields, periodic=WRAPS, order=4):
    return np.trace(oracles.mean_products(fields, order, periodic))


def everything(arrays, count):
    return np.array([arrays[step] for step in range(count)])


@pytest.mark.parametrize("block_size", [17, 33, 65])
def test_compression_error_is_linear_in_the_threshold_and_certified(tmp_path, block_size):
    field, thresholds, errors = bumps(512, 8, 2, 1), [1e-1, 1e-3, 1e-5, 1e-7], []
    for eps in thresholds:
        result = streampod.pod(field, tmp_path / f"{eps}", wavelet="cdf44", adapt=eps, block_size=block_size, modes=1)
        errors.append(np.sqrt(energy(field - result.snapshots[0]) / energy(field)))
        assert errors[-1] <= np.sqrt(result.compression_error) <= 1.15 * errors[-1] <= eps
    assert np.polyfit(np.log(thresholds), np.log(errors), 1)[0] == pytest.approx(1, abs=0.2)


def test_total_error_approaches_the_pods_as_the_threshold_squared(tmp_path):
    series, thresholds, distances = bumps(256, 4, 1, 12), [1e-1, 1e-2, 1e-3, 1e-4], []
    squares = np.linalg.eigvalsh(oracles.mean_products(series, 4, WRAPS))
    for eps in thresholds:
        result = streampod.pod(series, tmp_path / f"{eps}", wavelet="cdf44", adapt=eps, modes=5)
        total = energy(series - everything(result.reconstruction, len(series))) / squares.sum()
        distances.append(total - squares[:-5].sum() / squares.sum())
        assert 0 < distances[-1] < eps**2
        assert total <= result.error_bound
    assert np.polyfit(np.log(thresholds), np.log(distances), 1)[0] == pytest.approx(2, abs=0.4)


@pytest.mark.parametrize("norm", ["L2", "Linfty"])
@pytest.mark.parametrize("margin", [0.99, 1.01])
def test_sisters_merge_when_every_component_is_below_the_threshold(tmp_path, norm, margin):
    fields = np.random.default_rng(1).standard_normal((2, 16, 64))
    fields[1] = 1000 * ndimage.gaussian_filter(fields[1], 2, mode="wrap")
    coarse = ndimage.convolve1d(ndimage.convolve1d(fields, LOW_PASS, 1, mode="wrap"), LOW_PASS, 2, mode="wrap")
    predicted = np.array([oracles.refined(field[::2, ::2], 4, WRAPS) for field in coarse])
    size = abs(fields[0]).max() if norm == "Linfty" else 0.1 * np.sqrt(energy(fields[:1]) / 4)  # a box of 1/4 by 1
    options = {"adapt": margin * abs(fields - predicted)[0].max() / size, "eps_norm": norm, "min_level": 0}
    options |= {"wavelet": "cdf44", "block_size": "33x9", "component_axis": 1, "tolerance": 0, "modes": 1}
    result = streampod.pod(fields[None], tmp_path / "out", **options)
    np.testing.assert_allclose(result.snapshots[0], predicted if margin > 1 else fields, rtol=0, atol=1e-11)


@pytest.mark.parametrize(("options", "level"), [({"adapt": 1e9, "min_level": 2}, 2), ({"max_level": 1}, 1)])
def test_levels_are_limited(tmp_path, options, level):
    field = np.random.default_rng(2).standard_normal((64, 64))
    result = streampod.pod(
        field[None], tmp_path / "out", wavelet="cdf40", block_size=9, tolerance=0, modes=1, **options
    )
    expected = field[:: 8 >> level, :: 8 >> level]
    for _ in range(level, 3):
        expected = oracles.refined(expected, 4, WRAPS)
    np.testing.assert_allclose(result.snapshots[0], expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize(
    ("shape", "wavelet", "error"),
    [((128,), "cdf22", 1e-6), ((33, 64), "cdf44", 1e-2), ((65, 1, 65), "cdf62", 1e-4), ((32, 33, 32), "cdf44", 1e-8)],
)
@pytest.mark.parametrize("amplitude", [1e-20, 1e20])
def test_error_alone_chooses_the_compression(tmp_path, shape, wavelet, error, amplitude):
    rng, periodic = np.random.default_rng(3), [length % 2 == 0 for length in shape if length > 1]
    patterns = ndimage.gaussian_filter(rng.standard_normal((9, *shape)), (0, *[2] * len(shape)), mode="wrap")
    series = amplitude * np.tensordot(rng.standard_normal((9, 9)) * 0.2 ** np.arange(9), patterns, 1)
    result = streampod.pod(series, tmp_path / "out", wavelet=wavelet, error=error)
    lost = (series - everything(result.reconstruction, 9)).squeeze()
    order = int(wavelet[3])
    assert energy(lost, periodic, order) / energy(series.squeeze(), periodic, order) <= result.error_bound <= error


def test_a_grid_that_does_not_fit_points_to_legendre(tmp_path):
    cases = [((150, 70), {}), ((100, 100), {}), ((127, 127), {}), ((101, 77), {}), ((64, 128), {"block_size": 17})]
    for number, (shape, options) in enumerate(cases):
        with pytest.raises(InputError, match='wavelet="legendre"'):
            streampod.pod(np.ones((2, *shape)), tmp_path / f"{number}", wavelet="cdf44", **options)


def test_missing_values_point_to_legendre(tmp_path):
    series = np.ones((2, 32, 32))
    series[:, 3, 4] = np.nan
    with pytest.raises(InputError, match=r"NaN.*legendre"):
        streampod.pod(series, tmp_path / "out", wavelet="cdf44")


def test_adapting_an_adaptive_file_measures_the_loss(tmp_path):
    def spike(y, x):
        return np.exp(-((x - 0.3) ** 2 + (y - 0.02) ** 2) / 4e-4) + np.sin(2 * np.pi * x)

    for periodic in [(True, True), (True, False)]:
        leaves = oracles.sampled(spike, oracles.graded_places([[0.02, 0.3], [0.6, 0.9]], 2, 4), (8, 8))
        path = oracles.write_file(tmp_path / "u.h5", leaves, periodic=periodic)
        result = streampod.pod(path, tmp_path / f"{periodic}", adapt=1e-2, eps_norm="Linfty", modes=1)
        dense = oracles.lattice(leaves, periodic, 4, 4)[None]
        lost = energy(dense - result.snapshots[0], periodic) / energy(dense, periodic)
        assert 1e-12 < lost <= result.compression_error < 1e-4


def test_scale_applies_once_to_dense_input(tmp_path):
    series = np.random.default_rng(4).standard_normal((3, 32, 32))
    result = streampod.pod(series, tmp_path / "out", wavelet="cdf44", scale=3, tolerance=0)
    assert result.eigenvalues.sum() == pytest.approx(energy(3 * series) / 3, rel=1e-12)
    np.testing.assert_allclose(result.snapshots[1], series[1], atol=1e-13)


def test_a_steady_series_has_no_fluctuation(tmp_path):
    series = np.random.default_rng(5).standard_normal((1, 32, 32)).repeat(3, axis=0)
    result = streampod.pod(series, tmp_path / "out", wavelet="cdf44", center=True)
    assert (result.rank, result.error_bound) == (0, 0)
    np.testing.assert_allclose(result.mean, series[0], atol=1e-5)
