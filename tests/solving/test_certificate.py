"""The promises of a result, against a dense SVD."""

import numpy as np
import pytest
from oracle import check_against_svd, waves

import streampod

SHAPES = [
    (1,), (7,), (16,), (17,), (257,), (1009,), (1, 40), (3, 131), (97, 2), (8, 8), (31, 37), (64, 48), (5, 200),
    (2, 3, 4), (9, 17, 33), (1, 23, 29), (19, 2, 41), (16, 16, 16), (35, 5, 6),
]  # fmt: skip
TYPES = ["<f8", ">f8", "<f4", ">f4", "f2", "i2", "u1", ">i4", "i8"]


@pytest.mark.parametrize("seed", range(152))
def test_random_series(seed, tmp_path):
    random = np.random.default_rng(seed)
    shape, dtype = SHAPES[seed % len(SHAPES)], np.dtype(random.choice(TYPES))
    count, fields = int(random.integers(2, 40)), int(random.choice([1, 1, 2, 3]))
    center, error = bool(random.integers(2)), 10.0 ** -random.integers(1, 11)
    series = np.stack([waves(count, shape, 12, seed + field, random.uniform(0.1, 0.9)) for field in range(fields)], 1)
    series += 10.0 ** -random.integers(1, 9) * random.standard_normal(series.shape) + random.choice([0, 3])
    if dtype.kind != "f":
        series = (series - series.min()) / np.ptp(series) * min(np.iinfo(dtype).max, 1e9)
    elif random.integers(2) and series[0, 0].size > 4:
        missing = random.random((random.choice([1, fields]), *shape)) < random.choice([0.05, 0.6])
        missing.reshape(len(missing), -1)[:, 0] = False
        series[:, np.broadcast_to(missing, series.shape[1:])] = np.nan
    series = series.astype(dtype)
    inputs = {f"f{field}": series[:, field] for field in range(fields)}
    result = streampod.pod(inputs, tmp_path, fields=list(inputs), error=error, center=center)
    check_against_svd(result, series, error, center)


def noise(*shape):
    return np.random.default_rng(5).standard_normal(shape)


def scaled_first(factor):
    series = waves(30, (40, 50))
    series[0] *= factor
    return series


def with_zeros():
    series = waves(21, (33, 20))
    series[np.arange(21) % 3 != 1] = 0
    return series


HARD = {
    "white noise": lambda: noise(30, 40, 33).astype("f4"),
    "constant and faint noise": lambda: 1 + 1e-6 * noise(20, 50, 30),
    "1e5 +- 10": lambda: 1e5 + 10 * waves(40, (60, 45)),
    "1e5 +- 10 in float32": lambda: (1e5 + 10 * waves(40, (60, 45))).astype("f4"),
    "a first snapshot 1000 times the others": lambda: scaled_first(1000),
    "1e-20": lambda: (1e-20 * waves(15, (37, 41))).astype("f4"),
    "1e20": lambda: (1e20 * waves(15, (37, 41))).astype("f4"),
    "1e-100": lambda: 1e-100 * waves(15, (300,)),
    "1e100": lambda: 1e100 * waves(15, (9, 10, 11)),
    "snapshots 1e40 apart": lambda: (waves(12, (20, 20)) * np.logspace(-20, 20, 12)[:, None, None]).astype("f4"),
    "some all zero": with_zeros,
    "all zero": lambda: np.zeros((5, 20, 20)),
    "duplicates": lambda: np.repeat(waves(4, (30, 30)), 5, axis=0),
    "all the same": lambda: np.repeat(waves(1, (30, 30)), 9, axis=0),
    "one snapshot": lambda: waves(1, (25, 30)),
    "two snapshots": lambda: waves(2, (25, 30)),
    "more snapshots than points": lambda: noise(200, 3, 5),
    "a spike": lambda: np.eye(40 * 40)[::97].reshape(-1, 40, 40),
}


