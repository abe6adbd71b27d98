"""Adaptive results that stay adaptive: WABBIT files, and VTKHDF with overlapping levels."""

from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from streampod.adaptive import output
from streampod.adaptive.basis import AdaptiveBasis
from streampod.arrays import whole_box
from streampod.errors import InputError
from streampod.export.delivery import Delivery
from streampod.export.hdf5 import new_hdf5
from streampod.export.labelled import Names
from streampod.export.product import SIGNATURE
from streampod.export.vtk_hdf import ILLEGAL, add_steps
from streampod.fields import Combination

_COPIED_VALUES = 1 << 18
_LEAST_WEIGHT = 1e-200


def _parts(delivery: Delivery, place: int) -> dict[str, Combination]:
    """Real combinations, by the ending of their names. The two parts of a complex one get the same blocks."""
    trees, rows, weights, offset = delivery.combination(place)
    if not delivery.product.is_complex:
        return {"": Combination(trees, rows, weights, offset)}
    return {
        ending: Combination(
            trees, rows, np.where((take(weights) == 0) & (weights != 0), _LEAST_WEIGHT, take(weights)), take(offset)
        )
        for ending, take in (("_real", np.real), ("_imag", np.imag))
    }


def write_wabbit_folder(delivery: Delivery) -> None:
    """A file for each field and entry. A mode's number stands for its time."""
    basis = delivery.region.basis
    if not isinstance(basis, AdaptiveBasis):
        raise InputError(f"{delivery.target}: WABBIT files need a result on its blocks. Run with --wavelet cdf44.")
    if delivery.region.box != whole_box(basis.layout.shape):
        raise InputError(f"{delivery.target}: WABBIT files hold the whole domain. Drop --box, or export as .h5.")
    folder, names = delivery.targets.claim(delivery.target, folder=True), Names()
    prefixes = [names.new(field) for field in basis.layout.fields]
    times = delivery.product.step_values()
    stamps = times if (np.diff(times) > 2e-6).all() else np.arange(len(times))  # names resolve a millionth
    for place, (time, stamp) in enumerate(zip(times.tolist(), stamps.tolist(), strict=True)):
        for ending, (trees, rows, weights, offset) in _parts(delivery, place).items():
            paths = [folder / output.wabbit_name(prefix + ending, stamp) for prefix in prefixes]
            number = int(delivery.product.chosen[place])
            output.write_wabbit(
                basis, trees, rows, weights, offset.real, paths, time=time, iteration=number, context=delivery.context
            )
            for path in paths:
                with h5py.File(path, "r+", locking=False) as file:
                    file.attrs["source"] = SIGNATURE
        delivery.advance(1)


def write_amr(delivery: Delivery) -> None:
    """Each entry is written alone, on its own blocks, and then added as a time step."""
    basis = delivery.region.basis
    assert isinstance(basis, AdaptiveBasis)
    names = Names(illegal=ILLEGAL)
    basis = replace(basis, layout=replace(basis.layout, fields=tuple(map(names.new, basis.layout.fields))))
    path = delivery.targets.claim(delivery.target)
    scratch = path.with_name(f".step{path.name}")
    try:
        with new_hdf5(path, delivery) as file:
            root, boxes, values = file.create_group("VTKHDF"), [], []
            for place in range(delivery.count):
                for ending, (trees, rows, weights, offset) in _parts(delivery, place).items():
                    output.write_vtkhdf(basis, trees, rows, weights, offset.real, scratch, context=delivery.context)
                    _add_step(root, scratch, ending)
                levels = [root[f"Level{level}"] for level in range(len(root))]
                boxes.append([len(level["AMRBox"]) for level in levels])
                values.append([len(next(iter(level["PointData"].values()))) for level in levels])
                delivery.advance(1)
            if delivery.count > 1:
                _index_steps(root, add_steps(root, delivery), boxes, values)
    finally:
        scratch.unlink(missing_ok=True)


def _add_step(root: h5py.Group, path: Path, ending: str) -> None:
    with h5py.File(path, "r", locking=False) as file:
        root.attrs.update({**file["VTKHDF"].attrs, "Version": [2, 3]})
        for name, level in file["VTKHDF"].items():
            group = root.require_group(name)
            group.attrs.update(level.attrs)
            for kind in ("PointData", "CellData", "FieldData"):
                group.require_group(kind)
            if ending != "_imag":
                _append(group, "AMRBox", level["AMRBox"])
            for field, array in level["PointData"].items():
                _append(group["PointData"], field + ending, array)


def _append(group: h5py.Group, name: str, rows: h5py.Dataset) -> None:
    if name not in group:
        rest = rows.shape[1:]
        chunks = (256, *rest) if rest else (1 << 13,)
        group.create_dataset(name, (0, *rest), rows.dtype, chunks=chunks, maxshape=(None, *rest))
    dataset, end = group[name], len(group[name])
    dataset.resize(end + len(rows), axis=0)
    for first in range(0, len(rows), _COPIED_VALUES):
        batch = rows[first : first + _COPIED_VALUES]
        dataset[end + first : end + first + len(batch)] = batch


def _index_steps(root: h5py.Group, steps: h5py.Group, boxes: list[list[int]], values: list[list[int]]) -> None:
    """`boxes` and `values` have, after each step, the totals of each level so far."""
    for level in range(len(boxes[-1])):
        box_ends, value_ends = (
            np.array([0, *(totals[level] if level < len(totals) else 0 for totals in history)])
            for history in (boxes, values)
        )
        group = steps.create_group(f"Level{level}")
        group["AMRBoxOffsets"], group["NumberOfAMRBoxes"] = box_ends[:-1], np.diff(box_ends)
        for name in root[f"Level{level}/PointData"]:
            group[f"PointDataOffsets/{name}"] = value_ends[:-1]
        for kind in ("CellDataOffsets", "FieldDataOffsets"):
            group.create_group(kind)
