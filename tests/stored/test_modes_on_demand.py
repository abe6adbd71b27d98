"""Modes beyond the leading ones have no trees. They must be the same in every use."""

import pickle

import numpy as np
import pytest
from oracle import check_against_svd

import streampod
from streampod.bases.legendre.basis import LegendreBasis

NOISE = np.random.default_rng(0).standard_normal((90, 30, 41))
MASKED = np.where(np.add.outer(np.arange(30), np.arange(41)) % 5 == 0, np.nan, 10 + NOISE)
CASES = {"plain": (NOISE, False), "masked and centred": (MASKED, True)}


@pytest.fixture(params=CASES, scope="module")
def both(request, tmp_path_factory):
    """The series, whether it is centred, and its results with all modes stored and with few."""
    (series, center), folder = CASES[request.param], tmp_path_factory.mktemp("demand")
    whole = streampod.pod(series, folder / "whole", center=center)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("streampod.solving.solution._LEAST_MODE_BYTES", 0)
        few = streampod.pod(series, folder / "few", center=center)
    assert streampod.info(few.path)["stored_modes"] < 20 < few.rank == streampod.info(whole.path)["stored_modes"]
    return series, center, whole, few


def close(left, right):
    return np.allclose(left, right, rtol=0, atol=1e-3, equal_nan=True)


def test_they_keep_every_promise(both):
    series, center, whole, few = both
    check_against_svd(few, series, 0.01, center)
    true_error = streampod.verify(few.path, inputs=series)["true_error"]
    assert true_error == pytest.approx(streampod.verify(whole.path, inputs=series)["true_error"], rel=1e-4)
    assert streampod.info(few.path)["disk_bytes"] < 0.7 * streampod.info(whole.path)["disk_bytes"]


def test_they_are_indexed_exported_and_projected_on(both, tmp_path):
    series, _, whole, few = both
    for index in (-1, (40, slice(3, 9), 7), slice(10, 30, 7), [70, 0]):
        assert close(few.modes[index], whole.modes[index])
    assert close(pickle.loads(pickle.dumps(few)).modes[50], whole.modes[50])
    assert close(np.load(few.export(tmp_path / "modes.npy")), whole.modes[:])
    for name, result in (("few", few), ("whole", whole)):
        result.export(tmp_path / f"{name}.npy", reconstruction=True, rank=30)
    assert close(np.load(tmp_path / "few.npy"), np.load(tmp_path / "whole.npy"))
    assert close(few.project(series[:5] * 1.1), whole.project(series[:5] * 1.1))
    assert close(few.to_xarray()[f"{few.fields[0]}_modes"][60], whole.modes[60])


def test_a_loop_over_them_takes_few_passes(both, monkeypatch):
    *_, whole, few = both
    expected, passes, render = whole.modes[:], [], LegendreBasis.render

    def counting(self, terms, box):
        passes.append(len(terms.rows) == len(NOISE))
        return render(self, terms, box)

    monkeypatch.setattr(LegendreBasis, "render", counting)
    for mode in range(few.rank):
        values = few.modes[mode]
        assert close(values, expected[mode])
        values[...] = 0  # which must not reach the next caller
    assert close(few.modes[few.rank - 2], expected[-2])
    assert 0 < sum(passes) <= 5
