"""What is written as WABBIT or VTKHDF, and dense output on another level."""

import h5py
import numpy as np
import pytest
import tree_oracles as oracles
from tree_oracles import write_series

import streampod
from streampod.core.arrays import whole_box
from streampod.export.formats.vtk_amr import write_amr_step
from streampod.export.formats.wabbit import write_wabbit
from streampod.runtime.context import open_context
from streampod.store.folder import Folder
from streampod.stored.result import StoredResult

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
VARIANTS = [
    {"periodic": (True, True), "intervals": (4, 8), "finest": 4, "lengths": (1.0, 3.0)},
    {"periodic": (False, True, True), "intervals": (4, 6, 4), "finest": 3, "lengths": (1.0, 2.0, 0.5)},
]
ROWS, WEIGHTS = np.array([0, 2]), np.array([0.25, 0.75])


@pytest.fixture(scope="module", params=VARIANTS)
def case(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("case")
    dense = write_series(folder / "in", 3, fields=("ux", "p"), shift=7.0, **request.param)
    streampod.pod(folder / "in", folder / "out", fields=["ux", "p"], tolerance=0, center=True, scale={"p": 3})
    mixed = StoredResult(Folder(folder / "out")).snapshots.take(ROWS).lincomb(WEIGHTS[:, None])
    return mixed, np.tensordot(WEIGHTS, dense[ROWS], 1), request.param


def blocks_of(fields, folder):
    with open_context() as context:
        return list(fields.basis.block_fields(fields.terms([0]), folder, context))


def test_wabbit_files_read_back_the_same(case, tmp_path):
    mixed, expected, variant = case
    paths = [tmp_path / f"{name}_000002500000.h5" for name in ("ux", "p")]
    write_wabbit(blocks_of(mixed, tmp_path), paths, time=2.5)
    again = streampod.pod(paths, tmp_path / "again", fields=["ux", "p"], tolerance=0)
    np.testing.assert_allclose(again.snapshots[0], expected, rtol=0, atol=1e-12)
    assert again.times.tolist() == [2.5]
    leaves = oracles.read_file(paths[1])
    dense = oracles.lattice(leaves, variant["periodic"], 4, variant["finest"])
    np.testing.assert_allclose(dense, expected[1], rtol=0, atol=1e-12)
    twin = oracles.write_file(tmp_path / "twin.h5", leaves, periodic=variant["periodic"], lengths=variant["lengths"])
    with h5py.File(paths[1]) as file, h5py.File(twin) as other:
        np.testing.assert_array_equal(file["block_treecode_num"][()] << dense.ndim, other["block_treecode_num"])
        for name in ("domain-size", "periodic_BC", "version", "total_number_blocks"):
            np.testing.assert_array_equal(file["blocks"].attrs[name], other["blocks"].attrs[name])


def test_vtkhdf_boxes_hold_the_lattice_of_their_level(case, tmp_path):
    mixed, expected, variant = case
    write_amr_step(blocks_of(mixed, tmp_path), ["ux", "p"], tmp_path / "field.vtkhdf")
    axes = len(variant["intervals"])
    closed = np.pad(expected[1], [(0, int(wraps)) for wraps in variant["periodic"]], mode="wrap")
    with h5py.File(tmp_path / "field.vtkhdf") as file:
        for level in range(variant["finest"] + 1):
            group, lattice = (
                file[f"VTKHDF/Level{level}"],
                closed[(slice(None, None, 1 << variant["finest"] - level),) * axes],
            )
            spacing = np.divide(variant["lengths"], variant["intervals"])[::-1] / 2**level
            np.testing.assert_allclose(group.attrs["Spacing"][:axes], spacing)
            boxes = group["AMRBox"][()].reshape(-1, 3, 2)[:, ::-1]
            values = group["PointData/p"][()].reshape(len(boxes), *(boxes[0, :, 1] - boxes[0, :, 0] + 2))
            for box, block in zip(boxes, values, strict=True):
                part = lattice[tuple(slice(low, high + 2) for low, high in box[-axes:])]
                np.testing.assert_allclose(block, np.broadcast_to(part, block.shape), rtol=0, atol=1e-12)


@pytest.mark.parametrize("change", [-2, 1])
def test_other_levels_subsample_or_interpolate(case, change):
    mixed, expected, variant = case
    basis = mixed.basis.at_level(variant["finest"] + change)
    found = mixed.in_basis(basis).render([0], whole_box(basis.layout.shape))[0, 0]
    coarse = expected[0][(slice(None, None, 4),) * found.ndim]
    np.testing.assert_allclose(
        found, coarse if change < 0 else oracles.refined(expected[0], 4, variant["periodic"]), atol=1e-12
    )
    assert [len(line.values) for line in basis.layout.coordinates.values()] == list(found.shape)
