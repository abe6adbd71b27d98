"""A sample flow: a street of vortices behind a cylinder. It is a formula that looks like one, not a simulation."""

from pathlib import Path

import numpy as np

from streampod.core.arrays import Floats
from streampod.errors import InputError, explain_system_error
from streampod.store.drafts import drafting
from streampod.store.folder import Folder
from streampod.store.hdf5_files import new_hdf5

SAMPLE_NAME = "vortex-street.h5"
_SNAPSHOTS, _TIME_STEP = 97, 30 / 97
_RADIUS, _PERIOD, _DRIFT = 0.5, 5.0, 0.8  # in diameters and free-stream speeds: a Strouhal number of 0.2
_X, _Y = np.linspace(-2, 14, 256, endpoint=False), np.linspace(-3, 3, 96)


def velocity(time: float) -> Floats:
    """(2, y, x): potential flow round the cylinder, and Gaussian vortices that grow, drift and spread."""
    x, y = _X[None, :], _Y[:, None]
    squared = np.maximum(x**2 + y**2, _RADIUS**2)
    stream = y * (1 - _RADIUS**2 / squared)
    latest = int(2 * time / _PERIOD)
    for number in range(latest - 9, latest + 1):
        age, side = time - number * _PERIOD / 2, (-1) ** (number % 2)
        core = 0.25 + 0.035 * age
        strength = 0.55 * np.tanh(age / 2) ** 2 * (1 + 0.15 * np.sin(0.9 * number))
        distance = (x - 0.6 - _DRIFT * age) ** 2 + (y - side * (0.35 + 0.03 * age)) ** 2
        stream = stream - side * strength * np.exp(-distance / (2 * core)) * (1 - (_RADIUS**2 / squared) ** 2)
    along_y, along_x = np.gradient(stream, _Y, _X)
    return np.where(x**2 + y**2 < _RADIUS**2, np.nan, np.stack([along_y, -along_x]))


def write_sample(out: str | Path) -> Path:
    """Make the output folder with the sample in it, unless that is there. A folder of other results is refused."""
    folder = Folder(Path(out).expanduser().absolute())
    path = folder.root / SAMPLE_NAME
    folder.require_usable()
    if path.exists():
        return path
    if any(folder.data.glob("series-*")):
        raise InputError(f"{folder.root}: this holds the result of another job. Give -o a new or an empty folder.")
    with explain_system_error(folder.root), folder.writing(), drafting(path) as draft:
        _write_flow(draft)
    return path


def _write_flow(path: Path) -> None:
    with new_hdf5(path) as file:
        axes = {"time": np.arange(_SNAPSHOTS) * _TIME_STEP, "y": _Y, "x": _X}
        for name, values in axes.items():
            file.create_dataset(name, data=values).make_scale(name)
            file[name].attrs["units"] = "s" if name == "time" else "m"
        components = [file.create_dataset(name, tuple(map(len, axes.values())), "f4") for name in "uv"]
        for component in components:
            component.attrs["units"] = "m/s"
            for dimension, name in zip(component.dims, axes, strict=True):
                dimension.attach_scale(file[name])
        for step, time in enumerate(axes["time"]):
            components[0][step], components[1][step] = velocity(time)
