"""WABBIT's files: one for each field and time, with the leaves of a tree."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import h5py
import numpy as np

from streampod.core.trees import BlockDomain, BlockField, BlockLevel
from streampod.errors import explain_system_error
from streampod.export.blocks import block_parts, require_whole_domain, xyz
from streampod.export.job import WriteJob
from streampod.export.labelled import Names
from streampod.export.spec import SIGNATURE
from streampod.export.targets import FREE_SPACE
from streampod.sources.formats.wabbit import DIGIT_BITS
from streampod.store.drafts import drafting
from streampod.store.hdf5_files import NewHdf5, new_hdf5

WABBIT_VERSION = 20240410


def write_wabbit_folder(job: WriteJob) -> None:
    """A file for each field and entry. A mode's number stands for its time."""
    require_whole_domain(job)
    folder, names = job.targets.claim(job.target, folder=True), Names()
    prefixes = [names.new(field) for field in job.layout.fields]
    times = job.spec.step_values()
    stamps = times if (np.diff(times) > 2e-6).all() else np.arange(len(times))  # names resolve a millionth
    for place, (time, stamp) in enumerate(zip(times.tolist(), stamps.tolist(), strict=True)):
        for ending, fields in block_parts(job, place):
            for prefix, field in zip(prefixes, fields, strict=True):
                with new_hdf5(folder / wabbit_name(prefix + ending, stamp)) as file:
                    file.attrs["source"] = SIGNATURE
                    _write_field(file, field, time, int(job.spec.chosen[place]))
        job.advance(1)


def wabbit_name(prefix: str, time: float) -> str:
    return f"{prefix}_{round(time * 1e6):012d}.h5"


def write_wabbit(fields: Iterable[BlockField], paths: Sequence[Path], *, time: float = 0.0, iteration: int = 0) -> None:
    """One file for each field, which appears only when it is complete."""
    for path, field in zip(paths, fields, strict=True):
        with explain_system_error(path, FREE_SPACE), drafting(path) as draft, new_hdf5(draft) as file:
            _write_field(file, field, time, iteration)


def _write_field(file: NewHdf5, field: BlockField, time: float, iteration: int) -> None:
    blocks, written = lay_out_wabbit(file, field.domain, field.levels, time, iteration, field.symmetric), 0
    for level, own in enumerate(field.levels):
        is_leaf = own.is_leaf
        for batch, values in field.values(level) if is_leaf.any() else ():
            leaves = values[is_leaf[batch]]
            blocks[written : written + len(leaves)] = leaves
            written += len(leaves)
            file.check()


def lay_out_wabbit(
    file: h5py.File,
    domain: BlockDomain,
    tree: Sequence[BlockLevel],
    time: float,
    iteration: int,
    symmetric: Sequence[bool],
    dtype: str = "f8",
) -> h5py.Dataset:
    """Write all but the values, and return their dataset. Leaves are in the order of level and treecode."""
    axes, finest = domain.axes, len(tree) - 1
    corners = np.concatenate([own.corners[own.is_leaf] for own in tree])
    levels = np.concatenate([np.full(own.is_leaf.sum(), level) for level, own in enumerate(tree)])
    blocks = file.create_dataset("blocks", (len(levels), *(count + 1 for count in domain.intervals)), dtype)
    spacings = np.divide(domain.spacing(0), 2.0 ** levels[:, None])
    positions = corners // domain.intervals << (finest - levels[:, None])
    file["coords_origin"], file["coords_spacing"], file["level"] = corners * spacings, spacings, levels.astype("i4")
    file["block_treecode_num"] = sum(
        ((positions >> digit & 1) << axes * digit + np.array(DIGIT_BITS[-axes:])).sum(axis=1) for digit in range(finest)
    )
    whole_numbers = {
        "version": [WABBIT_VERSION],
        "block-size": xyz(domain.intervals, 1),
        "periodic_BC": xyz(domain.periodic, 1),
        "symmetry_BC": xyz(symmetric, 0),
        "iteration": [iteration],
        "total_number_blocks": [len(levels)],
        "max_level": [finest],
        "dim": [axes],
    }
    blocks.attrs.update({name: np.array(values, "i4") for name, values in whole_numbers.items()})
    blocks.attrs.update({"domain-size": np.array(domain.lengths[::-1]), "time": np.array([float(time)])})
    return blocks
