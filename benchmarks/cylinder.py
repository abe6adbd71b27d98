"""The adaptive cylinder wake at --error 1e-10, from the command line, against the dense reference.

python benchmarks/cylinder.py DATA/cylinder
"""

import argparse
import os
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from measure import STREAMPOD, measure

import streampod


class Usage(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak_bytes: int

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s ({self.cpu_seconds:.1f} s of CPU), peak {self.peak_bytes >> 20} MiB"


def measured_run(*arguments: object) -> Usage:
    """`streampod run`, watched from outside."""
    before = os.times()
    job = measure([*STREAMPOD, "run", *map(str, arguments)])
    return Usage(job.seconds, sum(os.times()[2:4]) - sum(before[2:4]), job.peak_bytes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cylinder", type=Path)
    parser.add_argument("--runs", type=int, default=3)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        outs = [Path(folder, f"{run}.pod") for run in range(arguments.runs)]
        fields = ["--field", "ux", "--field", "uy"]
        usages = [measured_run(arguments.cylinder, *fields, "-o", out, "--error", 1e-10) for out in outs]
        result = streampod.open(outs[-1])
        reference = np.loadtxt(arguments.cylinder / "reference" / "dense_eigenvalues.txt")[:12, 2]
        print(f"best of {len(usages)} runs: {min(usages)}; rank {result.rank}, bound {result.error_bound:.3g}")
        print(f"the first 12 eigenvalues are within {np.abs(result.eigenvalues[:12] / reference - 1).max():.1e}")
        print(f"the least eigenvalue is {result.eigenvalues.min():.3g}")


if __name__ == "__main__":
    main()
