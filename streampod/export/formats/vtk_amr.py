"""VTKHDF with overlapping levels, for results on adaptive blocks."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path

import h5py
import numpy as np

from streampod.core.trees import BlockField
from streampod.export.blocks import block_parts, xyz
from streampod.export.formats.hdf5 import reserve_dataset, signed_hdf5
from streampod.export.formats.vtk_hdf import ILLEGAL, add_steps
from streampod.export.job import WriteJob
from streampod.export.labelled import Names
from streampod.export.raw import COPIED_VALUES
from streampod.store.hdf5_files import NewHdf5, new_hdf5


def write_amr(job: WriteJob) -> None:
    """Each entry is written alone, on its own blocks, and then added as a time step."""
    names = list(map(Names(illegal=ILLEGAL).new, job.layout.fields))
    path, step = job.targets.claim(job.target), job.targets.scratch(job.target) / "step.vtkhdf"
    with signed_hdf5(path, job) as file:
        root, boxes, values = file.create_group("VTKHDF"), [], []
        for place in range(job.count):
            for ending, fields in block_parts(job, place):
                write_amr_step(fields, names, step)
                _add_step(file, step, ending)
            levels = [root[f"Level{level}"] for level in range(len(root))]
            boxes.append([len(level["AMRBox"]) for level in levels])
            values.append([len(next(iter(level["PointData"].values()))) for level in levels])
            job.advance(1)
        if job.count > 1:
            _index_steps(root, add_steps(root, job), boxes, values)


def write_amr_step(fields: Iterable[BlockField], names: Sequence[str], path: Path) -> None:
    """An overlapping AMR data set with a point array for each field.

    VTK reads only 3D boxes, and hides a coarse cell only under boxes at least two cells thick. So a 2D block is two
    cells thick, around z = 0.
    """
    with new_hdf5(path) as file:
        root = file.create_group("VTKHDF")
        for name, field in zip(names, fields, strict=True):
            domain = field.domain
            layers, floor = (1, 0.0) if domain.axes == 3 else (3, -min(domain.spacing(0)))
            size = layers * math.prod(count + 1 for count in domain.intervals)
            root.attrs.update({"Version": [2, 0], "Type": np.bytes_("OverlappingAMR"), "Origin": [0, 0, floor]})
            for level, own in enumerate(field.levels):
                if f"Level{level}" not in root:
                    _add_level(root, field, level)
                array = reserve_dataset(file, f"VTKHDF/Level{level}/PointData/{name}", (len(own.corners) * size,))
                for batch, values in field.values(level):
                    array[(slice(batch.start * size, batch.stop * size),)] = (
                        values[:, None].repeat(layers, axis=1).ravel()
                    )


def _add_level(root: h5py.Group, field: BlockField, level: int) -> None:
    domain, corners, group = field.domain, field.levels[level].corners, root.create_group(f"Level{level}")
    group.attrs["Spacing"] = xyz(domain.spacing(level), min(domain.spacing(level)))
    boxes = np.full((len(corners), 3, 2), [2**level - 1, 2**level], "i4")  # first and last cell
    boxes[:, : domain.axes] = np.stack([corners, corners + domain.intervals - 1], 2)[:, ::-1]
    group["AMRBox"] = boxes.reshape(-1, 6)
    for kind in ("PointData", "CellData", "FieldData"):
        group.create_group(kind)


def _add_step(file: NewHdf5, path: Path, ending: str) -> None:
    root = file["VTKHDF"]
    with h5py.File(path, "r", locking=False) as step:
        root.attrs.update({**step["VTKHDF"].attrs, "Version": [2, 3]})
        for name, level in step["VTKHDF"].items():
            group = root.require_group(name)
            group.attrs.update(level.attrs)
            for kind in ("PointData", "CellData", "FieldData"):
                group.require_group(kind)
            if ending != "_imag":
                _append(file, group, "AMRBox", level["AMRBox"])
            for field, array in level["PointData"].items():
                _append(file, group["PointData"], field + ending, array)


def _append(file: NewHdf5, group: h5py.Group, name: str, rows: h5py.Dataset) -> None:
    if name not in group:
        rest = rows.shape[1:]
        chunks = (256, *rest) if rest else (1 << 13,)
        group.create_dataset(name, (0, *rest), rows.dtype, chunks=chunks, maxshape=(None, *rest))
    dataset, end = group[name], len(group[name])
    dataset.resize(end + len(rows), axis=0)
    for first in range(0, len(rows), COPIED_VALUES):
        batch = rows[first : first + COPIED_VALUES]
        dataset[end + first : end + first + len(batch)] = batch
        file.check()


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
