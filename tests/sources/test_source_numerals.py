"""The compiled parser of decimal numbers, against Python's."""

import subprocess
import sys
from decimal import Decimal

import numpy as np
import pytest

from streampod.sources.numerals import count_stream, parse_stream, split_counted


def as_text(words):
    return np.frombuffer(f"{' '.join(words)}\n".encode(), np.uint8)


def assert_parsed_as_by_python(words):
    out = np.empty(len(words))
    assert parse_stream(as_text(words), 0, ord("."), out)[0] == len(words)
    assert [word for word, value in zip(words, out.tolist(), strict=True) if repr(value) != repr(float(word))] == []


def test_numerals_round_as_python_does():
    rng = np.random.default_rng(0)
    numbers = (rng.normal(size=3000) * 10.0 ** rng.integers(-323, 307, 3000)).tolist()
    words = [form.format(number) for number in numbers for form in ("{!r}", "{:.18e}", "{:.5E}")]
    assert_parsed_as_by_python([*words, *map(repr, rng.random(3000).tolist()), "-.5", "+7.", "-inf", "NaN", "1" * 30])


def test_numerals_at_the_ends_of_the_range():
    tiny = ["-0.0", "-0e5", "0e999", "-1e-400", "2.4703282292062327e-324", "2.4703282292062328e-324", "5e-324"]
    least_normal = ["2.2250738585072011e-308", "2.2250738585072012e-308", "999999999999999999e-342"]
    huge = ["1.7976931348623158e308", "1.7976931348623159e308", "1e309", "-999999999999999999e308", "1e23"]
    assert_parsed_as_by_python([*tiny, *least_normal, *huge])


def test_numerals_midway_between_floats():
    rng = np.random.default_rng(1)
    odd = (2 * rng.integers(2**52, 2**53, 500) + 1).tolist()  # one bit more than a float holds
    ties = [str(Decimal(number) * Decimal(2) ** power) for number in odd for power in range(-2, 6)]
    scales = rng.integers(-1100, 960, len(odd)).tolist()
    near = [f"{Decimal(number) * Decimal(2) ** power:.17e}" for number, power in zip(odd, scales, strict=True)]
    assert_parsed_as_by_python([*ties, *near])


def test_repeats_are_counted_without_memory():
    text = as_text(["1", "3000000000000*2.5", "7", "end"])
    assert count_stream(text, 0, ord("."), 10**30)[0] == 3000000000002
    out = np.zeros(5)
    assert parse_stream(text, 0, ord("."), out[:3])[0] == 3
    assert out.tolist() == [1, 2.5, 2.5, 0, 0]


@pytest.mark.parametrize(("numbers", "count"), [([2, 5, 6, 3, 1], 2), ([1, 5], 2), ([-9, 1, 1], 2), ([1, 5], 10**12)])
def test_counted_lists_that_leave_their_numbers(numbers, count):
    with pytest.raises(ValueError, match="lists"):
        split_counted(np.array(numbers), count)


def test_text_is_read_without_numba_once_its_kernels_are_cached(tmp_path):
    (tmp_path / "a.csv").write_text("1.5,2,3\n4,5,6\n")
    script = "import streampod, sys; streampod.plan(sys.argv[1]); print('numba' in sys.modules)"
    command = [sys.executable, "-c", script, tmp_path / "a.csv"]
    outputs = [subprocess.run(command, capture_output=True, text=True, check=True).stdout for _ in range(2)]
    assert outputs[1].strip() == "False"
