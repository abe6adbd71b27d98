"""The generated series that the benchmarks run on. Each is seeded, and written as one HDF5 file a snapshot."""

import math
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np

DEFAULT_FOLDER = Path(os.environ.get("STREAMPOD_BENCHMARK_DATA", Path(tempfile.gettempdir()) / "streampod-benchmarks"))


class Wake:
    """48 Gaussian vortices of alternating sign and several sizes, drifting along the last axis at their own speeds."""

    def __init__(self, count: int, shape: tuple[int, ...], noise: float = 0.0, smallest: float = 0.006) -> None:
        random = np.random.default_rng(1)
        self.count, self.shape, self.noise = count, shape, noise
        self.radii = smallest * 4 ** random.random(48)
        self.strengths = (-1) ** np.arange(48) * random.uniform(0.5, 1.5, 48)
        self.starts, self.speeds = random.random(48), random.uniform(1.5, 2.0, 48)
        self.across = np.ones((48, 1))
        for length in shape[:-1]:
            profile = self._profiles(np.arange(length) / length - random.normal(0.5, 0.07, (48, 1)))
            self.across = (self.across[:, :, None] * profile[:, None, :]).reshape(48, -1)

    def _profiles(self, distances: np.ndarray) -> np.ndarray:
        return np.exp(-np.minimum(0.5 * (distances / self.radii[:, None]) ** 2, 200))

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, step: int) -> np.ndarray:
        centres = (self.starts + self.speeds * step / self.count) % 1
        along = self._profiles(np.arange(self.shape[-1]) / self.shape[-1] - centres[:, None])
        along *= (self.strengths * np.sin(np.pi * centres))[:, None]  # born at one end, faded at the other
        field = (self.across.T @ along).astype(np.float32).reshape(self.shape)
        if self.noise:
            level = np.float32(self.noise * np.sqrt(np.mean(np.square(field, dtype=float))))
            field += level * np.random.default_rng(step).standard_normal(self.shape, np.float32)
        return field


class Turbulence:
    """Random waves with an energy spectrum of k^(-5/3) up to the grid's scale, each turning at its eddy's rate."""

    def __init__(self, count: int, shape: tuple[int, int]) -> None:
        random = np.random.default_rng(2)
        self.count, self.shape = count, shape
        k = np.hypot(np.fft.fftfreq(shape[0], 1 / shape[0])[:, None], np.arange(shape[1] // 2 + 1))
        amplitudes = k**2 / (4**2 + k**2) ** (1 + 2 / 3) * np.exp(-((k / (shape[0] / 3)) ** 2))
        self.waves = (amplitudes * np.exp(2j * np.pi * random.random(k.shape))).astype(np.complex64)
        self.rates = (5 * k ** (2 / 3) * random.standard_normal(k.shape)).astype(np.float32)

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, step: int) -> np.ndarray:
        angles = self.rates * np.float32(step / self.count)
        return np.fft.irfft2(self.waves * (np.cos(angles) + 1j * np.sin(angles)), self.shape, norm="forward")


class Noise:
    def __init__(self, count: int, shape: tuple[int, ...]) -> None:
        self.count, self.shape = count, shape

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, step: int) -> np.ndarray:
        return np.random.default_rng(step).standard_normal(self.shape, np.float32)


Case = Wake | Turbulence | Noise

CASES: dict[str, Callable[[], Case]] = {
    "wake2d": lambda: Wake(1000, (1024, 1024)),
    "wake3d": lambda: Wake(250, (160, 160, 160), smallest=0.012),
    "turbulence": lambda: Turbulence(1000, (1024, 1024)),
    "noisy-wake": lambda: Wake(1000, (1024, 1024), noise=0.01),
    "noise": lambda: Noise(1000, (1024, 1024)),
}


def write_series(series: Case, folder: Path) -> Path:
    """Write what is not there yet: the dataset `u` in `u_<step>.h5`."""
    folder.mkdir(parents=True, exist_ok=True)
    for step in range(len(series)):
        path = folder / f"u_{step:05d}.h5"
        if not path.exists() or path.stat().st_size < 4 * math.prod(series.shape):
            with h5py.File(path, "w") as file:
                file["u"] = series[step].astype(np.float32)
    os.sync()
    return folder


def write_case(name: str, folder: Path = DEFAULT_FOLDER) -> Path:
    """Returns the case's own folder, inside `folder`."""
    return write_series(CASES[name](), folder / name)
