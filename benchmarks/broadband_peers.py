"""The best ways by hand to a few centred modes of a broadband series, each as a process of its own.

    broadband_peers.py NAME FOLDER RESULT.npz RANK

They read by raw offset. But for the two that hold all data in memory, they work in float32 and in pieces.
"""

import os
import resource
import sys
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

SLAB_BYTES = 96 << 20  # from 48 to 192 MiB all are about as fast, and smaller ones slower
KRYLOV_PASSES, EXTRA_VECTORS = 5, 12


class Files:
    """The dataset `u` in each file: one snapshot, or with an axis labelled time as many as in the first."""

    def __init__(self, folder: Path) -> None:
        self.paths = sorted(folder.glob("*.h5"))
        with h5py.File(self.paths[0]) as file:
            values = file["u"]
            self.offset, self.steps = values.id.get_offset(), len(values) if values.dims[0].label else 1
            self.points = values.size // self.steps
        self.count = self.steps * len(self.paths)
        resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
        self.descriptors = [os.open(path, os.O_RDONLY) for path in self.paths]

    def read(self, first: int, points: range, out: np.ndarray) -> np.ndarray:
        """The snapshots from `first` on. Whole ones must lie in one file, or be one a file."""
        whole = len(points) == self.points and self.steps > 1
        for step, target in enumerate([out] if whole else out, first):
            place = self.offset + 4 * (step % self.steps * self.points + points.start)
            os.preadv(self.descriptors[step // self.steps], [target], place)
        return out

    def batches(self) -> Iterator[np.ndarray]:
        """Runs of whole snapshots, in one buffer."""
        size = max(n for n in range(1, self.steps + 1) if not self.steps % n and 4 * n * self.points <= SLAB_BYTES)
        buffer = np.empty((size, self.points), np.float32)
        return (self.read(first, range(self.points), buffer) for first in range(0, self.count, size))

    def slabs(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Runs of points of all snapshots, in one buffer."""
        width = SLAB_BYTES // (4 * self.count)
        buffer = np.empty(self.count * width, np.float32)
        for start in range(0, self.points, width):
            points = range(start, min(start + width, self.points))
            slab = buffer[: self.count * len(points)].reshape(self.count, -1)
            yield slice(points.start, points.stop), self.read(0, points, slab)


def syrk(files: Files, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """The method of snapshots: `ssyrk` on centred slabs, and a second pass for the modes."""
    correlation = np.zeros((files.count, files.count))
    for _, slab in files.slabs():
        slab -= np.full(files.count, 1 / files.count, np.float32) @ slab
        correlation += slab @ slab.T  # which numpy hands to `ssyrk`
    values, vectors = np.linalg.eigh(correlation, UPLO="U")
    values, vectors = values[::-1][:rank], vectors[:, ::-1][:, :rank]
    vectors -= vectors.mean(axis=0)  # so that the second pass needs no centring
    weights, modes = (vectors / np.sqrt(values)).T.astype(np.float32), np.empty((rank, files.points), np.float32)
    for points, slab in files.slabs():
        modes[:, points] = weights @ slab
    return values, modes


def krylov(files: Files, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """Block Krylov on the covariance: a pass for the mean, and then both products in each pass."""
    mean = sum(np.ones(len(batch), np.float32) @ batch for batch in files.batches()) / np.float32(files.count)
    block = np.random.default_rng(0).standard_normal((files.points, rank + EXTRA_VECTORS), np.float32)
    basis, images = (np.empty((files.points, 0), np.float32) for _ in range(2))
    for _ in range(KRYLOV_PASSES):
        for _ in range(2):
            block = np.linalg.qr(block - basis @ (basis.T @ block))[0]
        image, shift = np.zeros(block.T.shape, np.float32), mean @ block
        for batch in files.batches():
            coefficients = batch @ block - shift
            image += coefficients.T @ batch - np.outer(coefficients.sum(axis=0), mean)
        basis, images, block = np.hstack([basis, block]), np.hstack([images, image.T]), image.T
    values, vectors = np.linalg.eigh((basis.T @ images).astype(float))
    return values[::-1][:rank], (basis @ vectors[:, ::-1][:, :rank].astype(np.float32)).T


def scikit_learn(files: Files, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """Randomised PCA, with all data in memory."""
    from sklearn.decomposition import PCA

    data = np.empty((files.count, files.points), np.float32)
    for first in range(0, files.count, files.steps):
        files.read(first, range(files.points), data[first : first + files.steps])
    model = PCA(rank, svd_solver="randomized", copy=False, random_state=0).fit(data)
    return model.singular_values_.astype(float) ** 2, model.components_


def dense(files: Files, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """For far more snapshots than points: all in memory, and the eigenvectors of the covariance in float64."""
    data = np.concatenate([batch.astype(float) for batch in files.batches()])
    data -= data.mean(axis=0)
    modes = np.ascontiguousarray(np.linalg.eigh(data.T @ data)[1][:, ::-1][:, :rank])
    coefficients = data @ modes
    return np.einsum("ij,ij->j", coefficients, coefficients), modes.T


PEERS = {"dense": dense, "syrk": syrk, "krylov": krylov, "sklearn": scikit_learn}

if __name__ == "__main__":
    name, folder, target, wanted = sys.argv[1:]
    series = Files(Path(folder))
    squares, found = PEERS[name](series, int(wanted))
    np.savez(target, eigenvalues=squares / (series.count * series.points), modes=found)
