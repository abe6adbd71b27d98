"""Files as people and solvers write them, read with no more options than they need."""

import h5py
import numpy as np
import pytest
import scipy.io
from source_checks import assert_reads, assert_refused, opened, sample

from streampod.core.names import natural_order
from streampod.core.series import ReadOptions
from streampod.sources.opening import open_series
from streampod.sources.static_fields import read_static_field

VALUES = sample((5, 6, 7))
TIMES = np.arange(5) / 4
X, Y = np.meshgrid(np.arange(7.0), np.arange(6.0))


def write_hdf5(path, datasets, **attributes):
    with h5py.File(path, "w") as file:
        file.update(datasets)
        file.attrs.update(attributes)
    return path


@pytest.mark.parametrize(
    "names",
    [
        ["run1.1.h5", "run1.2.h5", "run1.9.h5", "run1.10.h5", "run1.11.h5"],
        ["t0.05.h5", "t0.10.h5", "t0.5.h5"],
        ["t0.125.h5", "t0.25.h5", "t0.5.h5"],
        ["t0.h5", "t0p25.h5", "t0p5.h5", "t1.h5"],
    ],
)
def test_order_of_names(names):
    assert natural_order(names[::-1]) == names


@pytest.mark.parametrize("coordinates", [{"x": X, "y": Y}, {"x": X[0], "y": Y[:, 0]}, {"xx": X, "yy": Y}])
def test_coordinates_show_that_time_is_last(tmp_path, coordinates):
    scipy.io.savemat(tmp_path / "a.mat", {"u": np.moveaxis(VALUES, 0, -1), **coordinates})
    assert assert_reads(tmp_path, VALUES).layout.axes == ("y", "x")


@pytest.mark.parametrize("axis", [0, -1])
def test_a_fourth_short_axis_holds_components_also_on_a_rerun(tmp_path, axis):
    values = sample((2, 3, 4, 5, 6))
    for step, snapshot in enumerate(values):
        np.save(tmp_path / f"u_{step}.npy", np.moveaxis(snapshot, 0, axis))
    layout = assert_reads(tmp_path, values).layout
    assert open_series(tmp_path, ReadOptions(), known=layout).layout.fields == layout.fields


@pytest.mark.parametrize(
    ("datasets", "field"),
    [
        ({"z": VALUES, "x": X, "y": Y}, "z"),
        ({"u": VALUES, "u_mean": VALUES[0], "grid/x1": X, "grid/x2": Y}, "u"),
        ({f"Function/f/{t:g}".replace(".", "_"): u for t, u in zip(TIMES, VALUES, strict=True)}, "Function/f"),
    ],
)
def test_the_one_field_is_found(tmp_path, datasets, field):
    assert assert_reads(write_hdf5(tmp_path / "a.h5", datasets), VALUES).layout.fields == (field,)


def test_times_in_a_group_of_scales(tmp_path):
    for number, part in enumerate((slice(3), slice(3, 5))):
        write_hdf5(tmp_path / f"s{number}.h5", {"tasks/u": VALUES[part], "scales/sim_time": TIMES[part]})
    assert_reads(tmp_path, VALUES, TIMES)


def test_a_glob_leaves_the_mean_out(tmp_path):
    for step, time in enumerate(TIMES):
        write_hdf5(tmp_path / f"u_{step}.h5", {"u": VALUES[step]}, simulation_time=time)
    write_hdf5(tmp_path / "u_mean.h5", {"u": VALUES.mean(0)})
    assert_reads(tmp_path / "u_*.h5", VALUES, TIMES)


def test_errors_suggest_a_vector(tmp_path):
    assert_refused(write_hdf5(tmp_path / "a.h5", dict.fromkeys("puvw", VALUES)), 'fields=["u", "v", "w"]')
    for name in "uv":
        np.save(tmp_path / name, VALUES)
    assert_refused([tmp_path / "u.npy", tmp_path / "v.npy"], 'fields=["u", "v"]')


@pytest.mark.parametrize("index", [True, False])
def test_pandas_labels_are_no_values(tmp_path, index):
    pandas = pytest.importorskip("pandas")
    for step, snapshot in enumerate(VALUES):
        pandas.DataFrame(snapshot).to_csv(tmp_path / f"u_{step}.csv", index=index)
    assert_reads(tmp_path, VALUES)
    assert_reads(pandas.DataFrame(VALUES[0]), VALUES[0])


def test_numbered_text_with_no_suffix(tmp_path):
    for step, snapshot in enumerate(VALUES):
        np.savetxt(tmp_path / f"fort.{step + 8}", snapshot)
    assert_reads(tmp_path, VALUES)


@pytest.mark.parametrize("compressed", [True, False])
def test_matlab_cells_and_structs_are_steps(tmp_path, compressed):
    cells, structs = np.empty(5, object), np.empty(5, [("u", object), ("v", object)])
    for step, snapshot in enumerate(VALUES):
        cells[step], structs[step] = snapshot, (snapshot, -snapshot)
    scipy.io.savemat(tmp_path / "a.mat", {"p": cells, "piv": structs}, do_compression=compressed)
    assert_reads(tmp_path, VALUES, fields=("p",))
    assert_reads(tmp_path, np.stack([VALUES, -VALUES], 1), fields=("piv/u", "piv/v"))


@pytest.mark.parametrize("binary", [True, False])
def test_legacy_vtk_with_strings(tmp_path, binary):
    strings = b"\xc2ab" + b"\x80\x64" + b"c" * 100 + b"\n" if binary else b"ab\n\n\n"
    for step, snapshot in enumerate(VALUES):
        (tmp_path / f"u_{step}.vtk").write_bytes(
            b"# vtk DataFile Version 4.2\nflow\n%b\nDATASET STRUCTURED_POINTS\n"
            b"FIELD FieldData 1\nCasePath 1 2 string\n%b"
            b"DIMENSIONS 7 6 1\nPOINT_DATA 42\nSCALARS u double\nLOOKUP_TABLE default\n%b\n"
            % (
                b"BINARY" if binary else b"ASCII",
                strings,
                snapshot.astype(">f8").tobytes() if binary else " ".join(map(str, snapshot.flat)).encode(),
            )
        )
    assert_reads(tmp_path, VALUES)


def test_pictures_as_their_libraries_save_them(tmp_path):
    tifffile, pixels = pytest.importorskip("tifffile"), VALUES.astype(np.uint8)
    tifffile.imwrite(tmp_path / "stack.tif", pixels, imagej=True)
    assert_reads(tmp_path / "stack.tif", pixels)
    tifffile.imwrite(tmp_path / "mask.tif", np.stack([pixels[0]] * 3, -1), photometric="rgb")
    np.testing.assert_array_equal(read_static_field(str(tmp_path / "mask.tif"), opened(VALUES).layout), pixels[0])
