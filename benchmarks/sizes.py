"""The size of the store beside ZFP's and cdf44's at the same true error, and the accuracy on real series.

ZFP runs in an environment of its own, made on first use, since `zfpy` can break `import numcodecs` beside it.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from cases import CASES, DEFAULT_FOLDER
from measure import table

import streampod

SAMPLES = 3

# ZFP's accuracy mode has only powers of two, so its size is interpolated between the two that bracket the error.
ZFP = """
import sys, numpy as np, zfpy
series, error = np.load(sys.argv[1]), float(sys.argv[2])
points, exponent = [], int(np.log2(error * series.std())) + 1
while len(points) < 2 or points[-1][0] < np.log(error):
    packed = [zfpy.compress_numpy(snapshot, tolerance=2.0**exponent) for snapshot in series]
    lost = sum(np.sum(np.square(zfpy.decompress_numpy(p) - s, dtype=float)) for p, s in zip(packed, series))
    points.append((0.5 * np.log(lost / np.sum(np.square(series, dtype=float))), sum(map(len, packed))))
    exponent += 1
print(np.interp(np.log(error), *zip(*points)))
"""

REAL = {
    "pacific-sst": {},
    "era-interim-packed": {"fields": "t2m"},
    "piv-soap-film": {"gaps": "drop"},
    "piv-cavity-mat": {"fields": ["u", "v"], "time_axis": 2, "select": "time=0:11"},
    "ezyrb-vtk/*.vtk": {"fields": "Pressure"},
    "brightfield-png": {},
    "../cylinder": {"fields": ["ux", "uy"]},
}


def zfp_python(folder: Path) -> Path:
    python = folder / "zfp-environment/bin/python"
    if not python.exists() or subprocess.run([python, "-c", "import numpy, zfpy"]).returncode:
        subprocess.run([sys.executable, "-m", "venv", python.parent.parent], check=True)
        subprocess.run([python, "-m", "pip", "install", "-q", "numpy", "zfpy"], check=True)
    return python


def stored(series: np.ndarray, **options: object) -> tuple[float, int]:
    """The true relative L2 error of the stored snapshots, and their bytes."""
    with tempfile.TemporaryDirectory() as out:
        result = streampod.pod(series, out, modes=1, **options)
        error = np.linalg.norm(result.snapshots[:] - series) / np.linalg.norm(series.astype(float))
        return float(error), streampod.info(out)["store_bytes"]


def generated(folder: Path) -> str:
    rows = []
    for name, make in CASES.items():
        case = make()
        series = np.stack([case[step] for step in range(0, len(case), len(case) // SAMPLES + 1)]).astype(np.float32)
        np.save(folder / "sample.npy", series)
        for tolerance in (1e-2, 1e-3):
            error, size = stored(series, tolerance=tolerance)
            command = [zfp_python(folder), "-c", ZFP, folder / "sample.npy", str(error)]
            zfp, paper = float(subprocess.run(command, check=True, capture_output=True).stdout), ""
            if name.startswith("wake"):
                paper_error, paper_size = stored(
                    series, tolerance=tolerance, wavelet="cdf44", block_size=21 if series.ndim == 4 else 33
                )
                paper = (
                    f"{8 * paper_size / series.size:.3g} ({stored(series, tolerance=paper_error)[1] / paper_size:.2f})"
                )
            rows.append([name, f"{error:.1e}", f"{8 * size / series.size:.3g}", f"{8 * zfp / series.size:.3g}", paper])
    (folder / "sample.npy").unlink()
    return table(
        ["case", "true error", "streampod, bits a value", "ZFP", "cdf44 (ours as a share, at its error)"], rows
    )


def real(data: Path) -> str:
    rows = []
    for name, options in REAL.items():
        with tempfile.TemporaryDirectory() as out:
            streampod.pod(os.path.normpath(data / "public" / name), out, center=True, **options)
            status, found = streampod.info(out), streampod.verify(out, inputs=True)["true_error"]
        share = f"{100 * status['store_bytes'] / status['input_bytes']:.3g}"
        rows.append(
            [
                name.strip("./").partition("/")[0],
                status["snapshots"],
                status["rank"],
                f"{found:.2e}",
                f"{status['error_bound']:.2e}",
                share,
            ]
        )
    return table(["series", "snapshots", "modes", "true error", "bound", "store, % of the files"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=DEFAULT_FOLDER)
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    print(generated(options.folder), flush=True)
    if data := os.environ.get("STREAMPOD_DATA"):
        print(f"\n{real(Path(data))}")


if __name__ == "__main__":
    main()
