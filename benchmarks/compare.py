"""streampod beside its peers, each timed as a whole process. Needs `pip install ".[benchmarks]"` and 4 GB a case."""

import argparse
import json
import shutil
import sys
from pathlib import Path

from cases import CASES, DEFAULT_FOLDER, write_case
from contenders import CONTENDERS, Files, true_error
from measure import STREAMPOD, Measurement, measure, set_cache, table

import streampod

OURS = ("streampod", "cdf44")
TITLES = {
    "read": "reading once", "numpy": "two-pass numpy", "dask": "dask svd_compressed", "ipca": "IncrementalPCA",
    "hapod": "pyMOR HAPOD", "cdf44": "streampod cdf44", "streampod": "streampod",
}  # fmt: skip


def run_case(case: str, error: float, options: argparse.Namespace) -> list[dict]:
    data, out, modes = write_case(case, options.folder), options.folder / "out.pod", options.folder / "modes.npy"
    rows, rank, allowed = [], 0, 0.0
    # Ours goes first, since the others take its rank.
    for name in ["streampod", *(name for name in options.contenders if name != "streampod")]:
        if name in OURS:
            command = [*STREAMPOD, "run", data, "-o", out, "--memory", options.memory, "--error", error]
            command += ["--wavelet", "cdf44", "--block-size", 21 if case == "wake3d" else 33] if name == "cdf44" else []
        else:
            command = [sys.executable, Path(__file__).with_name("contenders.py"), name, data, modes, rank, allowed]
        row = {"case": case, "error": error, "contender": name}
        for cache in options.caches:
            runs: list[Measurement] = []
            while len(runs) < options.repeats and sum(run.seconds for run in runs) < 30:
                shutil.rmtree(out, ignore_errors=True)
                modes.unlink(missing_ok=True)
                set_cache(data, warm=cache == "warm")
                runs.append(measure(command, timeout=0 if name == "streampod" else options.timeout))
            best = min(runs)
            row |= {cache: best.seconds, "peak": max(run.peak_bytes for run in runs), "read": best.read_bytes}
            if best.timed_out:
                row |= dict.fromkeys(options.caches, options.timeout) | {"timed_out": True}
                break
        if name != "read" and not row.get("timed_out"):
            if name in OURS:
                status = streampod.info(out)
                row |= {"rank": status["rank"], "store": status["store_bytes"] / status["input_bytes"]}
                row["bound"] = status["error_bound"]
            if name == "streampod":
                rank, allowed = status["rank"], error * status["energy"] * Files(data).points
            if not options.no_errors:
                found = (
                    streampod.verify(out, inputs=True)["true_error"] if name in OURS else true_error(Files(data), modes)
                )
                row["true"] = found
        rows.append({"rank": rank} | row)
        print(json.dumps(rows[-1]), file=sys.stderr, flush=True)
    shutil.rmtree(out, ignore_errors=True)
    modes.unlink(missing_ok=True)
    set_cache(data, warm=False)
    return rows


def show(rows: list[dict]) -> str:
    def cells(row: dict) -> list[str]:
        over = "> " if row.get("timed_out") else ""
        return [
            row["case"], f"{row['error']:g}", TITLES[row["contender"]],
            "" if row["contender"] == "read" else row["rank"],
            *(f"{over}{row[cache]:.1f}" if cache in row else "" for cache in ("cold", "warm")),
            f"{over}{row['peak'] / 2**20:.0f}", f"{over}{row['read'] / 1e9:.1f}",
            f"{row['true']:.2e}" if "true" in row else "", f"{100 * row['store']:.3g}" if "store" in row else "",
        ]  # fmt: skip

    header = [
        "case",
        "`--error`",
        "contender",
        "modes",
        "cold, s",
        "warm, s",
        "peak, MiB",
        "read, GB",
        "true error",
        "store, %",
    ]
    return table(header, [cells(row) for row in rows])


def plot(rows: list[dict], path: Path) -> None:
    """The first case's times, in its last kind of cache."""
    from matplotlib.figure import Figure

    cache = "warm" if "warm" in rows[0] else "cold"
    rows = sorted(
        (r for r in rows if (r["case"], r["error"]) == (rows[0]["case"], rows[0]["error"])), key=lambda r: -r[cache]
    )
    figure = Figure(figsize=(7, 2.8), layout="constrained")
    axes = figure.subplots()
    colours = ["tab:blue" if row["contender"] == "streampod" else "0.65" for row in rows]
    bars = axes.barh([TITLES[row["contender"]] for row in rows], [row[cache] for row in rows], color=colours)
    axes.bar_label(bars, [f"{'> ' * row.get('timed_out', 0)}{row[cache]:.1f} s" for row in rows], padding=3)
    axes.set(xlabel=f"seconds for {rows[0]['case']} at --error {rows[0]['error']:g}, {cache} cache", xmargin=0.14)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--errors", nargs="+", type=float, default=[1e-2, 1e-4])
    parser.add_argument("--contenders", nargs="+", choices=TITLES, default=[*CONTENDERS, "cdf44"])
    parser.add_argument("--caches", nargs="+", choices=["cold", "warm"], default=["cold", "warm"])
    parser.add_argument("--memory", default="1G")
    parser.add_argument("--timeout", type=float, default=300, help="seconds after which a peer is stopped")
    parser.add_argument("--repeats", type=int, default=3, help="short runs are repeated, and the fastest counts")
    parser.add_argument("--no-errors", action="store_true", help="do not measure the true errors")
    parser.add_argument("--folder", type=Path, default=DEFAULT_FOLDER)
    parser.add_argument("--plot", type=Path)
    options = parser.parse_args()
    rows = [row for case in options.cases for error in options.errors for row in run_case(case, error, options)]
    print(show(rows))
    if options.plot:
        plot(rows, options.plot)


if __name__ == "__main__":
    main()
