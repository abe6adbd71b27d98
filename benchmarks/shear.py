"""Broadband series as experiments and turbulence codes give them: a turbulent shear layer, with noise."""

import itertools
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from scipy import fft

NOISE = 0.02  # of the eddies' rms
_LARGEST_EDDY = 3  # wavenumber


class Shear(NamedTuple):
    """A tanh profile, and eddies with an energy spectrum of k^(-5/3) that drift with it and forget their past."""

    count: int
    shape: tuple[int, ...]
    steps_in_file: int = 1
    turnover: float = 12.0  # snapshots over which the largest eddies decorrelate; smaller ones go as k^(-2/3)
    cutoff: float = math.inf  # the wavenumber beyond which there is only noise

    def snapshots(self) -> Iterator[np.ndarray]:
        random, shape = np.random.default_rng(3), self.shape
        waves = np.meshgrid(
            *(np.fft.fftfreq(length) * shape[-1] for length in shape[:-1]), np.arange(shape[-1] // 2 + 1), sparse=True,
            indexing="ij",
        )  # fmt: skip
        k = np.sqrt(sum(wave**2 for wave in waves))
        variance = k**2 * (_LARGEST_EDDY**2 + k**2) ** (-(5 / 3 + len(shape) + 1) / 2)
        variance *= np.exp(-((k / self.cutoff) ** 4))
        amplitude = np.sqrt(variance / (4 * variance.sum()))
        memory = np.exp(-((k / _LARGEST_EDDY) ** (2 / 3)) / self.turnover)
        carried = (memory * np.exp(-2j * np.pi * waves[-1] / (8 * self.turnover))).astype(np.complex64)
        renewed = (amplitude * np.sqrt(1 - memory**2)).astype(np.float32)
        across = np.linspace(-1, 1, shape[0], dtype=np.float32).reshape(-1, *[1] * (len(shape) - 1))
        mean, envelope = 5 + 3 * np.tanh(4 * across), 0.15 + np.exp(-4 * across**2)

        def kicks() -> np.ndarray:
            return random.standard_normal((*k.shape, 2), np.float32).view(np.complex64)[..., 0]

        eddies = amplitude.astype(np.float32) * kicks()
        for _ in range(self.count):
            eddies = carried * eddies + renewed * kicks()
            field = envelope * fft.irfftn(eddies, shape, norm="forward")
            yield mean + field + np.float32(NOISE * field.std()) * random.standard_normal(shape, np.float32)

    def write(self, folder: Path) -> Path:
        """Unless it is there: the dataset `u` in HDF5 files, with a first axis of time if they hold several steps."""
        names = [folder / f"u_{first:05d}.h5" for first in range(0, self.count, self.steps_in_file)]
        if not names[-1].exists() or names[-1].stat().st_size < 4 * math.prod(self.shape) * self.steps_in_file:
            folder.mkdir(parents=True, exist_ok=True)
            snapshots = self.snapshots()
            for name in names:
                values = np.stack(list(itertools.islice(snapshots, self.steps_in_file)))
                with h5py.File(name, "w") as file:
                    file["u"] = values if self.steps_in_file > 1 else values[0]
                    if self.steps_in_file > 1:
                        file["u"].dims[0].label = "time"
            os.sync()
        return folder

    def write_netcdf(self, folder: Path) -> Path:
        """Unless it is there: NetCDF-4 files as archives have them, with zlib, shuffle and a chunk for each step."""
        import netCDF4

        names = [folder / f"u_{first:05d}.nc" for first in range(0, self.count, self.steps_in_file)]
        if not names[-1].exists():
            folder.mkdir(parents=True, exist_ok=True)
            snapshots, axes = self.snapshots(), ("time", *"zyx"[-len(self.shape) :])
            for number, name in enumerate(names):
                with netCDF4.Dataset(draft := name.with_suffix(".partial"), "w") as file:
                    for axis, length in zip(axes, (None, *self.shape), strict=True):
                        file.createDimension(axis, length)
                    times = np.arange(self.steps_in_file) + number * self.steps_in_file
                    file.createVariable("time", "f8", axes[:1])[:] = times
                    values = file.createVariable("u", "f4", axes, "zlib", complevel=4, chunksizes=(1, *self.shape))
                    values[:] = np.stack(list(itertools.islice(snapshots, self.steps_in_file)))
                draft.rename(name)
            os.sync()
        return folder


SHEAR_CASES = {
    "small-grid": Shear(20_000, (72, 72), steps_in_file=1000, cutoff=11.5),
    "zlib": Shear(1460, (361, 720), steps_in_file=365),
    "long": Shear(20_000, (192, 256), steps_in_file=1000),
    "plane": Shear(1000, (1024, 1024)),
    "volume": Shear(400, (96, 160, 160)),
    "long-tenth": Shear(2000, (192, 256), steps_in_file=1000),
}
