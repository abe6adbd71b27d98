"""A result as a Python object: pickled, indexed, and held open while its folder changes."""

import pickle

import numpy as np
import pytest
from oracle import check_against_svd, waves

import streampod

SERIES = waves(24, (30, 41))


def test_results_analyses_and_fields_can_be_pickled(out):
    result = streampod.pod(SERIES, out, center=True)
    check_against_svd(pickle.loads(pickle.dumps(result)), SERIES, 0.01, True)
    for fields in (result.modes, result.snapshots, result.reconstruction):
        assert np.array_equal(pickle.loads(pickle.dumps(fields))[1], fields[1])
    dmd, spod, mpod = result.dmd(dt=1), result.spod(8, dt=1), result.mpod([0.2], dt=1)
    for analysis in (dmd, spod, mpod, result.projection(SERIES[:3])):
        assert str(pickle.loads(pickle.dumps(analysis))) == str(analysis)
    for fields in (dmd.modes, mpod.modes):
        assert np.array_equal(pickle.loads(pickle.dumps(fields))[0], fields[0])


def test_a_pickled_result_never_becomes_a_later_one(out):
    pickled = pickle.dumps(streampod.pod(SERIES, out))
    streampod.pod(2 * SERIES, out, overwrite=True)
    with pytest.raises(streampod.StreampodError, match="replaced"):
        pickle.loads(pickled).modes[0]


@pytest.mark.parametrize("used", [False, True])
def test_an_open_result_outlasts_another_error_and_the_way_back(used, out):
    result = streampod.pod(SERIES, out, error=1e-3)
    if used:
        result.modes[0]
    streampod.pod(SERIES, out, error=0.1)
    streampod.pod(SERIES, out, error=1e-3)
    check_against_svd(result, SERIES, 1e-3)


def test_projecting_only_reads_the_folder(out):
    def contents():
        return {path: path.stat().st_mtime_ns for path in (out, *out.rglob("*"))}

    result = streampod.pod(SERIES, out, tolerance=0)
    before = contents()
    assert np.allclose(result.project(SERIES[:3]), result.coefficients[:3], atol=1e-6)
    assert contents() == before


def test_indexing_is_numpy_s(out):
    series = np.stack([waves(6, (12, 20, 9), seed=seed) for seed in range(2)], axis=1)
    result = streampod.pod(series, out, component_axis=1, tolerance=0)
    for index in (-1, slice(1, 5, 2), [4, 0], (2, 1), (2, ..., 5), (0, slice(None), slice(9, 2, -3), 4),
                  (1, 0, 2, 3, -4), (slice(0, 0),), (3, 0, slice(5, 5))):  # fmt: skip
        assert np.shape(result.snapshots[index]) == series[index].shape
        assert np.allclose(result.snapshots[index], series[index], rtol=0, atol=1e-13)
    for index in (6, (0, 2), (0, 0, 12), (0, 0, 0, 0, 0, 0)):
        with pytest.raises(IndexError):
            result.snapshots[index]


def test_a_replaced_result_keeps_its_numbers_and_says_why_its_modes_are_gone(out):
    first, second = (streampod.pod(SERIES, out, modes=count) for count in (2, 3))
    assert np.allclose(first.coefficients, second.coefficients[:, :2])
    with pytest.raises(streampod.StreampodError, match="open it again"):
        first.modes[0]
