"""The one way from a product to a file."""

import importlib
import math
import os
from pathlib import Path

from streampod.adaptive.basis import AdaptiveBasis
from streampod.context import Context
from streampod.errors import InputError
from streampod.export.delivery import Delivery
from streampod.export.product import Product
from streampod.export.region import BoxChoice, Region, load_render_kernels
from streampod.export.targets import Targets, require_disk, target_path
from streampod.stored import StoredResult
from streampod.wording import shape_text

# A writer's module is imported only when it is used, since its library counts against the cap.
_WRITERS = {
    ".h5": "xdmf.write_hdf5", ".hdf5": "xdmf.write_hdf5", ".xdmf": "xdmf.write_xdmf", ".xmf": "xdmf.write_xdmf",
    ".npy": "plain.write_npy", ".csv": "plain.write_csv", ".mat": "matlab.write_mat",
    ".nc": "cf.write_netcdf", ".zarr": "cf.write_zarr",
    ".vtk": "vtk_legacy.write_legacy", ".vtkhdf": "vtk_hdf.write_vtkhdf", ".pvd": "vtk_xml.write_collection",
    ".vti": "vtk_xml.write_xml", ".vtr": "vtk_xml.write_xml", ".vts": "vtk_xml.write_xml", ".vtu": "vtk_xml.write_xml",
    ".wabbit": "adaptive.write_wabbit_folder",
}  # fmt: skip
_AMR_WRITER = "adaptive.write_amr"


def write_product(
    stored: StoredResult,
    product: Product,
    target: str | os.PathLike[str],
    context: Context,
    *,
    level: int | str | None = None,
    box: BoxChoice | None = None,
    overwrite: bool = False,
) -> Path:
    """Write `product`, which is made from `stored`, in the format that the suffix of `target` names.

    Fields are rendered piece by piece within the context's budget. `level`, `box` and `overwrite` are the options
    of `streampod export`. Returns the target's path.

        tables = {"mode": Table(("mode",), chosen + 1), "frequency": Table(("mode",), frequencies[chosen])}
        product = Product(name="modes", title="DMD modes", fields=modes, chosen=chosen, axis="mode", tables=tables)
        write_product(stored, product, "dmd.nc", context)
    """
    path = target_path(target)
    suffix = path.suffix.lower()
    if suffix not in _WRITERS:
        raise InputError(f"{path}: the suffix names no format. End the name with one of {' '.join(_WRITERS)}")
    region, writer = Region.of(stored, level, box), _WRITERS[suffix]
    if suffix == ".vtkhdf" and box is None and _stays_adaptive(region):
        writer = _AMR_WRITER
    layout = region.layout
    size = len(product.chosen) * len(layout.fields) * math.prod(layout.shape) * product.fields.dtype.itemsize
    total, unit = size, "bytes"
    if suffix == ".csv" or writer.startswith("adaptive."):
        total, unit = len(product.chosen), ""
    else:
        advice = "Export less at a time, or a part with --box."
        if isinstance(region.basis, AdaptiveBasis):
            advice = (
                f"Level {region.basis.level} has {shape_text(layout.shape)} points there: choose a lower --level, "
                "a smaller --box, or an adaptive format (.vtkhdf, .wabbit)."
            )
        require_disk(path, size, advice)
    if suffix != ".csv":
        if not len(product.chosen):
            raise InputError(f"{stored.folder.root} has no {product.name} to export. Try --mean or --snapshots.")
        load_render_kernels(stored)
    module, function = writer.split(".")
    targets = Targets(stored, overwrite)
    with targets.writing(path), context.reporter.stage("export", total, unit) as stage:
        write = getattr(importlib.import_module(f"streampod.export.{module}"), function)
        write(Delivery(product, region, path, targets, context, stage))
    context.reporter.fact(f"wrote the {product.title} to {' and '.join(map(str, targets.paths))}")
    return path


def _stays_adaptive(region: Region) -> bool:
    """Dense input keeps its own coordinates, which blocks do not have."""
    basis = region.basis
    return isinstance(basis, AdaptiveBasis) and basis.recipe.dense_level is None and basis.geometry.axes > 1
