"""The other ways to a POD, each as a process of its own.

    contenders.py NAME FOLDER MODES.npy RANK ALLOWED_ERROR

Each gets the fastest reader there is, a raw read at the dataset's offset, and writes its modes as float32 rows.
`ALLOWED_ERROR` is the mean squared norm that a snapshot may lose, for the method that takes that instead of a rank.
"""

import os
import sys
from pathlib import Path

import h5py
import numpy as np

SLAB_BYTES = 384 << 20


class Files:
    def __init__(self, folder: Path) -> None:
        self.paths = sorted(folder.glob("*.h5"))
        with h5py.File(self.paths[0]) as file:
            self.offset, self.points = file["u"].id.get_offset(), file["u"].size
        self.count = len(self.paths)

    def read(self, steps: range, points: range) -> np.ndarray:
        out = np.empty((len(steps), len(points)), np.float32)
        for row, step in zip(out, steps, strict=True):
            with open(self.paths[step], "rb", buffering=0) as file:
                os.preadv(file.fileno(), [row], self.offset + 4 * points.start)
        return out

    def slabs(self, itemsize: int) -> list[range]:
        width = SLAB_BYTES // (itemsize * self.count)
        return [range(start, min(start + width, self.points)) for start in range(0, self.points, width)]

    def batches(self, size: int) -> list[range]:
        """Of at least `size` snapshots each."""
        return [range(rows[0], rows[-1] + 1) for rows in np.array_split(range(self.count), max(1, self.count // size))]


def read_once(files: Files, *_: object) -> None:
    buffer = bytearray(1 << 22)
    for path in files.paths:
        with open(path, "rb", buffering=0) as file:
            while file.readinto(buffer):
                pass


def two_pass_numpy(files: Files, target: Path, rank: int, _: float) -> None:
    """The method of snapshots: slabs of all files, syrk in float64, and a second pass for the modes in float32."""
    steps, correlation = range(files.count), np.zeros((files.count, files.count))
    for points in files.slabs(8):
        slab = files.read(steps, points).astype(np.float64)
        correlation += slab @ slab.T
        del slab
    values, vectors = np.linalg.eigh(correlation)
    weights = (vectors[:, ::-1][:, :rank] / np.sqrt(values[::-1][:rank])).T.astype(np.float32)
    offset = np.lib.format.open_memmap(target, "w+", np.float32, (rank, files.points)).offset
    with open(target, "r+b", buffering=0) as file:
        for points in files.slabs(8):
            for mode, values in enumerate(weights @ files.read(steps, points)):
                os.pwrite(file.fileno(), values, offset + 4 * (mode * files.points + points.start))


def dask_svd(files: Files, target: Path, rank: int, _: float) -> None:
    """Tall chunks, and `compute=True`, which its documentation advises for data larger than memory."""
    import dask
    import dask.array as da

    def slab(points: range) -> da.Array:
        values = dask.delayed(lambda: files.read(range(files.count), points).T)()
        return da.from_delayed(values, (len(points), files.count), np.float32)

    modes = da.linalg.svd_compressed(da.concatenate([slab(p) for p in files.slabs(12)]), rank, seed=0, compute=True)[0]
    np.save(target, modes.astype(np.float32).compute().T)


def incremental_pca(files: Files, target: Path, rank: int, _: float) -> None:
    """The smallest batches that it allows. It always centres, so the mean is written as one more row."""
    from sklearn.decomposition import IncrementalPCA

    model = IncrementalPCA(rank, copy=False)
    for steps in files.batches(rank):
        model.partial_fit(files.read(steps, range(files.points)))
    np.save(target, np.vstack([model.components_, model.mean_], dtype=np.float32))


def hapod(files: Files, target: Path, rank: int, allowed: float) -> None:
    from pymor.algorithms.hapod import inc_hapod
    from pymor.core.logger import set_log_levels
    from pymor.vectorarrays.numpy import NumpyVectorSpace

    set_log_levels({"pymor": "ERROR"})
    space, batches = NumpyVectorSpace(files.points), files.batches(100)
    snapshots = (space.from_numpy(files.read(steps, range(files.points)).astype(np.float64).T) for steps in batches)
    modes = inc_hapod(len(batches), snapshots, np.sqrt(allowed), 0.9)[0]
    np.save(target, modes[: min(rank, len(modes))].to_numpy().T.astype(np.float32))


def true_error(files: Files, target: Path) -> float:
    """The share of the energy outside the span of the rows in `target`."""
    modes = np.load(target, mmap_mode="r")
    products, overlaps, energy = np.zeros((len(modes), files.count)), np.zeros((len(modes),) * 2), 0.0
    for points in files.slabs(8):
        slab, part = (
            files.read(range(files.count), points).astype(float),
            modes[:, points.start : points.stop].astype(float),
        )
        products += part @ slab.T
        overlaps += part @ part.T
        energy += np.vdot(slab, slab)
    return 1 - np.vdot(products, np.linalg.lstsq(overlaps, products)[0]) / energy


CONTENDERS = {"read": read_once, "numpy": two_pass_numpy, "dask": dask_svd, "ipca": incremental_pca, "hapod": hapod}

if __name__ == "__main__":
    name, folder, modes_file, modes_count, allowed_error = sys.argv[1:]
    CONTENDERS[name](Files(Path(folder)), Path(modes_file), int(modes_count), float(allowed_error))
