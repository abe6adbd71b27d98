"""The experiments of Krah, Engels, Schneider and Reiss, with `legendre` on the same axes.

    python benchmarks/paper.py [--cylinder DATA/cylinder] [-o docs/figures]

It prints the numbers and draws the figures of docs/paper.md. Errors of the bumps are measured on the dense grid.
"""

import argparse
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from scipy import ndimage, sparse

import streampod
from streampod.bases.adaptive.config import AdaptiveConfig, snapshots_of
from streampod.bases.adaptive.embedding import Embedding
from streampod.bases.adaptive.rounding import adapted
from streampod.bases.adaptive.spill import Workspace
from streampod.core.settings import parse_settings
from streampod.sources.opening import open_series

POINTS, SIDE, SNAPSHOTS, BUMPS, RANK, SAMPLES = 1024, 30.0, 128, 225, 30, 35
MASS = [-1.482905070349005e-07, -7.592473960186964e-05, 0.002795127767100863, -0.04024485728521606, 0.13704178233326222]
MASS = [*MASS, 0.8009680404299244, *MASS[::-1]]
THRESHOLDS = [1.0, 1e-1, 1e-2, 1e-3, 1e-4]
TOLERANCES = [1e-1, 1e-2, 1e-3, 1e-4, 1e-5]
LEGENDRE = {"color": "C3", "marker": "s", "label": "legendre"}


def weighted(field: np.ndarray) -> np.ndarray:
    """Times the mass matrix of the fourth-order interpolant."""
    for axis in (0, 1):
        field = ndimage.convolve1d(field, MASS, axis, mode="wrap")
    return field


