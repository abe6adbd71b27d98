"""A terabyte of generated snapshots under 1 GiB, killed on the way and resumed, against known eigenvalues."""

import argparse
import shutil
import sys
from pathlib import Path

import numpy as np
from cases import DEFAULT_FOLDER
from measure import measure

import streampod

EDGE, BUMP, BUMPS = 256, 48, 12


class Flow:
    """A steady wave that fills the grid, and 12 bumps that pulse. Only the bumps are redrawn for each snapshot."""

    def __init__(self, count: int) -> None:
        wave = np.cos(np.linspace(0, 5, EDGE), dtype=np.float32)
        self.field = 0.05 * wave[:, None, None] * wave[:, None] * wave
        hill = np.sin(np.linspace(0, np.pi, BUMP), dtype=np.float32) ** 4
        self.bump = hill[:, None, None] * hill[:, None] * hill
        corners = np.array(np.unravel_index(np.arange(BUMPS) * 5, (4, 4, 4))).T * 60 + 9
        self.places = [tuple(slice(start, start + BUMP) for start in corner) for corner in corners]
        self.beneath = [self.field[place].copy() for place in self.places]
        self.steady_energy = sum(np.sum(np.square(plane, dtype=float)) for plane in self.field)
        phases = np.outer(np.arange(count) / count, 37.7 * np.arange(1, BUMPS + 1))
        self.amplitudes = (3 * 0.8 ** np.arange(BUMPS) * np.sin(phases)).astype(np.float32)
        self.asked = 0

    def __len__(self) -> int:
        return len(self.amplitudes)

    def __getitem__(self, step: int) -> np.ndarray:
        self.asked += 1
        for place, beneath, amplitude in zip(self.places, self.beneath, self.amplitudes[step], strict=True):
            self.field[place] = beneath + amplitude * self.bump
        return self.field

    def eigenvalues(self) -> np.ndarray:
        """From the overlaps of the 13 patterns."""
        overlaps = np.diag([self.steady_energy, *[np.sum(np.square(self.bump, dtype=float))] * BUMPS])
        overlaps[0, 1:] = overlaps[1:, 0] = [np.sum(beneath.astype(float) * self.bump) for beneath in self.beneath]
        series = np.column_stack([np.ones(len(self)), self.amplitudes]) @ np.linalg.cholesky(overlaps)
        return np.linalg.svd(series, compute_uv=False) ** 2 / (len(self) * EDGE**3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--snapshots", type=int, default=15_000)
    parser.add_argument("--kill-after", type=float, default=60, help="seconds")
    parser.add_argument("--folder", type=Path, default=DEFAULT_FOLDER)
    parser.add_argument("--job", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    out, flow = options.folder / "terabyte.pod", Flow(options.snapshots)
    if options.job:
        streampod.pod(flow, out, memory="880M", error=1e-3)  # the source and this script hold the rest of 1 GiB
        print(flow.asked)
        return
    shutil.rmtree(out, ignore_errors=True)
    command = [sys.executable, __file__, "--job", "--snapshots", options.snapshots, "--folder", options.folder]
    first = measure(command, timeout=options.kill_after)
    if not first.timed_out:
        sys.exit("The job ended before it was killed. Give a smaller --kill-after.")
    stored = streampod.info(out)["stored_snapshots"]
    second = measure(command)
    result, status = streampod.open(out), streampod.info(out)
    exact = flow.eigenvalues()
    deviation = np.linalg.norm(np.sqrt(result.eigenvalues[: result.rank]) - np.sqrt(exact[: result.rank])) / np.sqrt(
        exact.sum()
    )
    print(f"input        {options.snapshots} x {EDGE}^3 float32 = {status['input_bytes'] / 1e12:.3f} TB")
    print(
        f"killed       after {first.seconds:.0f} s, with {stored} snapshots stored; "
        f"the rerun asked for {second.output.strip()}"
    )
    print(f"time         {first.seconds + second.seconds:.0f} s in all")
    print(f"peak memory  {max(first.peak_bytes, second.peak_bytes) / 2**20:.0f} MiB")
    print(
        f"store        {status['store_bytes'] / 1e6:.0f} MB; {result.rank} modes, error bound {result.error_bound:.3g}"
    )
    print(f"singular values off by {deviation:.2g} of the norm; certified {np.sqrt(result.compression_error):.2g}")
    shutil.rmtree(out)


if __name__ == "__main__":
    main()
