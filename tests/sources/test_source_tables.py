"""Text tables, as programs and people save them."""

import numpy as np
import pytest
from source_checks import assert_reads, assert_refused, sample

X, Y = np.array([0.5, 1.5, 2.5, 4.0]), np.array([-1.0, -2.25, -3.0])
FLOW = (sample((3, 2, 3, 4)) - 60.5) / 8  # (time, component, y, x)


def rows(step, *extra):
    return np.stack([*np.meshgrid(X, Y), *FLOW[step], *extra], axis=-1).reshape(12, -1)


def lines(table, separator=","):
    return "".join(separator.join(f"{value:g}" for value in row) + "\n" for row in table)


def write(folder, frame, suffix="csv", encoding="utf-8"):
    for step in range(3):
        (folder / f"B{step:05}.{suffix}").write_bytes(frame(step).encode(encoding))
    return folder


SAVED_AS = {
    "plain": lambda text: text,
    "semicolons and decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "blanks and decimal commas": lambda text: text.replace(",", "  ").replace(".", ","),
    "tabs": lambda text: text.replace(",", "\t"),
    "padded": lambda text: text.replace(",", " , "),
    "quoted": lambda text: '"' + text.replace(",", '","').replace("\n", '"\n"').replace(".", ",")[:-1],
    "windows": lambda text: "\ufeff" + text.replace("\n", "\r\n"),
    "old mac": lambda text: text.replace("\n", "\r"),
    "titles": lambda text: "Run 12 of 2024,,,\n\n" + text.replace("\n", "\nmm,mm,m/s,m/s\n", 1),
    "empty rows": lambda text: text.replace("\n", "\n,,,\n", 3) + "\n\n",
    "trailing separators": lambda text: text.replace("\n", ",\n"),
    "no last line end": str.rstrip,
    "separators after rows only": lambda text: text.replace("\n", ",\n").replace("v,", "v"),
    "typeset minus": lambda text: text.replace("-", "−"),
    "capitals": str.upper,
    "no header": lambda text: text.partition("\n")[2],
    "labels": lambda text: "".join(f"probe a,{line}\n" for line in text.splitlines()),
}


