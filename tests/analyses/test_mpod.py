import numpy as np
import pytest
from analysis_cases import DT, FREQUENCIES, aligned, columns, dense_mpod, stored, waves

import streampod


def test_waves_of_equal_energy_are_separated_by_frequency(tmp_path):
    x, t = np.arange(64) / 64, DT * np.arange(400)[:, None]
    shapes = np.sqrt(2) * np.array([np.sin(2 * np.pi * x), np.sin(2 * np.pi * x) * 0.6 + np.cos(6 * np.pi * x) * 0.8])
    data = np.cos(2 * np.pi * np.array([0.5, 3.0]) * t) @ shapes
    mpod = stored(data, tmp_path, modes=2).mpod(1.5, modes=2, boundary="wrap")
    assert np.allclose(mpod.energies, 0.5, rtol=1e-3)
    assert np.allclose(mpod.modes[np.argsort(mpod.bands)], shapes, atol=1e-2)
    assert np.allclose(mpod.coefficients @ mpod.modes[:], data, atol=1e-2)


def test_each_mode_keeps_to_its_band(tmp_path):
    mpod = stored(waves(150), tmp_path).mpod([2.0, 0.8], modes=6)
    peaks = np.fft.rfftfreq(150, DT)[abs(np.fft.rfft(mpod.coefficients, axis=0)).argmax(axis=0)]
    assert np.allclose(peaks, FREQUENCIES[mpod.bands], atol=0.07) and list(mpod.splits) == [0.8, 2.0]


@pytest.mark.parametrize(("boundary", "center"), [("reflect", True), ("nearest", False), ("wrap", True)])
def test_it_matches_the_dense_formula(tmp_path, boundary, center):
    data = waves(noise=0.2, mean=3)
    matrix = columns(data - center * data.mean(axis=0))
    mpod = stored(data, tmp_path, center=center).mpod([0.8, 2.1], modes=12, taps=21, boundary=boundary)
    directions, energies = dense_mpod(matrix, [0.08, 0.21], 21, boundary, 12)
    assert np.allclose(mpod.energies, energies, rtol=1e-8)
    coefficients = directions * np.sqrt(60 * energies)
    assert np.allclose(aligned(mpod.coefficients, coefficients), coefficients, atol=1e-7)
    assert np.allclose(columns(mpod.modes[:]), matrix @ mpod.coefficients / (60 * energies), atol=1e-8)


def test_an_empty_band_and_missing_modes_get_notices(pure_waves):
    with pytest.warns(UserWarning) as notices:
        mpod = pure_waves.mpod([1.01, 1.02], modes=50)
    assert mpod.rank <= 12 and 1 not in mpod.bands
    assert "has no modes" in str(notices[0].message) and "hold only" in str(notices[1].message)


@pytest.mark.parametrize(
    ("options", "words"),
    [({"splits": 5}, "Nyquist frequency, which is 5"), ({"splits": [1, 7.0]}, "Nyquist"), ({"splits": []}, "`splits`"),
     ({"splits": -1}, "positive"), ({"splits": "high"}, "positive"), ({"splits": 1, "taps": 20}, "odd"),
     ({"splits": 1, "taps": 61}, "at most"), ({"splits": 1, "taps": [5, 5, 5]}, "each band"),
     ({"splits": 1, "boundary": "mirror"}, "reflect"), ({"splits": 1, "modes": 0}, "modes=0")],
)  # fmt: skip
def test_bad_options_are_refused(pure_waves, options, words):
    with pytest.raises(streampod.InputError, match=words):
        pure_waves.mpod(**options)
