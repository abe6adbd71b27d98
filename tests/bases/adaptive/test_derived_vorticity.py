import numpy as np
import pytest
import tree_oracles as oracles
import xarray

import streampod
from streampod.core.series import ReadOptions
from streampod.errors import InputError
from streampod.sources.opening import open_series
from streampod.treatments.vorticity import derive_vorticity

TURN = 2 * np.pi


def velocity(x, y, z=0.0):
    """Polynomials of degree 4, which the dense stencils differentiate exactly."""
    return [y**4 + x * z, x**3 * y - z**2, x * y**2 + 0 * z]


def vorticity(x, y, z=0.0):
    return [2 * x * y + 2 * z, x - y**2 + 0 * z, 3 * x**2 * y - 4 * y**3 + 0 * z]


@pytest.mark.parametrize("dims", ["yx", "xy", "zyx", "xzy"])
def test_dense_vorticity_follows_the_coordinates_in_any_box(dims):
    rng = np.random.default_rng(0)
    lines = {name: np.cumsum(rng.uniform(0.05, 0.15, 9 + number)) for number, name in enumerate(dims)}
    lines["y"] = lines["y"][::-1]
    points = dict(zip(dims, np.meshgrid(*lines.values(), indexing="ij"), strict=True))
    fields = ("u", "v", "w")[: len(dims)]
    variables = {name: (("time", *dims), [u, 2 * u]) for name, u in zip(fields, velocity(**points), strict=False)}
    series = derive_vorticity(open_series(xarray.Dataset(variables, lines), ReadOptions(fields=fields)))
    expected = np.array(vorticity(**points)[2 * (len(dims) == 2) :])
    for box in [tuple(slice(0, len(line)) for line in lines.values()), (slice(3, 4), *[slice(1, 9)] * (len(dims) - 1))]:
        out = np.empty((2, *expected[:, *box].shape))
        series.read(0, range(2), box, out)
        np.testing.assert_allclose(out, [expected[:, *box], 2 * expected[:, *box]], atol=1e-11)


def test_dense_vorticity_needs_a_component_for_each_axis():
    with pytest.raises(InputError, match="one velocity component for each axis"):
        derive_vorticity(open_series(np.ones((2, 8, 8)), ReadOptions()))


@pytest.mark.parametrize(("periodic", "finest"), [((True, False), 4), ((True, True, True), 3)])
def test_adaptive_vorticity_converges_with_the_block_size(tmp_path, periodic, finest):
    axes, errors = len(periodic), []
    lengths, names = (1.0, 2.0, 0.5)[:axes], ["ux", "uy", "uz"][:axes]
    places = oracles.graded_places([[0.3] * axes], axes, finest)
    for n in (6, 12):
        folder = tmp_path / f"{n}"
        folder.mkdir()
        for number, name in enumerate(names):  # each component varies along the next direction only
            leaves = oracles.sampled(lambda *p, at=(number + 1) % axes: np.sin(TURN * p[::-1][at]), places, (n,) * axes)
            oracles.write_file(folder / f"{name}_000000000000.h5", leaves, periodic=periodic, lengths=lengths)
        found = streampod.pod(folder, tmp_path / f"{n}.pod", fields=names, derive="vorticity", tolerance=0).snapshots[0]
        points = np.indices(found.shape[-axes:]) / (n << finest)
        slopes = [TURN / length * np.cos(TURN * p) for p, length in zip(points, lengths, strict=True)][::-1]
        expected = slopes[0] - slopes[1] if axes == 2 else -np.array([slopes[2], slopes[0], slopes[1]])
        errors.append(abs(found - expected).max())
    assert errors[1] < errors[0] / 6 < 1e-2  # third order beside a coarser block
