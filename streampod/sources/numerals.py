"""Decimal numerals to float64, compiled, so that threads parse text side by side."""

from fractions import Fraction
from typing import Any

import numpy as np
from numba import njit, types
from numpy.typing import NDArray

from streampod.core.arrays import Bools, Bytes, Ints

BLANKS = 0
"""As a separator: any run of spaces and tabs."""

_TAB, _NEWLINE, _RETURN, _SPACE, _QUOTE, _HASH, _PLUS, _MINUS, _POINT, _ZERO, _STAR = b'\t\n\r "#+-.0*'
_OPEN, _CLOSE, _COMMA, _LOWER_D, _LOWER_E = b"(),de"
_LOWER_CASE = 0x20
_LARGEST_EXPONENT = 280
_EXACT_POWERS = [Fraction(10) ** power for power in range(-_LARGEST_EXPONENT, _LARGEST_EXPONENT + 1)]
# Each power of ten as the sum of two floats, which has twice the digits.
_POWERS = np.array([(float(power), float(power - Fraction(float(power)))) for power in _EXACT_POWERS])
_MISSING_WORDS = ("nan", "-nan", "+nan", "-nan(ind)", "na", "n/a", "#n/a", "null", "none", "1.#qnan", "-1.#ind")
_INFINITE_WORDS = ("inf", "+inf", "infinity", "-inf", "-infinity")
WORDS = _MISSING_WORDS + _INFINITE_WORDS
_SPELLINGS = np.array([list(word.ljust(12, "\0").encode()) for word in WORDS], np.uint8)
_MEANINGS = np.array([np.nan] * len(_MISSING_WORDS) + list(map(float, _INFINITE_WORDS)))

_Text = types.Array(types.uint8, 1, "C", readonly=True)
_Position = types.int64
_Outcome = types.UniTuple(types.int64, 2)


@njit(inline="always")
def _halves(value: float) -> tuple[float, float]:
    """Two floats of 26 bits that add up to `value`, so that their products are exact (Dekker)."""
    spread = 134217729.0 * value
    high = spread - (spread - value)
    return high, value - high


