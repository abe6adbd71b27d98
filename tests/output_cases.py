"""Small series whose values are a known, asymmetric function of position and time."""

import numpy as np
import xarray

import streampod
from streampod.export.spec import ExportSpec, LabelledArray
from streampod.export.write import Export
from streampod.runtime.context import open_context

STEPS = 4
TIMES = 10.0 + 2.5 * np.arange(STEPS)


def u_at(x, y, z, step):
    return 1 + x + 10 * y + 100 * z + step * (x * x - y) + step**2 * np.sin(x + 2 * y - z)


def v_at(x, y, z, step):
    return np.cos(x - y + step) + z


def decompose(source, out, **options):
    return streampod.pod(source, out, tolerance=0, error=1e-10, threads=1, **options)


def _rectilinear(**lines):
    grids = dict(zip(lines, np.meshgrid(*lines.values(), indexing="ij"), strict=True))
    return tuple(lines), {name: (name, line) for name, line in lines.items()}, grids


def _curvilinear():
    radius, angle = np.meshgrid(np.linspace(1, 2, 6), np.linspace(0, 2, 9), indexing="ij")
    grids = {"x": radius * np.cos(angle), "y": radius * np.sin(angle)}
    return ("j", "i"), {name: (("j", "i"), values) for name, values in grids.items()}, grids


def _scattered():
    grids = dict(zip("xy", np.random.default_rng(1).random((2, 40)), strict=True))
    return ("point",), {name: ("point", values) for name, values in grids.items()}, grids


GRIDS = {
    "line": _rectilinear(x=np.linspace(1, 3, 9)),
    "descending": _rectilinear(y=np.linspace(2, -1, 7), x=np.linspace(1, 3, 9)),
    "upright": _rectilinear(z=np.linspace(0, 1, 6), x=np.linspace(1, 3, 9)),
    "stretched": _rectilinear(z=np.linspace(0, 1, 5), y=np.linspace(1, 2, 6) ** 3, x=np.linspace(1, 3, 7)),
    "transposed": _rectilinear(x=np.linspace(1, 3, 7), y=np.linspace(1, 2, 6), z=np.linspace(0, 1, 5)),
    "curvilinear": _curvilinear(),
    "scattered": _scattered(),
}


def grid_dataset(name):
    axes, coordinates, grids = GRIDS[name]
    place = [grids.get(axis, 0.0) for axis in "xyz"]
    fields = {
        field: (("time", *axes), np.stack([function(*place, step) for step in range(STEPS)]), {"units": "m/s"})
        for field, function in (("u", u_at), ("v", v_at))
    }
    return xarray.Dataset(fields, coordinates | {"time": TIMES})


def climate_dataset(name="sst", calendar="noleap"):
    """Three years of months, with land."""
    values = np.random.default_rng(2).normal(size=(36, 5, 8)) + 280
    values[:, 1:3, 2] = np.nan
    coordinates = {
        "time": ("time", 15.5 + 365 / 12 * np.arange(36), {"units": "days since 1999-01-01", "calendar": calendar}),
        "lat": ("lat", np.linspace(40, -40, 5), {"units": "degrees_north"}),
        "lon": ("lon", np.linspace(100, 170, 8), {"units": "degrees_east"}),
    }
    return xarray.Dataset({name: (("time", "lat", "lon"), values, {"units": "K"})}, coordinates)


def smooth_series(shape, steps=6):
    grids = np.meshgrid(*(np.arange(length) * 2 * np.pi / length for length in shape), indexing="ij", sparse=True)
    bump = np.exp(8 * sum(np.cos(grid - 2 - axis) - 1 for axis, grid in enumerate(grids)))
    return np.stack([np.sin(grids[-1] - step) + (1 + step**2) * bump for step in range(steps)])


def waves(steps, *positions):
    """Travelling ones, as float32 (steps, *grid)."""
    return np.stack(
        [np.sin(9 * sum(positions) + step) + np.cos(3 * positions[0] - 2 * step) for step in range(steps)]
    ).astype("f4")


def decompose_long_list(out, points, *, located):
    """With coordinates, the store holds the points in another order."""
    x, y = np.random.default_rng(3).random((2, points))
    coordinates = {"x": ("point", x), "y": ("point", y)} if located else {}
    values = waves(3, x, y) if located else waves(3, np.linspace(0, 1, points))
    return streampod.pod(xarray.Dataset({"p": (("time", "point"), values)}, coordinates), out, modes=1)


def export_complex(result, path):
    """Entry k is snapshot k plus i times snapshot k + 1."""
    stored = result._stored
    fields = stored.snapshots.take(range(3)).lincomb(np.eye(3, 2) + 1j * np.eye(3, 2, -1))
    tables = {
        "mode": LabelledArray(("mode",), np.arange(1, 3)),
        "=1+1" if path.suffix == ".csv" else "rate": LabelledArray(("mode",), np.array([1 + 2j, -3j])),
    }
    spec = ExportSpec(name="modes", title="waves", fields=fields, chosen=np.arange(2), axis="mode", tables=tables)
    with open_context() as context:
        return Export(stored, path, context).write(spec)
