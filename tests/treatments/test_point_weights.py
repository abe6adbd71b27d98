"""--weights and --mask, against plain numpy and known areas."""

import numpy as np
import pytest
import xarray as xr
from oracle import waves
from treatment_checks import assert_refused, check_weighted, labelled, saved

import streampod
from streampod.core.series import Coordinate, Layout
from streampod.errors import InputError
from streampod.treatments.cells import cell_sizes
from streampod.treatments.meshes import node_sizes

CUBE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]], float)


def sizes_on(axes, shape, attributes=None, **coordinates):
    coordinates = {name: Coordinate(*entry) for name, entry in coordinates.items()}
    layout = Layout(
        fields=("u",), shape=shape, dtype="float64", axes=axes, coordinates=coordinates, attributes=attributes or {}
    )
    return np.prod(np.broadcast_arrays(*cell_sizes(layout, "u.nc", pytest.fail)), axis=0)


@pytest.mark.parametrize(("shape", "center"), [((101,), True), ((21, 37), False), ((3, 17, 20), True)])
def test_weights_and_mask_from_files(cutting, shape, center, tmp_path):
    random = np.random.default_rng(len(shape))
    series, weights, mask = waves(20, shape) + 2, 10 ** random.uniform(-4, 3, shape), random.random(shape) < 0.8
    np.savez(tmp_path / "grid.npz", volume=np.where(mask, weights, np.nan), fluid=mask)
    options = {"weights": f"{tmp_path}/grid.npz:volume", "mask": f"{tmp_path}/grid.npz:fluid"}
    result = streampod.pod(np.where(mask, series, 1e30), tmp_path / "out", center=center, error=1e-5, **options)
    check_weighted(result, series, weights * mask, center=center)


def test_cells_of_a_stretched_grid(cutting, tmp_path):
    z, y, x = np.geomspace(1, 9, 13), np.cos(np.linspace(0, np.pi, 19)), np.arange(26, 0, -1, dtype=np.uint16)
    series = waves(9, (13, 19, 26)).astype(np.float32)
    result = streampod.pod(labelled(series, z=z, y=y, x=x), tmp_path, weights="cells", error=1e-4)
    check_weighted(result, series, np.outer(np.gradient(z), -np.gradient(y))[..., None])


def test_an_axis_without_coordinates_is_even(tmp_path):
    series, y = waves(9, (12, 7)), np.geomspace(1, 5, 12)
    with pytest.warns(UserWarning, match="no coordinates along x"):
        result = streampod.pod(xr.DataArray(series, {"y": y}, ["time", "y", "x"]), tmp_path, weights="cells")
    check_weighted(result, series, np.gradient(y)[:, None])


@pytest.mark.parametrize("source", ["coslat", "file"])
def test_poles_are_masked(source, tmp_path):
    series, latitude = waves(9, (19, 12)), np.linspace(90, -90, 19, dtype=np.float32)
    cosines = np.cos(np.radians(latitude))
    assert cosines[0] < 0
    weights = saved(tmp_path, cosines) if source == "file" else source
    with pytest.warns(UserWarning, match="24 points with no weight"):
        result = streampod.pod(
            labelled(series, lat=latitude, lon=np.arange(12) * 30), tmp_path / "out", weights=weights
        )
    check_weighted(result, series, cosines.clip(0)[:, None].astype(float))


def test_cells_cover_the_sphere_across_the_date_line():
    latitude, longitude = np.linspace(90, -90, 37), (np.arange(72) * 5.0 + 180) % 360
    units = {"j": {"units": "degrees_north"}, "i": {"units": "degrees_east"}}
    sizes = sizes_on(("j", "i"), (37, 72), units, j=(("j",), latitude), i=(("i",), longitude))
    assert sizes.sum() == pytest.approx(4 * np.pi)
    np.testing.assert_allclose(sizes[0].sum(), 2 * np.pi * (1 - np.sin(np.radians(87.5))))
    np.testing.assert_allclose(sizes[1:-1] / sizes[18], np.cos(np.radians(latitude[1:-1, None])) * np.ones(72))


def test_curvilinear_cells_follow_the_jacobian():
    radius, angle = np.meshgrid(np.linspace(1, 3, 300), np.linspace(0, 2, 200), indexing="ij")
    z = np.array([0.0, 1, 3])
    plane = {"x": (("j", "i"), radius * np.cos(angle)), "y": (("i", "j"), (radius * np.sin(angle)).T)}
    sizes = sizes_on(("z", "j", "i"), (3, 300, 200), z=(("z",), z), **plane)
    np.testing.assert_allclose(sizes, np.multiply.outer([1, 1.5, 2], radius) * (2 / 299) * (2 / 199), rtol=1e-4)


