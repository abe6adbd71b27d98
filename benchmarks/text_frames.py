"""Reading PIV frames from text, beside pandas.read_csv on the same files.

    python benchmarks/text_frames.py [--frames 5000] [--folder DIR]

Both run on one thread from a warm page cache. streampod also finds the grid, checks it, and applies the flags.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from streampod.core.arrays import whole_box
from streampod.core.series import ReadOptions
from streampod.sources.opening import open_series

NX, NY = 128, 96
DISTINCT_FRAMES = 20  # writing text is slow, so the others are copies
FORMATS = {
    "vec": (f'VARIABLES="X mm", "Y mm", "U m/s", "V m/s", "CHC" ZONE I={NX}, J={NY}, F=POINT', ", "),
    "csv": ("x,y,u,v,isValid", ","),
}


def write_frames(folder: Path, suffix: str, count: int) -> list[Path]:
    header, separator = FORMATS[suffix]
    rng = np.random.default_rng(0)
    x, y = np.meshgrid(0.3125 * np.arange(NX), -0.3125 * np.arange(NY))
    paths = [folder / f"frame{number:05}.{suffix}" for number in range(count)]
    for number, path in enumerate(paths):
        if number < DISTINCT_FRAMES:
            table = np.column_stack([x.ravel(), y.ravel(), rng.normal(size=(x.size, 2)), rng.random(x.size) > 0.05])
            np.savetxt(path, table, ["%.6f"] * 4 + ["%d"], separator, header=header, comments="")
        else:
            path.write_bytes(paths[number % DISTINCT_FRAMES].read_bytes())
    return paths


def with_streampod(paths: list[Path]) -> float:
    series = open_series(paths, ReadOptions())
    out, total = np.empty((1, 2, NY, NX)), 0.0
    for index in range(len(series.inputs)):
        series.read(index, range(1), whole_box((NY, NX)), out)
        total += np.nansum(out[0, 0, 0])
    return total


def with_pandas(paths: list[Path]) -> float:
    total = 0.0
    for path in paths:
        first_row = pd.read_csv(path, skiprows=1, header=None).to_numpy()[:NX]
        total += first_row[first_row[:, 4] > 0, 2].sum()
    return total


def timed(read: Callable[[list[Path]], float], paths: list[Path]) -> tuple[float, float, float]:
    """Seconds on the clock and of the processor, and a sum by which to compare what was read."""
    read(paths[:2])  # imports, and the compiled parser
    clock, processor = time.perf_counter(), time.process_time()
    total = read(paths)
    return time.perf_counter() - clock, time.process_time() - processor, total


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--frames", type=int, default=5000)
    parser.add_argument("--folder", help="where to write the frames, 0.5 MB each (default: the temporary folder)")
    arguments = parser.parse_args()
    print(f"{arguments.frames} frames of {NX} x {NY} vectors; seconds on the clock (and of the processor)")
    for suffix in FORMATS:
        with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
            paths = write_frames(Path(folder), suffix, arguments.frames)
            ours, theirs = timed(with_streampod, paths), timed(with_pandas, paths)
        np.testing.assert_allclose(ours[2], theirs[2], rtol=1e-9)
        print(
            f".{suffix}: streampod {ours[0]:.2f} ({ours[1]:.2f}), pandas {theirs[0]:.2f} ({theirs[1]:.2f}), "
            f"{theirs[0] / ours[0]:.1f} times as fast"
        )


if __name__ == "__main__":
    main()
