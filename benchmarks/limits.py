"""Jobs that do not fit their memory cap in one way or another, measured from outside the process."""

import argparse
import json
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
from cases import DEFAULT_FOLDER, Noise, Wake, write_case, write_series
from measure import STREAMPOD, measure, set_cache, table

Row = list[object]


def job(title: str, data: Path, folder: Path, memory: str, *options: object, **how: object) -> Row:
    out = folder / "out.pod"
    shutil.rmtree(out, ignore_errors=True)
    launcher = how.pop("launcher", [])
    run = measure([*launcher, *STREAMPOD, "run", data, "-o", out, "--memory", memory, *options], **how)
    status = json.loads(measure([*STREAMPOD, "info", out, "--json"]).output)
    return [
        title, memory, f"{run.peak_bytes / 2**20:.0f}", f"{run.seconds:.1f}", status["rank"],
        f"{status['store_bytes'] / 2**20:.1f}",
    ]  # fmt: skip


def one_file(path: Path, series: Wake, noise: float = 0.0, **layout: object) -> Path:
    if not path.exists():
        with h5py.File(path.with_suffix(".tmp"), "w") as file:
            values = np.stack([series[step] for step in range(len(series))])
            values += noise * np.random.default_rng(0).standard_normal(values.shape, np.float32) if noise else 0
            file.create_dataset("u", data=values, **layout)
        path.with_suffix(".tmp").rename(path)
    return path


def first_run(folder: Path) -> Iterator[Row]:
    data = write_case("wake2d", folder)
    with tempfile.TemporaryDirectory() as cache:
        for title in ("1000 x 1024² wake, first run (compiles)", "the same, compiled"):
            yield job(title, data, folder, "512M", environment={"NUMBA_CACHE_DIR": cache})


def noise(folder: Path) -> Iterator[Row]:
    yield job("1000 x 1024² noise, `--error 1e-4`", write_case("noise", folder), folder, "512M", "--error", "1e-4")


def large_snapshots(folder: Path) -> Iterator[Row]:
    data = write_series(Wake(8, (512, 512, 512), smallest=0.012), folder / "cube")
    yield job("8 x 512³ wake", data, folder, "384M")
    yield job("the same, `--center`", data, folder, "384M", "--center")
    out, target = folder / "out.pod", folder / "mode.h5"
    for title, command in (("export", [out, target, "--modes", 1, "--overwrite"]), ("verify", [out, "--inputs"])):
        run = measure([*STREAMPOD, title, *command, "--memory", "384M"])
        yield [f"its `{title}`", "384M", f"{run.peak_bytes / 2**20:.0f}", f"{run.seconds:.1f}", "", ""]
    target.unlink()


def many_snapshots(folder: Path) -> Iterator[Row]:
    yield job("8,000 x 256² wake", one_file(folder / "8000.h5", Wake(8000, (256, 256))), folder, "400M")
    data = one_file(folder / "30000.h5", Wake(30_000, (128, 128), smallest=0.03))
    yield job("30,000 x 128² wake", data, folder, "400M")


def long_series(folder: Path) -> Iterator[Row]:
    data = one_file(folder / "200000.h5", Wake(200_000, (32, 32), smallest=0.02), noise=0.01)
    yield job("200,000 x 32² in one file, `--modes 20`", data, folder, "512M", "--modes", 20)


def time_chunks(folder: Path) -> Iterator[Row]:
    layout = {"chunks": (2000, 16, 16), "compression": "gzip", "compression_opts": 1}
    data = one_file(folder / "chunked.h5", Wake(2000, (256, 256)), **layout)
    yield job("2,000 x 256², gzip chunks across all times", data, folder, "300M")


def many_files(folder: Path) -> Iterator[Row]:
    data = folder / "files"
    if not data.exists():
        first = write_series(Noise(1, (8, 8)), data) / "u_00000.h5"
        for step in range(1, 100_000):
            shutil.copyfile(first, data / f"u_{step:05d}.h5")
    limited = ["sh", "-c", 'ulimit -n 256; exec "$@"', "sh"]
    run = measure([*limited, *STREAMPOD, "plan", data, "--memory", "512M"])
    yield [
        "`plan` of 100,000 files, `ulimit -n 256`",
        "512M",
        f"{run.peak_bytes / 2**20:.0f}",
        f"{run.seconds:.1f}",
        "",
        "",
    ]
    yield job("their `run`", data, folder, "512M", launcher=limited)


def grid_size(folder: Path) -> Iterator[Row]:
    for edge in (1024, 3240):
        data = write_series(Wake(100, (edge, edge)), folder / f"grid-{edge}")
        set_cache(data, warm=True)
        yield job(f"100 x {edge}² wake", data, folder, "384M")


JOBS = {
    function.__name__.replace("_", "-"): function
    for function in (
        first_run,
        noise,
        large_snapshots,
        many_snapshots,
        long_series,
        time_chunks,
        many_files,
        grid_size,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--folder", type=Path, default=DEFAULT_FOLDER)
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    print(table(["job", "`--memory`", "peak, MiB", "seconds", "modes", "store, MiB"], []))
    for name in options.jobs:
        for row in JOBS[name](options.folder):
            print(table(row, []).splitlines()[0], flush=True)
    shutil.rmtree(options.folder / "out.pod", ignore_errors=True)


if __name__ == "__main__":
    main()
