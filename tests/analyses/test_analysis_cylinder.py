"""Vortex shedding on an adaptive grid, analysed after the inputs are gone."""

import shutil

import numpy as np
import pytest

import streampod

SHEDDING = 1 / 5.405  # measured by the simulation, from the lift


@pytest.fixture(scope="module")
def cylinder(shared_data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cylinder")
    (folder / "inputs").mkdir()
    for path in (shared_data / "cylinder").glob("ux_*.h5"):
        shutil.copy(path, folder / "inputs")
    result = streampod.pod(folder / "inputs", folder / "out", center=True, modes=8, tolerance=1e-3)
    shutil.rmtree(folder / "inputs")
    return result


def test_dmd_finds_the_mean_the_shedding_frequency_and_its_harmonics(cylinder):
    dmd = cylinder.dmd(11)
    leading = np.flatnonzero(dmd.frequencies >= 0)[:4]
    assert np.allclose(dmd.frequencies[leading], SHEDDING * np.arange(4), rtol=2e-3)
    assert abs(dmd.growth_rates[leading]).max() < 2e-3 and dmd.residuals[leading].max() < 0.02
    wake = np.s_[448:576, 256:512]
    snapshot = cylinder.snapshots[(40, *wake)]
    assert np.linalg.norm(dmd.predict([cylinder.times[40]])[(0, *wake)] - snapshot) < 0.01 * np.linalg.norm(snapshot)


def test_spod_peaks_at_the_shedding_frequency_and_its_harmonics(cylinder):
    spod = cylinder.spod(43, 0.75)  # two periods, so that a bin lies between each two harmonics
    power = spod.eigenvalues[:, 0]
    assert spod.frequencies[power.argmax()] == pytest.approx(SHEDDING, rel=0.01)
    # A Hamming window spreads each peak into the next bins, so the harmonics show in the modes: those at the bins
    # of the harmonics are DMD's.
    dmd, wake = cylinder.dmd(11), np.s_[448:576, 256:768]
    for harmonic in (1, 2, 3):
        assert power[2 * harmonic] > power[2 * harmonic + 1] and not spod.unresolved[2 * harmonic]
        own = spod.modes[(2 * harmonic, 0, *wake)]
        other = dmd.modes[(int(abs(dmd.frequencies - harmonic * SHEDDING).argmin()), *wake)]
        assert abs(np.vdot(own, other)) > 0.99 * np.linalg.norm(own) * np.linalg.norm(other)


def test_the_stored_snapshots_project_on_their_coefficients(cylinder, shared_data):
    found = cylinder.projection(sorted((shared_data / "cylinder").glob("ux_*.h5"))[10:13])
    assert np.array_equal(found.times, cylinder.times[10:13])
    assert np.allclose(found.coefficients, cylinder.coefficients[10:13], atol=1e-3 * np.sqrt(cylinder.eigenvalues[0]))
    assert found.residuals.max() < 3 * cylinder.error_bound