@pytest.mark.parametrize("error", [1e-1, 1e-4, 1e-10])
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("name", HARD)
def test_hard_series(name, center, error, tmp_path):
    series = HARD[name]()
    check_against_svd(streampod.pod(series, tmp_path, error=error, center=center), series, error, center)


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("shape", [(2100, 2070), (130, 140, 270), (1_100_003,)])
def test_a_grid_of_several_bricks(shape, center, tmp_path):
    series = (waves(4, shape, 3) + 20).astype("f4")
    series[(slice(None), *(slice(length // 3, length // 2) for length in shape))] = np.nan
    assert "bricks" in streampod.plan(series)["method"][0]
    result = streampod.pod(series, tmp_path, error=1e-3, center=center)
    check_against_svd(result, series, 1e-3, center)
    part = tuple(slice(length // 4, None, 3) for length in shape)
    assert np.array_equal(result.modes[(0, *part)], result.modes[0][part], equal_nan=True)


def test_more_modes_than_the_data_have(tmp_path):
    series = waves(30, (40, 40), rank=3)
    with pytest.warns(UserWarning, match="10 modes were asked for, but the data have only 3"):
        result = streampod.pod(series, tmp_path, modes=10)
    assert result.rank == 3
    check_against_svd(result, series)


def test_modes_cap_the_rank_and_the_error_is_then_missed_aloud(tmp_path):
    series = noise(20, 30, 30)
    with pytest.warns(UserWarning, match="is not met"):
        result = streampod.pod(series, tmp_path, modes=4, error="1%")
    assert result.rank == 4 and result.error_bound > 0.5
    check_against_svd(result, series)


@pytest.mark.parametrize(("dtype", "precision"), [("f8", 2e-15), ("f4", 2.0**-25)])
def test_tolerance_zero_keeps_the_input_precision(dtype, precision, tmp_path):
    series = (noise(6, 70, 45) + 3).astype(dtype)
    stored = np.asarray(streampod.pod(series, tmp_path, tolerance=0).snapshots)
    assert np.linalg.norm(stored - series) <= precision * np.linalg.norm(series)


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("tolerance", [0.3, 1e-2, 1e-7])
def test_a_given_tolerance_is_met_and_mostly_used(tolerance, center, tmp_path):
    series = noise(12, 64, 64) + 5 * center
    result = streampod.pod(series, tmp_path, modes=2, tolerance=tolerance, center=center)
    assert 0.5 * tolerance < np.sqrt(result.compression_error) <= tolerance
    check_against_svd(result, series, center=center)


def test_pilots_that_mislead_cause_a_second_reading(tmp_path):
    from streampod.bases.legendre.pilots import pilot_positions

    series = 1e-3 * noise(400, 24, 24)
    series[pilot_positions(400)] += noise(24, 24)
    with pytest.warns(UserWarning, match="read again"):
        result = streampod.pod(series, tmp_path, error=1e-3, center=True)
    check_against_svd(result, series, 1e-3, True)


def test_verify_measures_the_true_error(tmp_path):
    series = waves(20, (30, 45)) + 0.05 * noise(20, 30, 45) + 7
    series[:, 3:9, 5:20] = np.nan
    result = streampod.pod(series, tmp_path, error=0.05, center=True)
    expected = np.nansum((series - np.asarray(result.reconstruction)) ** 2) / np.nansum((series - series.mean(0)) ** 2)
    assert streampod.verify(tmp_path, inputs=series)["true_error"] == pytest.approx(expected, rel=1e-4)


def test_the_bumps_of_the_paper(tmp_path):
    """1024² and 128 snapshots, as in Krah, Engels, Schneider and Reiss."""
    x = np.arange(1024) * 30 / 1024
    cell, offset = (x // 2).astype(int), x % 2 - 1
    squares = offset[:, None] ** 2 + offset**2
    bump = np.exp(-1 / np.maximum(1 - squares, 1e-300)) * (squares < 1)
    number = cell[:, None] * 15 + cell
    frequencies = np.random.default_rng(0).permutation(225) + 1
    amplitudes = np.exp(-np.arange(1, 226) / 3) * np.sin(np.pi * np.outer(np.linspace(0, 2 * np.pi, 128), frequencies))

    class Bumps:
        def __len__(self):
            return 128

        def __getitem__(self, step):
            return amplitudes[step][number] * bump

    # The bumps do not overlap, so the snapshot matrix has the singular values of this small one.
    singular = np.linalg.svd(amplitudes * np.sqrt(np.bincount(number.ravel(), bump.ravel() ** 2)), compute_uv=False)
    result = streampod.pod(Bumps(), tmp_path, error=1e-6)
    found = np.sqrt(result.eigenvalues * 128 * 1024**2)
    assert np.linalg.norm(found - singular) <= np.sqrt(result.compression_error) * np.linalg.norm(singular)
    tails = np.cumsum(singular[::-1] ** 2)[::-1] / np.sum(singular**2)
    assert np.argmax(tails <= 1e-6) <= result.rank <= np.argmax(tails <= 0.5e-6)
    assert tails[result.rank] <= streampod.verify(tmp_path, inputs=Bumps())["true_error"] <= result.error_bound <= 1e-6


def test_centring_keeps_smooth_data_small(tmp_path):
    series = waves(20, (300, 300), 12, decay=0.9)
    sizes = []
    for center in (False, True):
        streampod.pod(series + 1e3 * center, tmp_path / str(center), center=center, error=1e-4)
        sizes.append(streampod.info(tmp_path / str(center))["store_bytes"])
    assert sizes[1] < 2 * sizes[0]


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("part", [np.s_[:], np.s_[::-2], np.s_[:, 3:], np.s_[..., ::2], np.s_[3:9]])
def test_an_array_is_compressed_where_it_lies_and_left_unchanged(part, center, tmp_path):
    whole = waves(12, (37, 50)).astype(np.float32) + 2
    before, series = whole.copy(), whole[part]
    series.flags.writeable = center
    result = streampod.pod(series, tmp_path, error=1e-4, center=center)
    assert np.array_equal(whole, before)
    check_against_svd(result, before[part], 1e-4, center)