class Bumps:
    """The paper's series, made on demand. The box has side 1 in streampod, so `scaled` converts its thresholds."""

    def __init__(self, decay: float) -> None:
        x = np.arange(POINTS) * SIDE / POINTS
        squares = np.add.outer((x % 2 - 1) ** 2, (x % 2 - 1) ** 2)
        self.shapes = np.exp(-1 / np.maximum(1 - squares, 1e-3))
        self.owners = np.add.outer(15 * (x // 2), x // 2).astype(int)
        frequencies = np.random.default_rng(0).permutation(BUMPS) + 1
        times = np.linspace(0, 2 * np.pi, SNAPSHOTS)
        self.amplitudes = np.exp(-np.arange(1, BUMPS + 1) / decay) * np.sin(np.pi * np.outer(times, frequencies))
        self.matrix = sparse.csr_array((self.shapes.ravel(), (self.owners.ravel(), np.arange(POINTS**2))))

    def __len__(self) -> int:
        return SNAPSHOTS

    def __getitem__(self, step: int) -> np.ndarray:
        return self.amplitudes[step][self.owners] * self.shapes

    def coordinates(self, weigh: Any) -> np.ndarray:
        """The snapshots in the orthonormal basis of the bumps."""
        return self.amplitudes * np.sqrt(self.matrix @ weigh(self.shapes).ravel()) / POINTS


def scaled(eps: float) -> float:
    """The L² norm in the threshold is not divided by the area, and an array without coordinates has area 1."""
    return eps * SIDE


class Adaptation(NamedTuple):
    error: float  # relative, in L²
    blocks: float  # a snapshot


def adaptation(inputs: Any, every: int = 1, **options: Any) -> Adaptation:
    """The paper's `adapt` alone, without rounding."""
    settings = parse_settings(options | {"wavelet": "cdf44"})
    series = open_series(inputs, settings.read)
    recipe = AdaptiveConfig.for_series(series, settings)
    embedding, rows = Embedding(recipe.geometry), []
    for index, step in list(snapshots_of(series))[every // 2 :: every]:
        points = list(recipe.read(series, index, step, Workspace()).fields)
        fields = adapted(points, recipe.threshold, embedding)
        rows += [(field.lost**2, field.energy, field.details.grid.leaves) for field in fields]
    lost, energy, blocks = np.mean(rows, axis=0)
    return Adaptation(np.sqrt(lost / energy), blocks)


@contextmanager
def decomposed(inputs: Any, **options: Any) -> Iterator[Any]:
    with tempfile.TemporaryDirectory() as folder:
        yield streampod.pod(inputs, Path(folder, "out.pod"), **options)


def stored_bytes(result: Any) -> int:
    return streampod.info(result.path)["store_bytes"]


def stored(inputs: Any, **options: Any) -> tuple[int, float]:
    """The bytes of the stored snapshots, and their certified relative error."""
    with decomposed(inputs, modes=1, **options) as result:
        return stored_bytes(result), np.sqrt(result.compression_error)


def slope(x: Any, y: Any) -> float:
    return np.polyfit(np.log(x), np.log(y), 1)[0]


def numbers(values: Any) -> str:
    return " ".join(f"{value:.2g}" for value in values)


def panels(*labels: tuple[str, str]) -> Any:
    axes = plt.subplots(1, len(labels), figsize=(3.4 * len(labels), 3.1), layout="constrained")[1]
    for panel, (x, y) in zip(axes, labels, strict=True):
        panel.set(xlabel=x, ylabel=y)
    return axes


def save(path: Path) -> None:
    for panel in plt.gcf().axes:
        panel.legend(fontsize=7)
    plt.savefig(path, dpi=80)
    plt.close()


def compression(figures: Path) -> None:
    snapshot, thresholds = Bumps(3)[42][None], 10.0 ** np.arange(0, -11, -1)
    error = "relative L² error"
    by_eps, by_factor, by_bytes = panels(
        ("ε, or tolerance", error), ("share of blocks", error), ("share of bytes", error)
    )
    for size in (17, 33, 65):
        errors, blocks = np.transpose([adaptation(snapshot, adapt=scaled(eps), block_size=size) for eps in thresholds])
        factors, style = blocks * (size - 1) ** 2 / POINTS**2, {"marker": "o", "label": f"cdf44, Bs = {size}"}
        by_eps.loglog(thresholds, errors, **style)
        by_factor.loglog(factors, errors, **style)
        runs = [stored(snapshot, wavelet="cdf44", adapt=scaled(eps), block_size=size) for eps in thresholds]
        by_bytes.loglog(*(np.array(runs) / [snapshot.nbytes, 1]).T, **style)
        print(f"Bs = {size}: slope {slope(thresholds[1:], errors[1:]):.2f}; error / ε {numbers(errors / thresholds)}")
        print(f"  share of blocks {numbers(factors)}\n  bytes {numbers(size for size, _ in runs)}")
    sizes, errors = np.transpose([stored(snapshot, tolerance=tolerance) for tolerance in thresholds[1:]])
    print(f"legendre: error / tolerance {numbers(errors / thresholds[1:])}\n  bytes {numbers(sizes)}")
    by_eps.loglog(thresholds[1:], errors, **LEGENDRE)
    by_eps.loglog(thresholds, thresholds, "k--", label="ε")
    by_bytes.loglog(sizes / snapshot.nbytes, errors, **LEGENDRE)
    save(figures / "bumps-compression.png")


class Run(NamedTuple):
    eigenvalues: np.ndarray
    errors: np.ndarray  # the true share of energy lost, by rank
    deviation: float  # their mean distance from the exact POD's
    store_bytes: int


def truncation_errors(coordinates: np.ndarray) -> np.ndarray:
    squares = np.linalg.svd(coordinates, compute_uv=False) ** 2
    return squares[::-1].cumsum()[::-1][1 : RANK + 1] / squares.sum()


def run_bumps(bumps: Bumps, weigh: Any, **options: Any) -> Run:
    with decomposed(bumps, modes=RANK, **options) as result:
        modes = np.array([result.modes[k] for k in range(result.rank)]).reshape(result.rank, -1)
        duals = np.array([weigh(mode.reshape(POINTS, POINTS)).ravel() for mode in modes]).T / POINTS**2
        products, overlaps, weights = bumps.amplitudes @ (bumps.matrix @ duals), modes @ duals, result.coefficients
        coordinates = bumps.coordinates(weigh)
        rebuilt = (overlaps * (weights.T @ weights)).cumsum(axis=0).cumsum(axis=1).diagonal()
        errors = 1 - (2 * (weights * products).sum(axis=0).cumsum() - rebuilt) / (coordinates**2).sum()
        errors = np.pad(errors, (0, RANK - len(errors)), "edge")
        return Run(
            result.eigenvalues[:RANK], errors, abs(errors - truncation_errors(coordinates)).mean(), stored_bytes(result)
        )


def randomised_errors(coordinates: np.ndarray, samples: int) -> np.ndarray:
    """Of the randomised SVD without power iterations."""
    basis = np.linalg.qr(coordinates.T @ np.random.default_rng(1).standard_normal((SNAPSHOTS, samples)))[0]
    squares = np.linalg.svd(coordinates @ basis, compute_uv=False) ** 2
    return 1 - squares.cumsum()[:RANK] / (coordinates**2).sum()


def decomposition(decay: float, figures: Path) -> None:
    bumps, ranks = Bumps(decay), np.arange(1, RANK + 1)
    coordinates = bumps.coordinates(weighted)
    exact = truncation_errors(coordinates)
    paper = [run_bumps(bumps, weighted, wavelet="cdf44", adapt=scaled(eps), block_size=33) for eps in THRESHOLDS]
    legendre = [run_bumps(bumps, np.asarray, tolerance=tolerance) for tolerance in TOLERANCES]
    counts = [adaptation(bumps, 16, adapt=scaled(eps), block_size=33) for eps in THRESHOLDS]
    values = np.array([count.blocks for count in counts]) * SNAPSHOTS * 33**2
    deviations, others = ([run.deviation for run in runs] for runs in (paper, legendre))
    samples = np.array([30, SAMPLES, 45, 60, 90])
    randomised = [abs(randomised_errors(coordinates, count) - exact).mean() for count in samples]

    spectrum, total = panels(("k", "eigenvalue"), ("rank", "total error"))
    eigenvalues = np.linalg.svd(coordinates, compute_uv=False)[:RANK] ** 2 / SNAPSHOTS
    styles = [{"color": plt.cm.Blues(0.35 + 0.15 * n), "label": f"ε = {eps:g}"} for n, eps in enumerate(THRESHOLDS)]
    styles.append({"color": "C3", "ls": "--", "label": f"legendre, {TOLERANCES[2]:g}"})
    for run, style in zip([*paper, legendre[2]], styles, strict=True):
        spectrum.semilogy(ranks[: len(run.eigenvalues)], run.eigenvalues, **style)
        total.semilogy(ranks, run.errors, **style)
    spectrum.semilogy(ranks, eigenvalues, "k.", label="exact")
    total.semilogy(ranks, exact, "k.", label="exact POD")
    total.semilogy(ranks, randomised_errors(coordinates, SAMPLES), "C2:", label=f"randomised, q = {SAMPLES}")
    save(figures / f"bumps-{decay:g}-spectra.png")

    label = "mean distance from the POD's error"
    by_eps, by_memory = panels(("ε, or tolerance", label), ("MB", label))
    by_eps.loglog(THRESHOLDS, deviations, "o-", label="cdf44")
    by_eps.loglog(TOLERANCES, others, **LEGENDRE)
    by_eps.loglog([1, 1e-5], [1, 1e-10], "k--", label="ε²")
    by_memory.loglog(8e-6 * values, deviations, "o:", color="C0", label="cdf44, blocks as float64")
    by_memory.loglog([run.store_bytes / 1e6 for run in paper], deviations, "o-", label="cdf44, as stored")
    by_memory.loglog([run.store_bytes / 1e6 for run in legendre], others, **LEGENDRE)
    by_memory.loglog(
        8e-6 * samples * POINTS**2, np.maximum(randomised, 1e-16), "C2^-", label="randomised, q = 30 to 90"
    )
    save(figures / f"bumps-{decay:g}-errors.png")

    worst = [abs(run.eigenvalues / eigenvalues[: len(run.eigenvalues)] - 1).max() for run in paper]
    print(f"Δλ = {decay:g}, ε = {numbers(THRESHOLDS)}; tolerances {numbers(TOLERANCES)}")
    print(f"  compression error {numbers(count.error for count in counts)}; worst of 30 eigenvalues {numbers(worst)}")
    print(f"  distance from the POD's error {numbers(deviations)}, slope {slope(THRESHOLDS[1:], deviations[1:]):.2f}")
    print(
        f"  MB as float64 blocks {numbers(8e-6 * values)}; as stored {numbers(run.store_bytes / 1e6 for run in paper)}"
    )
    print(f"  legendre {numbers(others)}, slope {slope(TOLERANCES, others):.2f}")
    print(f"  MB as stored by legendre {numbers(run.store_bytes / 1e6 for run in legendre)}")
    print(
        f"  randomised, q = {numbers(samples)}: {numbers(randomised)}; MB {numbers(8e-6 * samples * POINTS**2)}",
        flush=True,
    )


def cylinder(folder: Path, figures: Path) -> None:
    options, thresholds = {"fields": ["ux", "uy"], "select": "time=0:64:4"}, 10.0 ** np.arange(0, -6, -1)
    errors, blocks = np.transpose([adaptation(folder, adapt=eps, **options) for eps in thresholds])
    sizes, certified = np.transpose([stored(folder, adapt=eps, **options) for eps in thresholds])
    with decomposed(folder, modes=1, tolerance=0, **options) as result:
        dense = np.array([result.snapshots[step] for step in range(len(result.times))])
    other_sizes, others = np.transpose([stored(dense, component_axis=1, tolerance=t) for t in thresholds[1:]])
    by_eps, by_size = panels(("ε, or tolerance", "relative L² error"), ("ε, or tolerance", "kB a snapshot"))
    by_eps.loglog(thresholds, errors, "o-", label="cdf44")
    by_eps.loglog(thresholds[1:], others, **LEGENDRE)
    by_eps.loglog(thresholds, thresholds, "k--", label="ε")
    by_size.loglog(thresholds, blocks * 2 * 17**2 * 8e-3, "o:", color="C0", label="cdf44, blocks as float64")
    by_size.loglog(thresholds, sizes / len(dense) / 1e3, "o-", label="cdf44, as stored")
    by_size.loglog(thresholds[1:], other_sizes / len(dense) / 1e3, **LEGENDRE)
    save(figures / "cylinder.png")
    print(f"cylinder, ε = {numbers(thresholds)}: error {numbers(errors)}; certified {numbers(certified)}")
    print(f"  share of 4096 blocks {numbers(blocks / 4096)}; kB a snapshot {numbers(sizes / len(dense) / 1e3)}")
    print(f"  legendre, from 0.1: error {numbers(others)}; kB a snapshot {numbers(other_sizes / len(dense) / 1e3)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cylinder", type=Path, help="the folder of the adaptive cylinder series")
    parser.add_argument("-o", "--figures", type=Path, default=Path(__file__).parents[1] / "docs" / "figures")
    arguments = parser.parse_args()
    arguments.figures.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", UserWarning)  # the notices of a hundred runs
    compression(arguments.figures)
    if arguments.cylinder:
        cylinder(arguments.cylinder, arguments.figures)
    for decay in (3, 100):
        decomposition(decay, arguments.figures)


if __name__ == "__main__":
    main()
