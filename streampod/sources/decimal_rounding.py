"""From decimal digits and a power of ten to the nearest float64, within a kernel.

Kernels may reorder floating-point sums and products, so this works in integers, by the method of Eisel and Lemire: the
digits times the leading 128 bits of the power have enough correct bits to decide the rounding.
"""

from typing import Any

import numpy as np
from llvmlite import ir

from streampod.store.kernels.marks import inline_kernel, llvm_function
from streampod.store.kernels.pointers import types

_LEAST_EXPONENT, _GREATEST_EXPONENT = -342, 308  # beyond these, 18 digits give zero or infinity
_FRACTION_BITS = 52
_LEAST_NORMAL_POWER = -1022
_INFINITY_BITS = 0x7FF << _FRACTION_BITS
_EXACT_POWERS = np.array([float(10**exponent) for exponent in range(23)])


def _leading_bits(exponent: int) -> tuple[int, int]:
    """The integer m of 128 bits and the s for which m * 2^s is 10^exponent, rounded up."""
    numerator, denominator = (10**exponent, 1) if exponent >= 0 else (1, 10**-exponent)
    scale = numerator.bit_length() - 128 if exponent >= 0 else -denominator.bit_length() - 127
    return -(-(numerator << max(0, -scale)) // (denominator << max(0, scale))), scale


_POWERS = [_leading_bits(exponent) for exponent in range(_LEAST_EXPONENT, _GREATEST_EXPONENT + 1)]
_POWER_WORDS = np.array([divmod(bits, 1 << 64) for bits, _ in _POWERS], np.uint64)
_POWER_SCALES = np.array([scale for _, scale in _POWERS], np.int64)


@llvm_function
def _high_word(_: Any, left: Any, right: Any) -> Any:
    """The upper 64 bits of the product of two unsigned words."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(*(builder.zext(word, wide) for word in arguments))
        return builder.trunc(builder.lshr(product, wide(64)), ir.IntType(64))

    return types.uint64(types.uint64, types.uint64), generate


@llvm_function
def _leading_zeros(_: Any, word: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return builder.ctlz(arguments[0], ir.IntType(1)(0))

    return types.int64(types.int64), generate


@inline_kernel
def _rounded_bits(digits: int, exponent: int) -> Any:
    """The bits of the float64 nearest to digits * 10^exponent, for positive digits and an exponent of the table."""
    zeros, entry, one = _leading_zeros(digits), exponent - _LEAST_EXPONENT, np.uint64(1)
    word = np.uint64(digits) << np.uint64(zeros)
    carried = _high_word(word, _POWER_WORDS[entry, 1])
    low = word * _POWER_WORDS[entry, 0] + carried
    high = _high_word(word, _POWER_WORDS[entry, 0]) + np.uint64(low < carried)
    top = 62 + np.int64(high >> np.uint64(63))  # the place of the leading bit in `high`
    power = _POWER_SCALES[entry] + 128 - zeros + top  # the power of two that it stands for
    half = top - _FRACTION_BITS - 1 + max(0, _LEAST_NORMAL_POWER - power)  # the place of the first bit that is dropped
    if half > 63:
        return 0
    kept = high >> np.uint64(half) >> one
    above_half = (high & ((one << np.uint64(half)) - one)) | low
    if (high >> np.uint64(half)) & one and (above_half or kept & one):  # a tie goes to the even neighbour
        kept += one
    # The leading bit of `kept` adds one to the exponent's field, and so does a carry from rounding.
    field = min(max(0, power - _LEAST_NORMAL_POWER), 2046)
    return np.int64(min(np.uint64(field << _FRACTION_BITS) + kept, np.uint64(_INFINITY_BITS)))


@inline_kernel
def nearest_float(digits: int, exponent: int, negative: bool) -> Any:
    """±digits * 10^exponent, correctly rounded. `digits` is below 10^18."""
    if digits < 2**53 and -len(_EXACT_POWERS) < exponent <= 0:  # both are exact, so dividing rounds once
        bits = np.float64(digits / _EXACT_POWERS[-exponent]).view(np.int64)
    elif not digits or exponent < _LEAST_EXPONENT:
        bits = np.int64(0)
    elif exponent > _GREATEST_EXPONENT:
        bits = np.int64(_INFINITY_BITS)
    else:
        bits = _rounded_bits(digits, exponent)
    return np.int64(bits | np.int64(negative) << 63).view(np.float64)  # kernels may drop the sign of a zero
