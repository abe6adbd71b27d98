"""Other people's files, against the singular values that come with them."""

import numpy as np
import pytest
from source_checks import assert_refused, opened, read_all

CAVITY = {"fields": ("u", "v"), "time_axis": 2, "select": ("time=0:11",)}


@pytest.mark.parametrize(
    ("inputs", "options", "centred", "shape", "expected"),
    [
        ("pacific-sst", {}, True, (50, 1, 18, 30), [54.4250821, 29.1213131, 22.1018766]),
        ("era-interim-packed", {"fields": ("t2m",)}, False, (3, 1, 241, 480), [164078.473, 1987.97367, 599.300502]),
        ("piv-soap-film", {}, True, (5, 2, 63, 63), [0.606765235, 0.226094641, 0.138651952]),
        ("piv-soap-film", {"fields": ("raw/U", "raw/V")}, True, (5, 2, 63, 63), [0.99367765, 0.664743763]),
        ("piv-cavity-mat", CAVITY, True, (11, 2, 39, 38), [41.9535355, 34.5726559, 32.935198]),
        ("ezyrb-vtk", {"fields": ("Pressure",)}, False, (5, 1, 50, 50), [965.069263, 191.068241, 85.7259637]),
        ("ezyrb-vtk", {"fields": ("Velocity",)}, False, (5, 3, 50, 50), [86.9575403, 16.3843901, 7.05791278]),
        ("ezyrb-vtk/p_snapshots.npy", {}, False, (4, 1, 2500), [887.15704, 183.2508, 84.11757]),
        ("brightfield-png", {}, True, (50, 1, 500, 500), [8164.92692, 5872.93679, 4503.51335]),
    ],
)
def test_singular_values(shared_data, inputs, options, centred, shape, expected):
    values, _ = read_all(opened(shared_data / "public" / inputs, **options))
    assert values.shape == shape
    rows = values.reshape(len(values), -1).astype(np.float64)
    rows = rows[:, ~np.isnan(rows).any(axis=0)]
    rows -= centred * rows.mean(axis=0)
    np.testing.assert_allclose(np.linalg.svd(rows.T, compute_uv=False)[: len(expected)], expected, rtol=2e-7)


def test_wabbit_files_are_recognised(shared_data):
    series = opened(shared_data / "cylinder", fields=("ux", "uy"))
    assert (len(series.inputs), series.layout.fields) == (64, ("ux", "uy"))
    assert_refused(shared_data / "cylinder", "p, ux, uy")
