"""Treatments in plain numpy, and what a result must show against them."""

import numpy as np
import pytest
import xarray as xr

import streampod
from streampod.errors import InputError


def check_weighted(result, series, weights=1.0, scales=1.0, center=False, slack=0.0):
    """Against a dense SVD of `series` (time, [fields,] *grid), which has NaN where it is masked.

    `slack` is the relative error with which the treated series itself can be known.
    """
    count, fields = len(series), len(result.fields)
    data = np.asarray(series, float).reshape(count, fields, -1)
    weights = np.broadcast_to(weights, result.shape).ravel()
    used = ~np.isnan(data[0]) & (weights > 0)
    factors = (np.reshape(scales, (-1, 1)) * np.sqrt(weights / weights[used.any(axis=0)].sum()) * used)[used]
    data = data[:, used]
    mean = data.mean(axis=0) * center
    singular = np.linalg.svd(((data - mean) * factors).T, compute_uv=False)
    norm = np.linalg.norm(singular)

    modes = np.asarray(result.modes).reshape(result.rank, fields, -1)
    assert np.isnan(modes[:, ~used]).all()
    modes = modes[:, used]
    assert abs(modes * factors**2 @ modes.T - np.eye(result.rank)).max() < 1e-5
    rebuilt = result.coefficients @ modes + result.mean.reshape(fields, -1)[used]
    assert np.linalg.norm((data - rebuilt) * factors) / norm <= np.sqrt(result.error_bound) + slack
    found = np.sqrt(result.eigenvalues[: result.rank] * count)
    assert np.linalg.norm(found - singular[: result.rank]) / norm <= np.sqrt(result.compression_error) + slack + 1e-9


def residuals(series, seasons=None, times=None):
    """What least squares leaves at each point, over its valid snapshots; zero in its gaps."""
    seasons = np.zeros(len(series)) if seasons is None else np.asarray(seasons)
    design = (seasons[:, None] == np.unique(seasons)).astype(float)
    if times is not None:
        design = np.column_stack([design, (times - times.mean()) / times.std()])
    flat = np.asarray(series, float).reshape(len(series), -1)
    left = np.full(flat.shape, np.nan)
    patterns = {}
    for point, valid in enumerate(np.isfinite(flat).T):
        patterns.setdefault(valid.tobytes(), []).append(point)
    for pattern, points in patterns.items():
        if (valid := np.frombuffer(pattern, bool)).any():
            values = flat[np.ix_(valid, points)]
            values = values - values[0]
            left[:, points] = 0
            left[np.ix_(valid, points)] = values - design[valid] @ np.linalg.lstsq(design[valid], values)[0]
    return left.reshape(series.shape)


def with_gaps(series, seed=0, share=0.2):
    """A `share` of the points miss a third of their values, and the first two miss all."""
    random = np.random.default_rng(seed)
    holed = np.where((random.random(series.shape[1:]) < share) & (random.random(series.shape) < 0.3), np.nan, series)
    holed.reshape(len(series), -1)[:, :2] = np.nan
    return holed


def labelled(series, times=None, units=None, calendar="standard", **coordinates):
    """The series as a DataArray on these coordinates, with its times as plain numbers."""
    axes = list(coordinates) or list("zyx")[4 - series.ndim :]
    if times is not None:
        coordinates["time"] = ("time", times, {"units": units, "calendar": calendar} if units else {})
    return xr.DataArray(series, coordinates, ["time", *axes], name="u")


def saved(folder, array, name="weights.npy"):
    np.save(folder / name, array)
    return folder / name


def assert_refused(inputs, folder, *words, **options):
    with pytest.raises(InputError) as refusal:
        streampod.pod(inputs, folder / "refused", **options)
    for word in words:
        assert word in str(refusal.value)
