"""Adaptive input through the whole engine."""

import itertools
import os

import h5py
import numpy as np
import pytest
import tree_oracles as oracles
from tree_oracles import WRAPS, write_series

import streampod
from streampod.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def assert_certified(result, dense, periodic, error, *, center=False):
    def energy(fields):
        return np.trace(oracles.mean_products(fields, 4, periodic))

    rebuilt = np.reshape([result.reconstruction[step] for step in range(len(dense))], dense.shape)
    assert energy(dense - rebuilt) / energy(dense - center * dense.mean(axis=0)) <= result.error_bound <= error
    overlaps = oracles.mean_products([result.modes[k] for k in range(result.rank)], 4, periodic)
    np.testing.assert_allclose(overlaps, np.eye(result.rank), atol=1e-5)


@pytest.mark.parametrize(
    "variant",
    [
        {},
        {"version": 20200902, "periodic": (False, True), "lengths": (1.0, 3.0)},
        {"version": None, "dtype": "f4", "lengths": (0.7, 0.1)},
        {"version": 20231602, "periodic": (True, True, True), "intervals": (4, 6, 4), "finest": 3},
        {"periodic": (False, True, False), "intervals": (4, 4, 6), "finest": 3},
    ],
)
def test_every_variant_gives_the_dense_pod(tmp_path, variant):
    dense = write_series(tmp_path / "in", 5, fields=("ux", "uy"), **variant)
    periodic = variant.get("periodic", WRAPS)
    result = streampod.pod(tmp_path / "in", tmp_path / "out", fields=["ux", "uy"], tolerance=0, error=1e-6)
    expected = np.linalg.eigvalsh(oracles.mean_products(dense, 4, periodic))[::-1] / 5
    np.testing.assert_allclose(result.eigenvalues[: result.rank], expected[: result.rank], rtol=1e-7)
    np.testing.assert_allclose(result.snapshots[3], dense[3], rtol=0, atol=1e-12)
    np.testing.assert_allclose(result.snapshots[3, :, -3:, 1:2], dense[3, :, -3:, 1:2], rtol=0, atol=1e-12)
    np.testing.assert_array_equal(result.times, np.arange(5) / 4)
    assert_certified(result, dense, periodic, 1e-6)


@pytest.mark.parametrize("error", [1e-1, 1e-4, 1e-10])
@pytest.mark.parametrize("center", [False, True])
def test_the_bound_holds(tmp_path, error, center):
    dense = write_series(tmp_path / "in", 12, shift=1e5 * center)
    result = streampod.pod(tmp_path / "in", tmp_path / "out", error=error, center=center)
    assert_certified(result, dense, WRAPS, error, center=center)


def test_scale_weighs_a_field_and_is_undone(tmp_path):
    dense = write_series(tmp_path / "in", 4, fields=("ux", "p"))
    result = streampod.pod(tmp_path / "in", tmp_path / "out", fields=["ux", "p"], scale={"p": 5}, tolerance=0, modes=3)
    expected = np.linalg.eigvalsh(oracles.mean_products(dense * [[[1]], [[5]]], 4, WRAPS))[::-1] / 4
    np.testing.assert_allclose(result.eigenvalues[:3], expected[:3], rtol=1e-10)
    np.testing.assert_allclose(result.snapshots[1], dense[1], atol=1e-13)


def test_appending_gives_the_same_as_one_run(tmp_path):
    write_series(tmp_path / "in", 6)
    paths = sorted((tmp_path / "in").iterdir())
    streampod.pod(paths[:4], tmp_path / "grown", error=1e-4, threads=1)
    grown = streampod.pod(paths, tmp_path / "grown", error=1e-4)
    whole = streampod.pod(paths, tmp_path / "whole", error=1e-4)
    np.testing.assert_allclose(grown.eigenvalues, whole.eigenvalues, rtol=0, atol=1e-14 * whole.eigenvalues[0])


@pytest.mark.parametrize("axes", [2, 3])
def test_twenty_levels_are_never_made_dense(tmp_path, axes):
    places, n = oracles.graded_places(list(itertools.product([0.5, 0.5 - 1e-9], repeat=axes)), axes, 20), 4
    leaves = oracles.sampled(lambda *points: np.all(np.equal(points, 0.5), axis=0) * 1.0, places, (n,) * axes)
    result = streampod.pod(oracles.write_file(tmp_path / "u.h5", leaves), tmp_path / "out", wavelet="cdf20", error=1e-6)
    assert result.eigenvalues[0] == pytest.approx((2 / 3 / (n << 20)) ** axes, rel=1e-3)  # a hat's mean square
    middle = slice((n << 19) - 1, (n << 19) + 2)
    hat = np.zeros((3,) * axes)
    hat[(1,) * axes] = 1
    np.testing.assert_allclose(result.snapshots[(0, *[middle] * axes)], hat, atol=1e-3)


