"""Advice is worded for the caller, and says in its fields which options and inputs it is about."""

import h5py
import numpy as np
import pytest
from source_checks import assert_refused, opened, sample

from streampod.errors import InputError
from streampod.store.dialect import shell_dialect


@pytest.mark.parametrize(
    ("options", "in_python", "in_shell", "remedies"),
    [
        ({}, 'like fields=["u", "v"].', "like --field u --field v.", ["fields"]),
        ({"fields": ("q",)}, "Check `fields` and", "Check --field and", ["fields"]),
        ({"fields": ("u", "u")}, "each name in `fields` once", "each --field once", ["fields"]),
        ({"fields": ("u",), "time_axis": 7}, "time_axis=7 is no axis", "--time-axis 7 is no axis", ["time_axis"]),
        ({"fields": ("u",), "dtype": "int8"}, 'dtype="int8" describes', "--dtype int8 describes", ["shape", "dtype"]),
        ({"lists": ("a.txt",)}, "Both `lists` and", "Both --list and", ["lists"]),
    ],
)
def test_advice_in_both_dialects(tmp_path, options, in_python, in_shell, remedies):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["u"] = file["v"] = file["p"] = sample(dtype=np.float32)
    assert list(assert_refused(tmp_path / "a.h5", in_python, **options).remedies) == remedies
    with shell_dialect(), pytest.raises(InputError, match=in_shell):
        opened(tmp_path / "a.h5", **options)


def test_a_comparison_lists_the_other_input(tmp_path):
    np.save(tmp_path / "u_0.npy", sample((6, 7)))
    np.save(tmp_path / "u_1.npy", sample((7, 6)))
    assert str(tmp_path / "u_0.npy") in assert_refused(tmp_path, "u_1.npy").inputs
