"""Golomb chunks: for blocks made of groups of 64 values. docs/store-format.md defines the layout.

Each group has an exponential Golomb code of the best order, laid out by bit planes, so that one instruction handles
a bit of all 64 values. Any block decodes alone, straight to where it is used.
"""

from typing import Any

import numpy as np

from streampod.store.codec import bits
from streampod.store.codec.bits import (
    GROUP,
    clear_words,
    copy_words,
    gather_bits,
    ones_in,
    put_word,
    scatter_bits,
    shift_pair,
    word_at,
)
from streampod.store.codec.planes import TOO_WIDE, expand_16, expand_32, round_to_planes
from streampod.store.kernels.marks import inline_kernel, inner_kernel
from streampod.store.kernels.pointers import pointer

Pointer = Any

PLANE_WORDS = 88  # the room for a group's planes
SCRATCH_WORDS = 2048
OVERRUN = 160  # bytes that may be read or written beyond a chunk
MOST_GROUP_BYTES = 3 + 8 * 65 + 1
MOST_HEADER_BYTES = 20  # of a row or a block

_LONG_ORDER, _LONG_DEPTH = 31, 7
_FAR = 3
# Loops over the coded planes take at least this many turns, idle or not, so that the processor can foresee their end.
_USUAL_DEPTH = 4


@inner_kernel
def _byte(source: Pointer, place: int) -> Any:
    """Signed, since numba makes a float of the sum of a signed and an unsigned word."""
    return np.int64(source[place])


@inner_kernel
def _wide_planes(values: Pointer, inverse: Any, planes: Pointer) -> int:
    used = np.int64(0)
    for plane in range(GROUP):
        planes[plane] = 0
    for i in range(GROUP):
        whole = np.int64(np.rint(values[i] * inverse))
        zigzag = (whole << 1) ^ (whole >> 63)
        used |= zigzag
        for plane in range(GROUP):
            planes[plane] |= (zigzag >> plane & 1) << i
    return int(bits.bit_length(used))


@inline_kernel
def to_planes(values: Pointer, inverse: Any, planes: Pointer) -> int:
    """Of the group `rint(values * inverse)`. Returns how many there are."""
    width = round_to_planes(values, inverse, planes)
    return int(_wide_planes(values, inverse, planes) if width == TOO_WIDE else width)


@inline_kernel
def write_group(planes: Pointer, width: int, reached: Pointer, out: Pointer) -> int:
    """Returns the length in bytes. `reached` is scratch: for each plane, the values that have a bit in it or above."""
    order, above = width, 0
    while order:  # a plane is coded while that takes fewer bits than writing it whole
        here = above | planes[order - 1]
        if ones_in(here) + ones_in(above) > GROUP:
            break
        order -= 1
        reached[order] = above = here
    depth, end = width - order, 1
    out[0] = min(order, _LONG_ORDER) << 3 | min(depth, _LONG_DEPTH)
    if not width:
        return end
    out[end] = order
    end += order >= _LONG_ORDER
    out[end] = depth
    end += depth >= _LONG_DEPTH
    if order:
        _copy_planes(bits.as_bytes(planes), order, pointer(out, end))
        put_word(pointer(out, end + 8 * order), above)
        end += 8 * order + 8
    else:
        out[end] = filled = bits.filled_bytes(above)
        put_word(pointer(out, end + 1), gather_bits(above, bits.byte_mask(filled)))
        end += 1 + ones_in(filled)
    waiting = count = 0
    for plane in range(order, width - 1):
        here, above = reached[plane], reached[plane + 1]
        word = gather_bits(above, here) | gather_bits(planes[plane], above) << ones_in(here)
        waiting |= word << count
        put_word(pointer(out, end), waiting)
        spilled = bits.shift_right(bits.shift_right(word, 1), 63 - count)
        count += ones_in(here) + ones_in(above)
        waiting = spilled if count >= 64 else waiting
        end += count >> 6 << 3
        count &= 63
    put_word(pointer(out, end), waiting)
    return end + (count + 7 >> 3)


