"""Which format a path holds, by its name or its first bytes."""

import json
import os

from streampod.errors import InputError

_SUFFIXES = {
    "hdf5": ".h5 .hdf5 .hdf .he5 .h5part",
    "netcdf": ".nc .nc3 .nc4 .cdf .netcdf",
    "npy": ".npy",
    "npz": ".npz",
    "matlab": ".mat",
    "vtk": ".vtk .vti .vtr .vts .vtu .vtp .pvti .pvtr .pvts .pvtu .pvtp",
    "tiff": ".tif .tiff",
    "image": ".png .jpg .jpeg .bmp",
    "table": ".vec .v3d .dat .csv .tsv .txt .tec .plt .asc",
    "raw": ".raw .bin .f32 .f64",
    "other": ".md .rst .pdf .html .log .out .err .ini .cfg .toml .yaml .yml .json .xml .xmf .xdmf .py .m .sh .ipynb "
    ".db .lst .list .bak .tmp .part .partial .md5 .sha256 .foam .pvsm",
}
_KIND_BY_SUFFIX = {suffix: kind for kind, suffixes in _SUFFIXES.items() for suffix in suffixes.split()}
_SIGNATURES = {
    b"\x89HDF\r\n\x1a\n": "hdf5",
    b"CDF\x01": "netcdf",
    b"CDF\x02": "netcdf",
    b"CDF\x05": "netcdf",
    b"\x93NUMPY": "npy",
    b"MATLAB ": "matlab",
    b"# vtk DataFile": "vtk",
    b"\x89PNG": "image",
    b"II*\0": "tiff",
    b"MM\0*": "tiff",
    b"II+\0": "tiff",
    b"MM\0+": "tiff",
}


def kind_by_suffix(path: str) -> str | None:
    return _KIND_BY_SUFFIX.get(os.path.splitext(path)[1].lower())


def kind_by_content(path: str) -> str | None:
    if os.path.isdir(path):
        return "zarr" if is_zarr(path) else None
    head = first_bytes(path, 16)
    return next((kind for signature, kind in _SIGNATURES.items() if head.startswith(signature)), None)


def first_bytes(path: str, count: int) -> bytes:
    try:
        with open(path, "rb") as file:
            return file.read(count)
    except (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError) as error:
        raise unreadable(path, error) from None


def unreadable(path: str, error: OSError) -> InputError:
    return InputError(f"{path} cannot be opened: {error.strerror}. Check the path and its permissions.")


def is_zarr(folder: str) -> bool:
    return any(os.path.isfile(os.path.join(folder, name)) for name in ("zarr.json", ".zarray", ".zgroup"))


def is_own_output(folder: str) -> bool:
    try:
        with open(os.path.join(folder, "zarr.json"), "rb") as file:
            return "streampod" in json.load(file)["attributes"]
    except (OSError, ValueError, KeyError, TypeError):
        return False
