"""DMD and SPOD from the store against PyDMD and PySPOD from the files, on the 4 GB wake.

    python benchmarks/analyses.py            the whole case, in under 8 minutes once its files are written
    python benchmarks/analyses.py --small    a 64th of it, to try the command

Each time is a whole process that ends with ten modes written to disk. The peers hold their data in memory several
times over, so each gets as many snapshots as fit. streampod is timed on those parts, and on the whole series.
"""

import argparse
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
import psutil
from cases import DEFAULT_FOLDER, Wake, write_case, write_series
from measure import STREAMPOD, Measurement, measure, set_cache, table

MODES, BLOCK, MEMORY_MIB = 10, 64, 512
PEER_SECONDS = 190


def load(listing: Path) -> np.ndarray:
    """(time, y, x), in the files' float32."""
    paths = listing.read_text().splitlines()
    with h5py.File(paths[0]) as file:
        data = np.empty((len(paths), *file["u"].shape), np.float32)
    for snapshot, path in zip(data, paths, strict=True):
        with h5py.File(path) as file:
            file["u"].read_direct(snapshot)
    return data


def run_pydmd(data: np.ndarray, folder: Path) -> np.ndarray:
    from pydmd import DMD

    dmd = DMD(svd_rank=MODES, exact=True).fit(data.reshape(len(data), -1).T)
    np.save(folder / "pydmd-modes.npy", dmd.modes)
    return dmd.eigs


def run_pyspod(data: np.ndarray, folder: Path) -> np.ndarray:
    """It has no way to make the modes of one frequency alone, so it is asked for one mode at each."""
    from pyspod.spod.standard import Standard

    options = {
        "n_dft": BLOCK, "overlap": 50, "time_step": 1, "n_space_dims": 2, "n_variables": 1, "n_modes_save": 1,
        "dtype": "single", "savedir": str(folder / "pyspod"),
    }  # fmt: skip
    weights = {"weights": np.full((*data.shape[1:], 1), 1 / data[0].size), "weights_name": "mean"}
    return Standard(params=options, weights=weights).fit(data_list=data[..., None]).eigs.real[:, 0]


class Peer(NamedTuple):
    name: str
    run: Callable[[np.ndarray, Path], np.ndarray]
    copies: float  # its peak memory over the size of its data, as measured


PEERS = {"dmd": Peer("PyDMD", run_pydmd, 9.5), "spod": Peer("PySPOD", run_pyspod, 5.6)}


def time_streampod(method: str, out: Path) -> Measurement:
    cap, target = ["--memory", f"{MEMORY_MIB}M"], out.with_name(f"{method}.npy")
    options = (
        ["--rank", MODES] if method == "dmd" else ["--block", BLOCK, "--frequency", ",".join(lowest_frequencies())]
    )
    return measure([*STREAMPOD, method, out, *map(str, options), "--dt", "1", "--export", target, *cap])


def lowest_frequencies() -> list[str]:
    return [str(number / BLOCK) for number in range(1, MODES + 1)]


def disagreement(method: str, out: Path, theirs: np.ndarray) -> float:
    """The largest distance between eigenvalues, over the largest of them."""
    import streampod

    if method == "dmd":
        distances = abs(streampod.open(out).dmd(MODES, dt=1).eigenvalues - theirs[:, None]).min(axis=1)
    else:
        distances = abs(streampod.open(out).spod(BLOCK, dt=1).eigenvalues[:, 0] - theirs)
    return float(distances.max() / abs(theirs).max())


def cells(timing: Measurement) -> list[str]:
    return [f"{'over ' * timing.timed_out}{timing.seconds:.1f}", f"{timing.peak_bytes >> 20}"]


def compare(files: Path, peer_bytes: float, work: Path) -> bool:
    paths, rows, held = sorted(files.glob("u_*.h5")), [], True
    fitting = peer_bytes / paths[0].stat().st_size
    parts = {method: min(len(paths), max(2 * BLOCK, int(fitting / peer.copies))) for method, peer in PEERS.items()}
    for count in sorted({*parts.values(), len(paths)}):
        listing, out = work / f"{count}.txt", work / f"{count}.pod"
        listing.write_text("".join(f"{path}\n" for path in paths[:count]))
        set_cache(files, warm=True)
        job = measure([*STREAMPOD, "run", "--list", listing, "-o", out, "--memory", f"{MEMORY_MIB}M"])
        rows.append([count, "the POD, which makes the store", *cells(job), "", "", "", "", ""])
        for method in (method for method in PEERS if count in (parts[method], len(paths))):
            ours = time_streampod(method, out)
            held &= ours.peak_bytes <= MEMORY_MIB << 20
            rows.append([count, method.upper(), *cells(ours), "", "", "", "", ""])
            if count == parts[method]:
                theirs = measure([sys.executable, __file__, "--peer", method, listing], timeout=PEER_SECONDS)
                found = work / f"{method}-eigenvalues.npy"
                apart = "" if theirs.timed_out else f"{disagreement(method, out, np.load(found)):.1e}"
                ratio = f"{'over ' * theirs.timed_out}{theirs.seconds / ours.seconds:.0f}×"
                rows[-1][4:] = [PEERS[method].name, *cells(theirs), ratio, apart]
    header = [
        "snapshots",
        "step",
        "s",
        "peak MiB",
        "peer",
        "its s",
        "its peak MiB",
        "speed-up",
        "eigenvalues differ by",
    ]
    print(table(header, rows))
    print(f"\nThe cap of {MEMORY_MIB} MiB {'held' if held else 'was BROKEN'}.")
    return held


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, default=DEFAULT_FOLDER, help="where the generated files are kept")
    parser.add_argument("--small", action="store_true", help="250 snapshots of 256 x 256")
    room = 0.7 * psutil.virtual_memory().available / 2**30
    parser.add_argument("--peer-gib", type=float, default=room, help="memory for a peer [70 %% of what is available]")
    parser.add_argument("--peer", nargs=2, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.peer:
        method, listing = given.peer[0], Path(given.peer[1])
        np.save(listing.with_name(f"{method}-eigenvalues.npy"), PEERS[method].run(load(listing), listing.parent))
        return
    small = Wake(250, (256, 256))
    files = write_series(small, given.data / "small-wake") if given.small else write_case("wake2d", given.data)
    with tempfile.TemporaryDirectory(dir=given.data) as work:
        sys.exit(not compare(files.absolute(), given.peer_gib * 2**30, Path(work)))


if __name__ == "__main__":
    main()