@inline_kernel
def _copy_planes(source: Pointer, count: int, target: Pointer) -> None:
    """At least sixteen, since a test for fewer would cost more."""
    copy_words(source, target)
    copy_words(pointer(source, 64), pointer(target, 64))
    start = 128
    while start < 8 * count:
        copy_words(pointer(source, start), pointer(target, start))
        start += 64


@inline_kernel
def read_group(source: Pointer, planes: Pointer) -> tuple[int, int]:
    """Returns the number of planes, after which sixteen are zero, and the length in bytes."""
    order, depth, end = _byte(source, 0) >> 3, _byte(source, 0) & 7, 1
    if order == _LONG_ORDER:
        order, end = _byte(source, end) & 63, end + 1
    if depth == _LONG_DEPTH:
        depth, end = min(_byte(source, end), 64 - order), end + 1
    width, here = int(order + depth), 0
    if order:
        _copy_planes(pointer(source, end), order, bits.as_bytes(planes))
        here = word_at(pointer(source, end + 8 * order))
        end += 8 * order + 8
    elif width:
        filled = _byte(source, end)
        here = scatter_bits(word_at(pointer(source, end + 1)), bits.byte_mask(filled))
        end += 1 + ones_in(filled)
    bit, last = 8 * end, order + max(depth, _USUAL_DEPTH) - 1
    for plane in range(order, last):
        place, asked = pointer(source, bit >> 3), here & (plane + 1 - width >> 63)  # none in the top plane
        word = shift_pair(word_at(pointer(place, 8)), word_at(place), bit & 7)
        above = scatter_bits(word, asked)
        planes[plane] = (here ^ above) | scatter_bits(word >> (ones_in(asked) & 63), above)
        bit += ones_in(asked) + ones_in(above)
        here = above
    planes[last] = here
    clear_words(pointer(planes, last + 1))
    clear_words(pointer(planes, last + 9))
    return width, bit + 7 >> 3


@inner_kernel
def from_planes(planes: Pointer, width: int, factor: Any, out: Pointer) -> None:
    """`out` = a group's integers times `factor`, from what `read_group` has given."""
    if width <= 16:
        expand_16(planes, factor, out)
    elif width <= 32:
        expand_32(planes, factor, out)
    else:
        for i in range(GROUP):
            half = 0
            for plane in range(1, width):
                half |= (planes[plane] >> i & 1) << (plane - 1)
            out[i] = (half ^ -(planes[0] >> i & 1)) * factor


@inner_kernel
def write_number(number: int, out: Pointer, end: int) -> int:
    """Seven bits to a byte, lowest first. Returns the new end."""
    while number >= 128:
        out[end] = number & 127 | 128
        number, end = number >> 7, end + 1
    out[end] = number
    return end + 1


@inline_kernel
def read_number(source: Pointer, place: int) -> tuple[int, int]:
    """Returns it, and the place after it."""
    number = shift = 0
    while source[place] >= 128:
        number |= (_byte(source, place) & 127) << shift
        shift, place = shift + 7, place + 1
    return int(number | _byte(source, place) << shift), place + 1


@inner_kernel
def write_header(gap: int, growth: int, out: Pointer, end: int) -> int:
    """A block's key and length, each as the difference from the last block's. Most take one byte together."""
    near = gap - 1 if 0 < gap <= _FAR else _FAR
    end = write_number(((growth << 1) ^ (growth >> 63)) << 2 | near, out, end)
    return int(write_number(gap, out, end) if near == _FAR else end)


@inline_kernel
def read_header(source: Pointer, place: int) -> tuple[int, int, int]:
    """Returns `gap`, `growth`, and the place after them."""
    number, place = read_number(source, place)
    gap = (number & 3) + 1
    if number & 3 == _FAR:
        gap, place = read_number(source, place)
    return gap, (number >> 3) ^ -(number >> 2 & 1), place
