"""Zarr 3: a group with an array for each variable."""

import asyncio
import json
import math

import numpy as np
import zarr
from zarr.core.sync import sync

from streampod.core.arrays import box_shape, tile_shape
from streampod.export.formats.cf import CfVariable, global_attributes, write_variables
from streampod.export.job import WriteJob
from streampod.store import zarr_nodes

_CHUNK_VALUES = 1 << 18


def write_zarr(job: WriteJob) -> None:
    path, names = job.targets.claim(job.target, folder=True), []
    # Chunks that divide the pieces are written once.
    sides = tile_shape(max(map(box_shape, job.fields.tiles(job.region.box)), key=math.prod), _CHUNK_VALUES)

    def create(variable: CfVariable) -> zarr.Array:
        name, axes, shape, dtype, attributes, is_field = variable
        chunks = (1, *sides)[-len(shape) :] if is_field else tile_shape(shape, _CHUNK_VALUES)
        names.append(name)
        return group.create_array(
            name, shape=shape, dtype=dtype, chunks=tuple(max(1, side) for side in chunks), dimension_names=axes,
            attributes=dict(attributes), fill_value=np.nan if dtype.kind in "fc" else 0,
        )  # fmt: skip

    with zarr.config.set({"async.concurrency": 2}):
        try:
            group = zarr.open_group(path, mode="w", zarr_format=3)
            write_variables(job, create, holds_complex=True)
        except BaseException:
            sync(_other_tasks())
            raise
    members = {name: json.loads((path / name / zarr_nodes.METADATA).read_bytes()) for name in names}
    zarr_nodes.write_node(path, zarr_nodes.group_node(global_attributes(job), members))


async def _other_tasks() -> None:
    """Wait for them. After a failure zarr goes on with the other chunks, and would make the deleted draft anew."""
    await asyncio.gather(*(asyncio.all_tasks() - {asyncio.current_task()}), return_exceptions=True)
