"""`modes="auto"`: Gavish and Donoho's threshold."""

import numpy as np
import pytest

import streampod
from streampod.solving.certificate import noise_rank


@pytest.mark.parametrize(("points", "factor"), [(201, 2.858), (402, 2.1712), (804, 1.8369), (2010, 1.6088)])
def test_the_threshold_is_the_published_multiple_of_the_median(points, factor):
    """2.858 for square matrices; the others integrate the Marchenko-Pastur law by quadrature."""
    for ratio, rank in ((1.001, 1), (0.999, 0)):
        assert noise_rank(np.append((ratio * factor) ** 2, np.ones(200)), 201, points) == rank


@pytest.mark.parametrize(
    ("count", "shape", "center"), [(80, (24, 30), False), (80, (24, 30), True), (300, (8, 10), True)]
)
def test_the_rank_of_a_signal_in_noise_is_found_and_the_noise_removed(tmp_path, count, shape, center):
    random = np.random.default_rng(4)
    signal = random.standard_normal((count, 5)) * [3, 2, 1, 0.7, 0.5] @ random.standard_normal((5, np.prod(shape)))
    signal = signal.reshape(count, *shape) + 20 * center
    result = streampod.pod(signal + random.standard_normal(signal.shape), tmp_path / "out", modes="auto", center=center)
    assert result.rank == 5
    assert np.mean(np.square(result.reconstruction[:] - signal)) < 0.12


@pytest.mark.filterwarnings("ignore")
def test_pure_noise_has_no_modes(tmp_path):
    assert streampod.pod(np.random.default_rng(5).standard_normal((60, 500)), tmp_path / "out", modes="auto").rank == 0
