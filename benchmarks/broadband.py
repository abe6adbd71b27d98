"""streampod beside the best peers on broadband series, and its analyses. Needs `pip install ".[benchmarks]"`."""

import argparse
import shutil
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from cases import DEFAULT_FOLDER
from measure import STREAMPOD, Measurement, measure, set_cache, table
from shear import SHEAR_CASES

import streampod

RANK = 20
TWO_RANKS = (shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec", "-n", "2")
BY_HAND = {"long": "krylov", "plane": "syrk", "volume": "syrk"}
TITLES = {"krylov": "block Krylov by hand", "syrk": "`ssyrk` by hand", "sklearn": "scikit-learn, in memory"}


def run_ours(
    data: Path, out: Path, *options: object, launcher: Sequence[str] = (), program: Sequence[object] = STREAMPOD
) -> Measurement:
    shutil.rmtree(out, ignore_errors=True)
    set_cache(data, warm=True)
    return measure([*launcher, *program, "run", data, "-o", out, "--center", "--memory", "1G", *options])


def peers(folder: Path, repeats: int) -> None:
    """Each contender's eigenvalues are held against streampod's."""
    rows, out, result = [], folder / "out.pod", folder / "peer.npz"
    for case, by_hand in BY_HAND.items():
        data, runs, misses = SHEAR_CASES[case].write(folder / case), {}, {}
        for repeat in range(repeats):  # in turns, since the machine's speed drifts
            runs.setdefault("streampod", []).append(run_ours(data, out, "--modes", RANK))
            status = streampod.info(out)
            for name in (by_hand, "sklearn")[: 1 if repeat else 2]:
                runs.setdefault(name, []).append(measure(_script("broadband_peers.py", name, data, result, RANK)))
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


def _fastest_in_turns(jobs: dict[str, Callable[[], Measurement]], repeats: int) -> dict[str, Measurement]:
    rounds = [{name: job() for name, job in jobs.items()} for _ in range(repeats)]
    return {name: min(runs[name] for runs in rounds) for name in jobs}


def _show(title: str, runs: dict[str, Measurement]) -> None:
    rows = [[name, f"{run.seconds:.1f}", run.peak_bytes >> 20] for name, run in runs.items()]
    print(table([title, "seconds", "peak, MiB"], rows))


def _script(name: str, *arguments: object) -> list[object]:
    return [sys.executable, Path(__file__).with_name(name), *arguments]


def long_series(folder: Path, repeats: int) -> None:
    out = folder / "out.pod"
    tenth, whole = (SHEAR_CASES[case].write(folder / case) for case in ("long-tenth", "long"))
    jobs = {
        "a tenth of the snapshots": lambda: run_ours(tenth, out, "--modes", RANK),
        "one rank, one thread": lambda: run_ours(whole, out, "--modes", RANK, "--threads", 1),
        "two ranks": lambda: run_ours(whole, out, "--modes", RANK, launcher=TWO_RANKS),
        "the POD": lambda: run_ours(whole, out, "--modes", RANK),
    }
    for line in ("spod --block 256", "dmd --rank 50"):
        name, *options = line.split()
        jobs[f"`{line}`"] = partial(measure, [*STREAMPOD, name, out, *options, "--dt=1", "--memory=1G"])
    _show("on the long series", _fastest_in_turns(jobs, repeats))


def long_wake(folder: Path, repeats: int) -> None:
    job = _script("lazy_wake.py", folder / "out.pod")
    jobs = {"one rank": partial(measure, job), "two ranks": partial(measure, [*TWO_RANKS, *job])}
    _show("6,000 x 1024² of wake", _fastest_in_turns(jobs, repeats))


def slow_source(folder: Path, repeats: int) -> None:
    rows, out = [], folder / "out.pod"
    for case in BY_HAND:
        data = SHEAR_CASES[case].write(folder / case)
        set_cache(data, warm=True)
        reading = measure(_script("slow_disk.py", 0, "read", data)).seconds
        for options in [f"--modes={RANK}", "--error=1%"][: 1 + (case == "plane")]:
            job = partial(run_ours, data, out, options, program=_script("slow_disk.py", 0))
            seconds = min(job().seconds for _ in range(repeats))
            rows.append([case, f"`{options}`", f"{reading:.1f}", f"{seconds:.1f}", f"{seconds / reading:.2f}"])
    print(table(["from 200 MB/s", "", "one read, s", "streampod, s", "ratio"], rows))


def zlib_series(folder: Path, repeats: int) -> None:
    data = SHEAR_CASES["zlib"].write_netcdf(folder / "zlib")
    load = "import sys, xarray; [xarray.load_dataset(name) for name in sys.argv[1:]]"
    in_threads = "import sys, xarray; xarray.open_mfdataset(sys.argv[1:], parallel=True).load()"
    jobs = {"streampod": partial(run_ours, data, folder / "out.pod", "--modes", RANK)}
    for name, code in (("xarray, only loading", load), ("the same through dask", in_threads)):
        jobs[name] = partial(measure, [sys.executable, "-c", code, *sorted(data.iterdir())])
    _show("NetCDF-4 with zlib", _fastest_in_turns(jobs, repeats))


def small_grid(folder: Path, repeats: int) -> None:
    data, out, result = SHEAR_CASES["small-grid"].write(folder / "small-grid"), folder / "out.pod", folder / "peer.npz"
    jobs = {
        "streampod": partial(run_ours, data, out),
        "`verify --inputs`": partial(measure, [*STREAMPOD, "verify", out, "--inputs", "--memory=1G"]),
        "dense numpy": lambda: measure(
            _script("broadband_peers.py", "dense", data, result, streampod.info(out)["rank"])
        ),
    }
    runs = _fastest_in_turns(jobs, repeats)
    result.unlink()
    _show(f"20,000 x 72² with {streampod.info(out)['rank']} modes", runs)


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
    known = peers, slow_source, long_series, long_wake, default_error, zlib_series, small_grid
    parts = {part.__name__.replace("_", "-"): part for part in known}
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
