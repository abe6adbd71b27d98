"""Adaptive results, dense at a level or on their blocks."""

import numpy as np
import pytest
from output_cases import decompose, export_complex, smooth_series
from vtk_readback import array, positions, read

import streampod

SERIES = smooth_series((64, 64), 4)


@pytest.fixture(scope="module")
def adaptive(tmp_path_factory):
    """A result whose input is WABBIT files, each with blocks of its own."""
    folder = tmp_path_factory.mktemp("adaptive")
    dense = decompose(SERIES, folder / "dense", wavelet="cdf44", block_size=9, adapt=1e-4)
    for _ in range(2):
        files = dense.export(folder / "series.wabbit", snapshots=True)
    return decompose(files, folder / "out")


def test_wabbit_files_read_back_as_the_series(adaptive, tmp_path):
    found = np.load(adaptive.export(tmp_path / "a.npy", snapshots=True))
    np.testing.assert_allclose(found, SERIES, atol=5e-3)
    assert adaptive.times.tolist() == [0, 1, 2, 3]


def test_a_level_and_a_box(adaptive, tmp_path):
    finest = adaptive.snapshots[1]
    coarse = np.load(adaptive.export(tmp_path / "a.npy", snapshots=1, level=2, box="4:20,x=8:"))
    np.testing.assert_allclose(coarse[0], finest[::2, ::2][4:20, 8:], atol=1e-12)
    fine = np.load(adaptive.export(tmp_path / "a.npy", snapshots=1, level=4))
    np.testing.assert_allclose(fine[0, ::2, ::2], finest, atol=1e-12)


def test_a_level_that_no_disk_holds_is_refused_but_a_box_of_it_is_not(adaptive, tmp_path):
    with pytest.raises(streampod.InputError, match="lower `level`"):
        adaptive.export(tmp_path / "a.h5", snapshots=0, level=20)
    path = adaptive.export(tmp_path / "a.npy", snapshots=0, level=20, box=np.s_[1 << 17 : (1 << 17) + 4, :4])
    assert np.load(path)[0, 0, 0] == pytest.approx(adaptive.snapshots[0][1, 0])


def check_blocks(amr, name, expected):
    length = amr.GetDataSetAsImageData(0, 0).GetBounds()[1]
    blocks = [
        amr.GetDataSetAsImageData(level, n)
        for level in range(amr.GetNumberOfLevels())
        for n in range(amr.GetNumberOfBlocks(level))
    ]
    assert len(blocks) > 21
    for block in blocks:
        columns, rows = np.rint(positions(block)[:2] / length * 64).astype(int) % 64
        np.testing.assert_allclose(array(block, name), expected[rows, columns], atol=1e-10)


@pytest.mark.parametrize("chosen", [[2], [0, 1, 3]])
def test_vtk_reads_the_blocks_of_each_step(adaptive, tmp_path, chosen):
    path = adaptive.export(tmp_path / "a.vtkhdf", snapshots=chosen)
    for step in chosen:
        check_blocks(read(path, float(step)), adaptive.fields[0], adaptive.snapshots[step])
    assert [entry.name for entry in tmp_path.iterdir()] == ["a.vtkhdf"]


def test_both_parts_of_a_complex_field_share_their_blocks(adaptive, tmp_path):
    amr = read(export_complex(adaptive, tmp_path / "a.vtkhdf"), 2.0)
    for part, step in (("real", 1), ("imag", 2)):
        check_blocks(amr, f"{adaptive.fields[0]}_{part}", adaptive.snapshots[step])
