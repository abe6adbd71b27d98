"""The dense eigensolvers, and a long series on a small grid, against numpy."""

import numpy as np
import pytest
from oracle import check_against_svd

import streampod
from streampod.linalg import costs
from streampod.runtime.context import open_context
from streampod.solving import dense, narrow

SPECTRA = {
    "slow": lambda size: 1 / np.arange(1, size + 1),
    "repeated": lambda size: 2.0 ** -(np.arange(size) // 50),
    "low rank": lambda size: 1.0 * (np.arange(size) < 3),
    "tiny": lambda size: 1e-200 * 0.9 ** np.arange(size),
    "huge": lambda size: 1e200 * 0.9 ** np.arange(size),
}


@pytest.mark.parametrize("name", SPECTRA)
@pytest.mark.parametrize(("size", "count"), [(1, 1), (2, 2), (3, 0), (300, 7), (300, None)])
def test_only_the_wanted_vectors_are_made(name, size, count, monkeypatch):
    monkeypatch.setattr(dense, "_LEAN_SIZE", 0)
    spectrum, turn = SPECTRA[name](size), np.linalg.qr(np.random.default_rng(0).standard_normal((size, size)))[0]
    matrix = turn * spectrum @ turn.T
    with open_context() as context:
        values, vectors, _ = dense.dense_eigenpairs(matrix.copy(), lambda _: count, context)
    count = size if count is None else count
    assert abs(values - spectrum).max() < 1e-13 * spectrum[0]
    assert abs(vectors.T @ vectors - np.eye(count)).max(initial=0) < 1e-11
    assert abs(matrix @ vectors - vectors * values[:count]).max(initial=0) < 1e-12 * spectrum[0]


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize(
    ("decay", "error", "in_single"), [(0.97, 1e-2, True), (1.0, 0.3, True), (0.8, 1e-5, False), (0.97, 1e-8, False)]
)
def test_the_covariance_is_in_float32_only_where_that_is_fine_enough(decay, error, in_single, center, out, monkeypatch):
    found, solve = [], narrow._in_single
    monkeypatch.setattr(narrow, "_in_single", lambda *given: found.append(solve(*given)) or found[-1])
    for module, limit in ((narrow, "_EXACT_WIDTH"), (dense, "_LEAN_SIZE"), (costs, "ALWAYS_FORMED")):
        monkeypatch.setattr(module, limit, 64)
    random = np.random.default_rng(1)
    patterns = np.linalg.qr(random.standard_normal((256, 256)))[0] * decay ** np.arange(256)
    series = 1e-20 * (random.standard_normal((900, 256)) @ patterns.T + 50 * center).reshape(-1, 16, 16)
    result = streampod.pod(series, out, center=center, error=error)
    assert [pairs is not None for pairs in found] == [in_single]
    check_against_svd(result, series, error, center)
    rows = result.snapshots[:].reshape(900, -1)
    exact = np.linalg.svd(rows - center * rows.mean(axis=0), compute_uv=False)[: result.rank] ** 2 / rows.size
    assert np.allclose(result.eigenvalues[: result.rank], exact, rtol=1e-6, atol=0)