def test_a_curvilinear_grid_on_the_sphere_outranks_its_index_axes():
    latitude, longitude = np.meshgrid(np.linspace(-60, 70, 131), np.linspace(150, 250, 101), indexing="ij")
    sheared = (longitude + 0.2 * latitude + 180) % 360 - 180
    coordinates = {"j": (("j",), np.arange(131)), "lat": (("j", "i"), latitude), "lon": (("j", "i"), sheared)}
    sizes = sizes_on(("j", "i"), (131, 101), **coordinates)
    np.testing.assert_allclose(sizes[1:-1], np.cos(np.radians(latitude[1:-1])) * np.radians(1) ** 2, rtol=1e-3)


@pytest.mark.parametrize(
    ("kind", "nodes", "size"),
    [
        (3, [0, 1], 2), (5, [0, 1, 2], 3), (7, [0, 1, 2, 3], 6), (8, [0, 1, 3, 2], 6), (9, [0, 1, 5, 4], 10),
        (10, [0, 1, 3, 4], 5), (11, [0, 1, 3, 2, 4, 5, 7, 6], 30), (12, list(range(8)), 30),
        (13, [0, 1, 3, 4, 5, 7], 15), (14, [0, 1, 2, 3, 6], 10),
    ],
)  # fmt: skip
def test_a_cell_is_shared_among_its_nodes(kind, nodes, size):
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0]
    with_a_vertex = {
        "connectivity": np.array([0, *nodes]),
        "offsets": np.array([0, 1, 1 + len(nodes)]),
        "types": np.array([1, kind]),
    }
    expected = np.isin(np.arange(8), nodes) * size / len(nodes)
    np.testing.assert_allclose(node_sizes(CUBE * [2, 3, 5] @ turn, with_a_vertex), expected)


def test_weights_follow_the_points_of_a_mesh(cutting, tmp_path):
    """The series is read along a curve through the points, and the weights are in the order of the file."""
    pytest.importorskip("vtkmodules")
    from scipy.spatial import Delaunay

    points = np.random.default_rng(0).random((200, 2)) ** 2
    triangles, series = Delaunay(points).simplices, waves(6, (200,))
    (ax, ay), (bx, by) = ((points[triangles[:, corner]] - points[triangles[:, 0]]).T for corner in (1, 2))
    areas = np.bincount(triangles.ravel(), abs(ax * by - ay * bx).repeat(3))
    for step, snapshot in enumerate(series):
        lines = [
            "# vtk DataFile Version 3.0\nmesh\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 200 double",
            *(f"{x} {y} 0" for x, y in points),
            f"CELLS {len(triangles)} {4 * len(triangles)}",
            *("3 {} {} {}".format(*corners) for corners in triangles),
            f"CELL_TYPES {len(triangles)}\n{'5 ' * len(triangles)}",
            "POINT_DATA 200\nSCALARS u double\nLOOKUP_TABLE default",
            *map(str, snapshot),
        ]
        (tmp_path / f"u_{step}.vtk").write_text("\n".join(lines) + "\n")
    mask = points[:, 0] < 0.7
    for name, weights in (("cells", "cells"), ("file", saved(tmp_path, areas))):
        options = {"weights": weights, "mask": saved(tmp_path, mask, "mask.npy"), "error": 1e-6}
        check_weighted(streampod.pod(tmp_path / "*.vtk", tmp_path / name, **options), series, areas * mask)


@pytest.mark.parametrize(
    ("option", "array", "cause"),
    [
        ("weights", [1, 1, -1e-3, 1, 1, 1, 1], "negative"),
        ("weights", [1, 1, np.nan, 1, 1, 1, 1], "at 6 points"),
        ("weights", [1, 1, np.inf, 1, 1, 1, 1], "infinite"),
        ("weights", np.zeros(7), "zero at every point"),
        ("weights", np.ones((7, 5)), "does not fit"),
        ("mask", np.zeros((6, 7)), "zero everywhere"),
    ],
)
def test_bad_files_are_refused(option, array, cause, tmp_path):
    assert_refused(waves(4, (6, 7)), tmp_path, "bad.npy", cause, **{option: saved(tmp_path, array, "bad.npy")})


def test_coordinates_that_give_no_weights(tmp_path):
    series, even = waves(4, (3, 4)), np.arange(4)
    assert_refused(series, tmp_path, "coordinates", 'weights="FILE', weights="cells")
    assert_refused(labelled(series, y=even[:3], x=even), tmp_path, "latitude", weights="coslat")
    assert_refused(labelled(series, y=[0, 2, 1], x=even), tmp_path, "y to rise or to fall", weights="cells")
    assert_refused(labelled(series, lat=[0, 100, 200], x=even), tmp_path, "beyond the poles", weights="coslat")
    scattered = {"u": series[:, 0], "x": np.array([0.0, 3, 1, 2]), "y": np.array([1.0, 0, 5, 2])}
    np.savez(tmp_path / "points.npz", **scattered)
    assert_refused(tmp_path / "points.npz", tmp_path, "list of points", weights="cells", fields=["u"])


@pytest.mark.parametrize("options", [{"weights": "absent.npy"}, {"anomaly": "daily"}, {"scale": "T=2"}])
def test_plan_refuses_what_run_would(options):
    with pytest.raises(InputError):
        streampod.plan(waves(4, (6, 7)), **options)
