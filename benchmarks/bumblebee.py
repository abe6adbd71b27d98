"""A 3D adaptive series the size of the paper's bumblebee, with known eigenvalues, under a memory cap.

    python benchmarks/bumblebee.py [--folder DIR]    41 snapshots; writes about 13 GB there, and deletes them
    python benchmarks/bumblebee.py --scaling         single snapshots with more blocks, and with a deeper tree

The flow is a sum of Gaussian vortices on two flapping wings and in their wake, so its correlation has a closed form.
"""

import argparse
import itertools
import tempfile
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from cylinder import measured_run

import streampod
import streampod.result  # now, so that a broken install shows before the long run
from streampod.bases.adaptive.geometry import Geometry, batches
from streampod.bases.adaptive.grid import Grid, distinct, treecodes
from streampod.export.formats.wabbit import lay_out_wabbit

SIDE, INTERVALS = 8.0, 22
GEOMETRY = Geometry((INTERVALS,) * 3, (True,) * 3, (SIDE,) * 3)
FIELDS = ("vorx", "vory", "vorz")
POINTS_IN_WIDTH = 6  # of a vortex, on the level that resolves it
REACH = 4  # widths, within which the grid is that fine


class Vortices(NamedTuple):
    centres: np.ndarray  # (count, 3), as (z, y, x)
    levels: np.ndarray
    amplitudes: np.ndarray  # (count, components)

    @property
    def widths(self) -> np.ndarray:
        return POINTS_IN_WIDTH * SIDE / (INTERVALS * 2.0**self.levels)


def vortices(time: float, finest: int, span: int) -> Vortices:
    """Wings `span` finest blocks long, and what they shed earlier, which has drifted and widened."""
    block, rng = SIDE / 2**finest, np.random.default_rng(0)
    centres, levels, amplitudes = [], [], []
    for age, side in itertools.product(range(3), (-1, 1)):
        phase = 2 * np.pi * (time - age / 3)
        for radius in np.arange(1, span + 1, 0.5 * 2**age):
            stroke = 0.9 * np.sin(phase)
            centres.append([radius * np.sin(stroke), side * radius * np.cos(stroke), 5 * age + np.cos(phase)])
            levels.append(finest - age)
            amplitudes.append(rng.standard_normal(3) * (1.5 + np.cos(phase)) / 2**age)
    return Vortices(0.47 * SIDE + block * np.array(centres), np.array(levels), np.array(amplitudes))


def exact_eigenvalues(series: list[Vortices]) -> np.ndarray:
    def product(a: Vortices, b: Vortices) -> float:
        variances = a.widths[:, None] ** 2 + b.widths**2
        distances = ((a.centres[:, None] - b.centres) ** 2).sum(axis=2)
        sizes = (2 * np.pi * np.outer(a.widths, b.widths) ** 2 / variances) ** 1.5
        return float((a.amplitudes @ b.amplitudes.T * sizes * np.exp(-distances / (2 * variances))).sum())

    return np.linalg.eigvalsh([[product(a, b) for a in series] for b in series])[::-1] / (len(series) * SIDE**3)


def grid_for(flow: Vortices) -> Grid:
    wanted = [np.empty(0, np.int64)] * (flow.levels.max() + 1)
    for centre, level, width in zip(flow.centres, flow.levels, flow.widths, strict=True):
        first, last = (np.floor((centre + way * REACH * width) * 2**level / SIDE).astype(int) for way in (-1, 1))
        wanted[level] = distinct(wanted[level], treecodes(first + np.indices(last - first + 1).reshape(3, -1).T))
    return Grid.holding(GEOMETRY, wanted)


def write_snapshot(folder: Path, number: int, time: float, flow: Vortices) -> int:
    """As float32 WABBIT files; returns the number of blocks."""
    grid = grid_for(flow)
    files = [h5py.File(folder / f"{name}_{number:012d}.h5", "w") for name in FIELDS]
    datasets = [lay_out_wabbit(file, grid.geometry, grid.levels, time, number, [False] * 3, "f4") for file in files]
    origins, spacings = files[0]["coords_origin"][()], files[0]["coords_spacing"][()]
    for batch in batches(grid.leaves, 8):
        points = origins[batch, :, None] + spacings[batch, :, None] * np.arange(INTERVALS + 1)
        exponents = ((points[..., None] - flow.centres.T[:, None]) / flow.widths) ** 2 / 2  # block, axis, point, vortex
        near = (exponents.min(axis=2).sum(axis=1) < 25).any(axis=0)
        z, y, x = np.exp(-exponents[..., near].clip(max=100)).transpose(1, 0, 2, 3)
        planes = (z[:, :, None] * y[:, None]).reshape(len(z), (INTERVALS + 1) ** 2, -1)
        for blocks, amplitudes in zip(datasets, flow.amplitudes[near].T, strict=True):
            values = planes @ (x * amplitudes).transpose(0, 2, 1)
            blocks[batch] = values.reshape(len(z), *[INTERVALS + 1] * 3).astype("f4")
    for file in files:
        file.close()
    return grid.leaves


def measure(snapshots: int, finest: int, span: int, arguments: argparse.Namespace) -> None:
    times = np.arange(1, snapshots + 1) / 41
    series = [vortices(time, finest, span) for time in times]
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        inputs, out = Path(folder, "flow"), Path(folder, "flow.pod")
        inputs.mkdir()
        blocks = [write_snapshot(inputs, number, times[number], flow) for number, flow in enumerate(series)]
        size = sum(path.stat().st_size for path in inputs.iterdir())
        fields = [word for name in FIELDS for word in ("--field", name)]
        usage = measured_run(inputs, *fields, "-o", out, "--memory", arguments.memory, "--modes", arguments.modes)
        result, exact = streampod.open(out), exact_eigenvalues(series)
        deviation = np.abs(result.eigenvalues / exact[: len(result.eigenvalues)] - 1).max()
        stored = sum(path.stat().st_size for path in out.rglob("*") if path.is_file())
        print(
            f"{snapshots} snapshots, level {finest}, {min(blocks)} to {max(blocks)} blocks each, {size / 1e9:.2f} GB "
            f"({snapshots * 3 * 8 * (INTERVALS << finest) ** 3 / 1e12:.3g} TB as dense float64): {usage}, "
            f"{usage.cpu_seconds / sum(blocks) * 1e3:.2f} ms of CPU a block; folder {stored / 1e6:.0f} MB; "
            f"rank {result.rank}, {len(result.eigenvalues)} eigenvalues within {deviation:.1e} of the exact ones",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--folder", help="where to write; by default the system's temporary folder")
    parser.add_argument("--memory", default="2G")
    parser.add_argument("--modes", default="10")
    parser.add_argument("--scaling", action="store_true")
    arguments = parser.parse_args()
    for case in [(1, 7, 4), (1, 7, 24), (1, 18, 4)] if arguments.scaling else [(41, 7, 9)]:
        measure(*case, arguments)


if __name__ == "__main__":
    main()
