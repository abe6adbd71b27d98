"""streampod beside the best peers on broadband series, and its analyses. Needs `pip install ".[benchmarks]"`."""

import argparse
import shutil
import sys
import time
from pathlib import Path

import numpy as np
from cases import DEFAULT_FOLDER
from measure import STREAMPOD, Measurement, measure, set_cache, table
from shear import SHEAR_CASES

import streampod

RANK = 20
BY_HAND = {"long": "krylov", "plane": "syrk", "volume": "syrk"}
TITLES = {"krylov": "block Krylov by hand", "syrk": "`ssyrk` by hand", "sklearn": "scikit-learn, in memory"}


def run_ours(data: Path, out: Path, *options: object, launcher: tuple[str, ...] = ()) -> Measurement:
    shutil.rmtree(out, ignore_errors=True)
    set_cache(data, warm=True)
    return measure([*launcher, *STREAMPOD, "run", data, "-o", out, "--center", "--memory", "1G", *options])


def peers(folder: Path, repeats: int) -> None:
    """Each contender's eigenvalues are held against streampod's."""
    rows, out, result = [], folder / "out.pod", folder / "peer.npz"
    for case, by_hand in BY_HAND.items():
        data, runs, misses = SHEAR_CASES[case].write(folder / case), {}, {}
        for repeat in range(repeats):  # in turns, since the machine's speed drifts
            runs.setdefault("streampod", []).append(run_ours(data, out, "--modes", RANK))
            status = streampod.info(out)
            for name in (by_hand, "sklearn")[: 1 if repeat else 2]:
                script = Path(__file__).with_name("broadband_peers.py")
                runs.setdefault(name, []).append(measure([sys.executable, script, name, data, result, RANK]))
                misses[name] = abs(np.load(result)["eigenvalues"] / status["eigenvalues"][:RANK] - 1).max()
        for name, own in runs.items():
            last = f"{misses[name]:.0e}" if name in misses else ""
            disk = "" if name in misses else f"{100 * status['disk_bytes'] / status['input_bytes']:.0f}"
            rows.append(
                [case, TITLES.get(name, name), f"{min(own).seconds:.1f}", min(own).peak_bytes >> 20, disk, last]
            )
        set_cache(data, warm=False)
    result.unlink()
    print(table(["case", "contender", "seconds", "peak, MiB", "OUT, % of input", "eigenvalues differ by"], rows))


def long_series(folder: Path, repeats: int) -> None:
    out = folder / "out.pod"
    tenth, whole = (SHEAR_CASES[case].write(folder / case) for case in ("long-tenth", "long"))
    ranks = (shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec", "-n", "2")
    jobs = {
        "a tenth of the snapshots": lambda: run_ours(tenth, out, "--modes", RANK),
        "one rank, one thread": lambda: run_ours(whole, out, "--modes", RANK, "--threads", 1),
        "two ranks": lambda: run_ours(whole, out, "--modes", RANK, launcher=ranks),
        "the POD": lambda: run_ours(whole, out, "--modes", RANK),
    }
    rows = [[name, f"{min(job().seconds for _ in range(repeats)):.1f}"] for name, job in jobs.items()]
    for line in ("spod --block 256", "dmd --rank 50"):
        name, *options = line.split()
        rows.append([f"`{line}`", f"{measure([*STREAMPOD, name, out, *options, '--dt=1', '--memory=1G']).seconds:.1f}"])
    print(table(["on the long series", "seconds"], rows))


def default_error(folder: Path, _: int) -> None:
    out = folder / "out.pod"
    seconds = run_ours(SHEAR_CASES["plane"].write(folder / "plane"), out).seconds
    status = streampod.info(out)
    stored, disk = (status[name] / status["input_bytes"] for name in ("store_bytes", "disk_bytes"))
    print(f"plane at --error 1%: {status['rank']} modes in {seconds:.1f} s; snapshots {stored:.0%}, OUT {disk:.0%}")
    start, result = time.perf_counter(), streampod.open(out)
    for mode in range(result.rank):
        result.modes[mode]
    print(f"a loop over all its modes: {time.perf_counter() - start:.0f} s")


def main() -> None:
    parts = {part.__name__.replace("_", "-"): part for part in (peers, long_series, default_error)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--repeats", type=int, default=3, help="the fastest run counts")
    parser.add_argument("--folder", type=Path, default=DEFAULT_FOLDER)
    options = parser.parse_args()
    for name in options.parts:
        parts[name](options.folder, options.repeats)
    shutil.rmtree(options.folder / "out.pod", ignore_errors=True)


if __name__ == "__main__":
    main()