@pytest.mark.parametrize("save", SAVED_AS.values(), ids=SAVED_AS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le"])
def test_however_it_is_saved(tmp_path, save, encoding):
    write(tmp_path, lambda step: save("x,y,u,v\n" + lines(rows(step))), encoding=encoding)
    layout = assert_reads(tmp_path, FLOW).layout
    assert layout.axes == ("y", "x")
    assert np.array_equal(layout.coordinates["y"].values, Y)


def test_rows_in_any_order(tmp_path):
    orders = [np.arange(12).reshape(3, 4).T.ravel(), np.arange(12)[::-1], np.random.default_rng(0).permutation(12)]
    assert_reads(write(tmp_path, lambda step: "x,y,u,v\n" + lines(rows(step)[orders[step]])), FLOW)


VALID = np.arange(12).reshape(3, 4) % 5 != 1
TSI = 'TITLE="E:\\zone\\a.vec" VARIABLES="X mm", "Y mm", "U m/s", "V m/s", "CHC", DATASETAUXDATA A="1" ZONE I=4, J=3\n'
DAVIS = '#DaVis 8.1.2 2D-vector 8 3 4 "position" "mm" "position" "mm" "velocity" "m/s"\n'
FLAGGED = {
    "tsi": lambda step: TSI + lines(rows(step, np.where(VALID, 1, -3)), ", "),
    "openpiv": lambda step: "# x\ty\tu\tv\tflags\tmask\n" + lines(rows(step, ~VALID, 0 * VALID), "\t"),
    "davis 8": lambda step: (
        DAVIS + lines(rows(step) * np.where(VALID.reshape(-1, 1), 1, [1, 1, 0, 0]), "\t").replace(".", ",")
    ),
    "davis 10": lambda step: (
        "x [mm];y [mm];Velocity u [m/s];Velocity v [m/s];isValid\n" + lines(rows(step, VALID), ";")
    ),
}


@pytest.mark.parametrize("frame", FLAGGED.values(), ids=FLAGGED)
def test_flagged_vectors_are_missing(tmp_path, frame):
    series = assert_reads(write(tmp_path, frame, "vec"), np.where(VALID, FLOW, np.nan))
    assert "missing" in series.notices[0]


def test_flags_can_be_ignored_and_units_are_kept(tmp_path):
    layout = assert_reads(write(tmp_path, FLAGGED["tsi"], "vec"), FLOW, fields=("raw/U", "raw/V")).layout
    assert (layout.attributes["x"], layout.attributes["raw/U"]) == ({"units": "mm"}, {"units": "m/s"})


def test_tecplot_zones_in_blocks_on_a_bent_grid(tmp_path):
    def zone(step):
        table = rows(step)
        table[:, 0] += table[:, 1] ** 2
        return f'ZONE T="a"\n I=4, J=3, DATAPACKING=BLOCK, SOLUTIONTIME={step / 2}\n' + lines(
            table.T.reshape(8, 6), " "
        )

    (tmp_path / "all.dat").write_text("VARIABLES = X Y U V\n" + "".join(map(zone, range(3))))
    layout = assert_reads(tmp_path, FLOW, [0, 0.5, 1]).layout
    assert np.array_equal(layout.coordinates["x"].values, X + Y[:, None] ** 2)


def test_paraview_points(tmp_path):
    points, values = sample((30, 3), seed=1), sample((3, 3, 30))
    header = '"Time","U:0","U:1","p","Points:0","Points:1","Points:2"\n'
    write(tmp_path, lambda step: header + lines(np.c_[np.full(30, step), values[step].T, points]))
    layout = assert_reads(tmp_path, values[:, :2], range(3), fields=("U",)).layout
    assert np.array_equal(layout.coordinates["z"].values, points[:, 2])
    assert layout.point_order is not None
    assert_refused(tmp_path, "U:0, U:1, p")


def test_tables_without_coordinates(tmp_path):
    assert_reads(write(tmp_path, lambda step: lines(FLOW[step, 0], " "), "txt"), FLOW[:, 0])
    (tmp_path / "probes.csv").write_text("time,a,b,c,d\n" + lines(np.c_[range(3), FLOW[0, 0]]))
    assert_reads(tmp_path / "probes.csv", FLOW[0, 0], range(3))


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda text: text[:-14], "line 13"),
        (lambda text: text[: text.rindex("\n", 0, -1)], "shape"),
        (lambda text: text.replace("\n0.5,-1,", "\n0.5,oops,"), "line 2"),
        (lambda text: text.replace("\n1.5,-1,", "\n1.5,-1,7,"), "line 3"),
        (lambda text: text.replace("\n4,", "\n5,"), "coordinate x"),
        (lambda text: text.replace("u,v", "u,u"), "two columns"),
        (lambda text: "x;y;u;v\n1;1;1,234;5\n2;1;2,345;6\n", "thousands"),
        (lambda text: 'x,y,u,v\n1,1,"1,234.5",5\n2,1,"2,345.5",6\n', "line 2"),
        (lambda text: text.replace("\n0.5,-1,", "\n#REF!,-1,"), "line 2"),
        (lambda text: text.replace("\n0.5,-1,", "\n,-1,"), "row 1"),
        (lambda text: "x,y,u,v\n1 mm,1,3,5\n2 mm,1,4,6\n", "line 2"),
        (lambda text: "x,y,u,v\n", "no rows"),
        (lambda text: TSI + lines(rows(0, VALID))[:-30], "truncated"),
        (lambda text: TSI.replace("J=3", "J=2") + lines(rows(0, VALID)), "more values"),
    ],
)
def test_bad_tables(tmp_path, spoil, cause):
    write(tmp_path, lambda step: (spoil if step == 1 else str)("x,y,u,v\n" + lines(rows(step))))
    assert_refused(tmp_path, "B00001.csv", cause)
