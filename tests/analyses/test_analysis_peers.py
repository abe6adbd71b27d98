"""Agreement with PyDMD, PySPOD and MODULO: to 1e-6 on a lossless store, and within the compression error otherwise."""

import numpy as np
import pytest
from analysis_cases import DT, aligned, columns, paired, stored, waves

DATA = waves(96, noise=0.02, mean=2)
MATRIX = columns(DATA)


@pytest.fixture(scope="module", params=[(0, False), (0, True), (0.003, False), (0.003, True)], ids=str)
def case(request, tmp_path_factory):
    """A result, and the most by which compression moves a singular value of MATRIX / sqrt(snapshots)."""
    tolerance, center = request.param
    result = stored(DATA, tmp_path_factory.mktemp("peers"), tolerance=tolerance, center=center)
    energy = np.mean(np.square(DATA - center * DATA.mean(axis=0)))
    return result, np.sqrt(result.compression_error * energy) if tolerance else 0.0


def test_dmd_agrees_with_pydmd(case):
    result, change = case
    peer = pytest.importorskip("pydmd").DMD(svd_rank=7, exact=True).fit(MATRIX)
    peer.original_time["dt"] = DT
    dmd = result.dmd(7)
    places, tolerance = paired(dmd.eigenvalues, peer.eigs), change or 1e-6
    assert abs(dmd.eigenvalues[places] - peer.eigs).max() < tolerance
    assert abs(dmd.frequencies[places] - peer.frequency).max() < tolerance
    terms = (columns(dmd.modes[:]) * dmd.amplitudes)[:, places]
    assert np.linalg.norm(terms - peer.modes * peer.amplitudes, axis=0).max() < tolerance


def test_spod_agrees_with_pyspod(case, tmp_path):
    result, change = case
    options = {"n_dft": 16, "time_step": DT, "n_space_dims": 2, "n_variables": 1, "overlap": 50, "n_modes_save": 2}
    weights = {"weights": np.full((20, 24, 1), 1 / 480), "weights_name": "mean"}
    standard = pytest.importorskip("pyspod.spod.standard").Standard
    peer = standard(params=options | {"savedir": str(tmp_path)}, weights=weights).fit(data_list=DATA[..., None].copy())
    spod = result.spod(16)
    assert np.allclose(spod.frequencies, peer.freq)
    assert np.allclose(np.sqrt(spod.eigenvalues), np.sqrt(peer.eigs.real), rtol=5e-7, atol=change)
    for index in (1, 2, 5):
        expected = columns(np.moveaxis(peer.get_modes_at_freq(index), -1, 0))[:, :1]
        found = aligned(columns(spod.modes[index, :1]), expected)
        assert np.linalg.norm(found - expected) < (change / np.sqrt(spod.eigenvalues[index, 0]) or 1e-6)


@pytest.mark.parametrize("boundary", ["reflect", "nearest", "wrap"])
def test_mpod_agrees_with_modulo(case, boundary, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result, change = case
    matrix, splits, taps = MATRIX - columns(result.mean[None]), np.array([0.8, 2.1]), [31, 41, 21]
    rank = 6 if change else 14
    peer = pytest.importorskip("modulo_vki").ModuloVKI(data=matrix, n_Modes=rank, dtype="float64")
    shapes, histories, norms = peer.mPOD(
        Nf=taps, Ex=45, F_V=splits, Keep=[1, 1, 1], SAT=rank, boundaries=boundary, MODE="reduced", dt=DT
    )
    mpod = result.mpod(splits, modes=rank, taps=taps, boundary=boundary)
    assert np.allclose(np.sqrt(mpod.energies), norms / np.sqrt(96), rtol=5e-7, atol=change)
    rebuilt, expected = columns(mpod.modes[:]) @ mpod.coefficients.T, shapes * norms @ histories.T
    assert np.linalg.norm(rebuilt - expected) / np.sqrt(96) < (change or 1e-6)
    if not change:
        assert np.allclose(aligned(columns(mpod.modes[:]), shapes), shapes, rtol=0, atol=1e-6 / np.sqrt(480))