def test_absent_blocks_are_zero(tmp_path):
    rng = np.random.default_rng(0)
    leaves = {(4, place): rng.standard_normal((9, 9)) for place in [(3, 3), (3, 4), (15, 0)]}
    result = streampod.pod(oracles.write_file(tmp_path / "mask.h5", leaves), tmp_path / "out", tolerance=0)
    dense = oracles.lattice(leaves, WRAPS, 4, 4)
    np.testing.assert_allclose(result.snapshots[0], dense, rtol=0, atol=1e-14)
    assert result.eigenvalues[0] == pytest.approx(oracles.mean_products([dense], 4, WRAPS)[0, 0], rel=1e-12)


def rewritten(places, intervals=(4, 8), value=1.0, **options):
    return lambda path: oracles.write_file(path, oracles.sampled(lambda y, x: y * value, places, intervals), **options)


def edited(change):
    def edit(path):
        with h5py.File(path, "r+") as file:
            change(file)

    return edit


QUARTERS = [(1, place) for place in itertools.product(range(2), repeat=2)]
DAMAGE = {
    "overlapping": rewritten([*QUARTERS, (2, (0, 0))]),
    "not graded": rewritten([*QUARTERS[1:], *((3, place) for place in itertools.product(range(4), repeat=2))]),
    "NaN": rewritten(QUARTERS, value=np.nan),
    "blocks of 5 × 5": rewritten(QUARTERS, (4, 4)),
    "must be odd": rewritten(QUARTERS, (4, 7)),
    "domain size": rewritten(QUARTERS, lengths=(2.0, 1.0)),
    "periodic": rewritten(QUARTERS, periodic=(False, True)),
    "cut short": lambda path: os.truncate(path, 3000),
    "`time`": edited(lambda file: file["blocks"].attrs.pop("time")),
    "different places": edited(lambda file: file["coords_origin"].write_direct(np.zeros(file["coords_origin"].shape))),
    "no dataset `blocks`": edited(lambda file: file.pop("blocks")),
}


@pytest.mark.parametrize("cause", DAMAGE)
def test_a_bad_file_is_refused_by_name(tmp_path, cause):
    write_series(tmp_path / "in", 3, finest=2)
    DAMAGE[cause](tmp_path / "in" / "ux_000000000001.h5")
    with pytest.raises(InputError, match=f"ux_000000000001.h5.*{cause}"):
        streampod.pod(tmp_path / "in", tmp_path / "out")


@pytest.mark.parametrize(("cause", "finest", "time"), [("other blocks", 1, 0.0), ("the time 7", 2, 7.0)])
def test_fields_must_share_grid_and_time(tmp_path, cause, finest, time):
    write_series(tmp_path / "in", 2, fields=("ux", "uy"), finest=2)
    rewritten(oracles.graded_places([[0.02, 0.3]], 2, finest), time=time)(tmp_path / "in" / "uy_000000000000.h5")
    with pytest.raises(InputError, match=f"uy_000000000000.h5 has {cause}"):
        streampod.pod(tmp_path / "in", tmp_path / "out", fields=["ux", "uy"])


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"weights": "cells"}, "`weights`"),
        ({"scale": "std"}, "scale="),
        ({"scale": "q=2"}, "`scale` names q"),
        ({"wavelet": "legendre"}, "`wavelet`"),
        ({"wavelet": "cdf60"}, "cdf40"),
        ({"block_size": 17}, "block_size"),
        ({"min_level": 5}, "min_level"),
        ({"select": "x=0:4"}, "select"),
        ({"fields": ["p"]}, "fields"),
        ({"derive": "vorticity"}, '"ux", "uy"'),
    ],
)
def test_options_that_do_not_apply_are_refused(tmp_path, options, advice):
    write_series(tmp_path / "in", 2, finest=2)
    with pytest.raises(InputError, match=advice):
        streampod.pod(tmp_path / "in", tmp_path / "out", **options)