@njit(inline="always")
def _scaled(digits: int, exponent: int) -> float:
    """digits * 10^exponent, rounded once."""
    if abs(exponent) > _LARGEST_EXPONENT:
        return digits * 10.0 ** float(exponent // 2) * 10.0 ** float(exponent - exponent // 2) if digits else 0.0
    if digits < 2**53 and -22 <= exponent <= 0:
        return digits / _POWERS[_LARGEST_EXPONENT - exponent, 0]
    power, power_rest = _POWERS[_LARGEST_EXPONENT + exponent, 0], _POWERS[_LARGEST_EXPONENT + exponent, 1]
    head = float(digits)
    product = head * power
    (a, b), (c, d) = _halves(head), _halves(power)
    lost = ((a * c - product) + a * d + b * c) + b * d
    return product + (lost + head * power_rest + (digits - int(head)) * power)


@njit(inline="always")
def _number(text: Bytes, start: int, decimal: int) -> tuple[float, int]:
    """The number at `start` and the position after it, which is `start` if there is none."""
    at = start + (text[start] in (_MINUS, _PLUS))
    digits = exponent = count = fractional = 0
    while True:
        digit = np.int64(text[np.uint64(at)]) - _ZERO
        if 0 <= digit <= 9:
            count += 1
            if digits < 10**17:
                digits = 10 * digits + int(digit)
                exponent -= fractional
            else:
                exponent += 1 - fractional
        elif digit + _ZERO == decimal and not fractional:
            fractional = 1
        else:
            break
        at += 1
    if not count:
        return 0.0, start
    if text[at] | _LOWER_CASE in (_LOWER_E, _LOWER_D):  # Fortran writes D
        end = first = at + 1 + (text[at + 1] in (_MINUS, _PLUS))
        power = 0
        while _ZERO <= text[end] <= _ZERO + 9:
            power = min(10 * power + int(text[end]) - _ZERO, 9999)
            end += 1
        if end > first:
            exponent, at = exponent + (-power if text[at + 1] == _MINUS else power), end
    value = _scaled(digits, exponent)
    return (-value if text[start] == _MINUS else value), at


@njit(nogil=True, cache=True)
def _word(text: Bytes, start: int, end: int) -> int:
    """Which of WORDS lies there, or -1."""
    if end - start < _SPELLINGS.shape[1]:
        for word in range(len(_SPELLINGS)):
            length = 0
            while start + length < end and text[start + length] | _LOWER_CASE == _SPELLINGS[word, length]:
                length += 1
            if start + length == end and _SPELLINGS[word, length] == 0:
                return word
    return -1


@njit(inline="always")
def _is_blank(byte: int, separator: int) -> bool:
    return byte != separator and byte in (_SPACE, _TAB, _RETURN)


@njit(inline="always")
def _ends_cell(byte: int, separator: int) -> bool:
    return byte in (_NEWLINE, separator) or (separator == BLANKS and _is_blank(byte, separator))


@njit(_Outcome(_Text, _Position, _Position, _Position, types.bool_[::1], types.float64[:, ::1]), nogil=True, cache=True)
def parse_rows(
    text: Bytes, at: int, separator: int, decimal: int, is_label: Bools, out: NDArray[np.float64]
) -> tuple[int, int]:
    """Fill `out` (columns, most rows) from `at` on. `text` ends with a line feed.

    Returns the number of rows, and the position of the first fault or -1. Empty cells and labels become NaN. Lines
    that are empty or begin with # are passed over.
    """
    columns, row = len(out), 0
    while at < len(text):
        column, filled = 0, False
        while True:
            while _is_blank(text[at], separator):
                at += 1
            if column == 0 and text[at] == _HASH and _word(text, at, min(at + 4, len(text))) < 0:
                while text[at] != _NEWLINE:
                    at += 1
            if text[at] == _NEWLINE and separator == BLANKS:
                break
            quoted = text[at] == _QUOTE
            start = at + quoted
            value, at = _number(text, start, decimal if quoted or decimal != separator else _POINT)
            end = at
            if quoted or at == start or not _ends_cell(text[at], separator):
                number_end, at = at, start
                while text[at] != _NEWLINE and (text[at] != _QUOTE if quoted else not _ends_cell(text[at], separator)):
                    at += 1
                end = at
                while text[at] != _NEWLINE and not _ends_cell(text[at], separator):
                    at += 1
                while end > start and _is_blank(text[end - 1], BLANKS):
                    end -= 1
                if end == start or end != number_end:
                    word = _word(text, start, end)
                    value = np.nan if word < 0 else _MEANINGS[word]
                    if word < 0 and end > start and not (column < columns and is_label[column]):
                        return row, start
            if column < columns:
                out[column, row] = value
            elif end > start:
                return row, start
            filled |= end > start
            column += 1
            if text[at] == _NEWLINE:
                break
            at += 1
        if filled and column < columns:
            return row, at
        row += filled
        at += 1
    return row, -1


@njit(_Outcome(_Text, _Position, _Position, types.float64[::1]), nogil=True, cache=True)
def parse_stream(text: Bytes, at: int, decimal: int, out: NDArray[np.float64]) -> tuple[int, int]:
    """Fill `out` with the numbers from `at` on, between blanks, commas or brackets. `text` ends with a line feed.

    3*1.5 stands for three values. Returns how many were found, and the position at which reading stopped.
    """
    count, repeats = 0, 1
    while count < len(out) and at < len(text):
        if text[at] <= _SPACE or text[at] in (_OPEN, _CLOSE, _COMMA):
            at += 1
            continue
        value, end = _number(text, at, decimal)
        if end > at and text[end] == _STAR:
            repeats, at = int(value), end + 1
            continue
        number_end = end
        while text[end] > _SPACE and text[end] not in (_OPEN, _CLOSE, _COMMA):
            end += 1
        if end != number_end:
            word = _word(text, at, end)
            if word < 0:
                break
            value = _MEANINGS[word]
        for _ in range(min(repeats, len(out) - count)):
            out[count] = value
            count += 1
        repeats, at = 1, end
    return count, at


@njit(types.void(types.int64[::1], types.int64[::1]), nogil=True, cache=True, boundscheck=True)
def _find_heads(numbers: Ints, heads: Ints) -> None:
    position = 0
    for entry in range(len(heads) - 1):
        heads[entry] = position
        position += numbers[position] + 1
    heads[-1] = position


def split_counted(numbers: NDArray[Any], count: int) -> tuple[Ints, Ints]:
    """`count` lists that each begin with their length, as their lengths and all their members."""
    whole, heads = numbers.astype(np.int64), np.empty(count + 1, np.int64)
    _find_heads(whole, heads)
    return whole[heads[:-1]], np.delete(whole[: heads[-1]], heads[:-1])
