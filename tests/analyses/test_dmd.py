import numpy as np
import pytest
from analysis_cases import DT, FREQUENCIES, GROWTH_RATES, columns, dense_dmd, paired, stored, waves

import streampod


def assert_matches_dense(dmd, matrix, tolerance, roots=1.0):
    eigenvalues, terms, residuals = dense_dmd(matrix, dmd.rank)
    places = paired(dmd.eigenvalues, eigenvalues)
    assert np.allclose(dmd.eigenvalues[places], eigenvalues, rtol=0, atol=tolerance)
    found = (columns(dmd.modes[:], roots) * dmd.amplitudes)[:, places]
    # The dense reference rounds relative to a whole snapshot, which a large mean puts above a weak term's tolerance.
    rounding = 32 * np.finfo(float).eps * np.linalg.norm(matrix[:, 0])
    assert (np.linalg.norm(found - terms, axis=0) <= 10 * tolerance * np.linalg.norm(terms, axis=0) + rounding).all()
    assert np.allclose(dmd.residuals[places], residuals, rtol=0, atol=max(tolerance, 1e-6))


def test_damped_waves_give_their_frequencies_and_growth_rates(tmp_path):
    dmd = stored(waves(), tmp_path, modes=6).dmd()
    positive = np.argsort(dmd.frequencies)[3:]
    assert np.allclose(dmd.frequencies[positive], FREQUENCIES, rtol=1e-10)
    assert np.allclose(dmd.growth_rates[positive], GROWTH_RATES, rtol=1e-9)
    assert np.allclose(dmd.frequencies[1::2], -dmd.frequencies[::2]) and (dmd.frequencies[::2] > 0).all()
    assert dmd.residuals.max() < 1e-6
    assert np.allclose(np.linalg.norm(columns(dmd.modes[:]), axis=0), 1)
    energies = dmd.amplitudes**2 * np.sum(abs(dmd.eigenvalues) ** (2 * np.arange(60)[:, None]), axis=0)
    assert (np.diff(energies) <= 1e-12).all()


def test_the_model_predicts_between_and_beyond_the_snapshots(tmp_path):
    data = waves(160, mean=3)
    times = 7 + DT * np.arange(160)
    xarray = pytest.importorskip("xarray")
    early = xarray.DataArray(data, {"time": times}, ("time", "y", "x"))[:100:1]
    dmd = stored(early, tmp_path, modes=6, center=True, dt=None).dmd()
    assert np.allclose(dmd.predict(times[150]), data[150], atol=1e-7)
    assert np.allclose(dmd.predict(times[::20]), data[::20], atol=1e-7)
    wave = np.exp((dmd.growth_rates + 2j * np.pi * dmd.frequencies) * 0.25) * dmd.amplitudes
    assert np.allclose(dmd.predict(7.25), np.tensordot(wave, dmd.modes[:], 1))
    for bad in ("soon", np.nan, [[1.0]], 1e9):
        with pytest.raises(streampod.InputError, match="time"):
            dmd.predict(bad)


@pytest.mark.parametrize(("mean", "center"), [(0, False), (2, False), (0, True), (2, True), (300, True), (1e6, True)])
def test_the_mean_is_added_back_exactly_however_large(tmp_path, mean, center):
    data = waves(noise=0.05, mean=mean)
    assert_matches_dense(stored(data, tmp_path, center=center).dmd(9), columns(data), 1e-8)


def test_mask_scales_and_float32_fields_share_the_inner_product(tmp_path):
    data = np.stack([waves(noise=0.05, mean=5), 100 * waves(noise=0.05, mean=-2, seed=1)[::-1]], 1).astype(np.float32)
    data[:, :, 3:9, 5:14] = np.nan
    result = stored({"u": data[:, 0], "p": data[:, 1]}, tmp_path, fields=["u", "p"], scale={"p": 0.01}, center=True)
    roots = np.array([1, 0.01])[:, None, None]
    dmd = result.dmd(8)
    assert_matches_dense(dmd, columns(data.astype(float), roots), 1e-6, roots)
    assert np.isnan(dmd.modes[0, 1, 3:9, 5:14]).all()


def test_weights_enter_the_inner_product(tmp_path):
    data, weights = waves(noise=0.1, mean=4), np.random.default_rng(1).uniform(0.1, 3, (20, 24))
    np.save(tmp_path / "w.npy", weights)
    dmd = stored(data, tmp_path, weights=tmp_path / "w.npy", center=True).dmd(8)
    assert_matches_dense(dmd, columns(data, np.sqrt(weights)), 1e-8, np.sqrt(weights))
    assert np.allclose(np.linalg.norm(columns(dmd.modes[:], np.sqrt(weights)), axis=0), 1)


def test_the_papers_wavelets_give_the_same_waves_and_mean(tmp_path):
    data = waves(24, (32, 32), mean=50)
    dmd = stored(data, tmp_path, wavelet="cdf44", block_size=17, center=True, modes=6, tolerance=1e-7).dmd()
    assert np.allclose(np.sort(dmd.frequencies)[3:], [0, *FREQUENCIES], atol=1e-5)
    assert np.allclose(dmd.predict(5 * DT), data[5], atol=1e-4)


def test_a_rank_beyond_the_data_is_cut_with_a_notice(pure_waves):
    with pytest.warns(UserWarning, match="span only 6"):
        assert pure_waves.dmd(500).rank == 6


def test_a_rank_within_the_compression_error_gets_a_notice(tmp_path):
    with pytest.warns(UserWarning, match="may be spurious"):
        dmd = stored(waves(), tmp_path, error=1e-2).dmd(12)
    assert np.sort(dmd.residuals)[5] < 0.05 < np.sort(dmd.residuals)[6]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("center", [False, True])
def test_still_series(tmp_path, center):
    zero = stored(np.zeros((5, 9)), tmp_path / "zero", center=center).dmd()
    assert zero.rank == 0 and not zero.predict(0.2).any()
    steady = stored(np.full((5, 9), 3.0), tmp_path / "steady", center=center).dmd()
    assert np.allclose([*steady.eigenvalues, *steady.amplitudes], [1, 3]) and np.allclose(steady.modes[0], 1)
    pulse = stored(np.outer([1.0, 0, 0], np.ones(9)), tmp_path / "pulse", center=center).dmd(1)
    assert abs(pulse.eigenvalues[0]) < 1e-7 and np.isfinite([*pulse.amplitudes, *pulse.modes[0]]).all()
