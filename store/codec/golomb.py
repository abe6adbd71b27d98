"""Golomb chunks: for blocks made of groups of 64 values. docs/store-format.md defines the layout.

Each group has an exponential Golomb code of the best order, laid out by bit planes, so that one instruction handles
a bit of all 64 values. Any block decodes alone, straight to where it is used.
"""

from typing import Any

import numpy as np

from streampod.store.codec import bits
from streampod.store.codec.bits import GROUP, gather_bits, ones_in, put_word, scatter_bits, shift_pair, word_at
from streampod.store.kernels.marks import inline_kernel, inner_kernel
from streampod.store.kernels.pointers import pointer, prefetch

Pointer = Any

SCRATCH_WORDS = 160
OVERRUN = 96  # bytes that may be read or written beyond a chunk
MOST_GROUP_BYTES = 3 + 8 * 65 + 1
MOST_HEADER_BYTES = 20  # of a row or a block

_REACHED = 80  # in the scratch words: for each plane, the values that have a bit in it or above
_LONG_ORDER, _LONG_DEPTH = 31, 7
_FAR = 3


@inner_kernel
def _byte(source: Pointer, place: int) -> Any:
    """Signed, since numba makes a float of the sum of a signed and an unsigned word."""
    return np.int64(source[place])


@inner_kernel
def _wide_planes(values: Pointer, inverse: Any, planes: Pointer) -> int:
    zigzags, used = pointer(planes, _REACHED), 0
    for i in range(GROUP):
        whole = np.int64(np.rint(values[i] * inverse))
        zigzags[i] = (whole << 1) ^ (whole >> 63)
        used |= zigzags[i]
    width = bits.bit_length(used)
    for plane in range(width):
        word = 0
        for i in range(GROUP):
            word |= (zigzags[i] >> plane & 1) << i
        planes[plane] = word
    return int(width)


@inline_kernel
def _write_group(planes: Pointer, width: int, out: Pointer) -> int:
    """Returns the length in bytes."""
    reached = pointer(planes, _REACHED)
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
        for first in range(0, order, 8):
            bits.copy_words(pointer(planes, first), pointer(out, end + 8 * first))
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
        spilled = shift_pair(0, word, -count) if count else 0
        count += ones_in(here) + ones_in(above)
        waiting = spilled if count >= 64 else waiting
        end += count >> 6 << 3
        count &= 63
    put_word(pointer(out, end), waiting)
    return end + (count + 7 >> 3)


@inline_kernel
def _read_group(source: Pointer, planes: Pointer) -> tuple[int, int]:
    """Returns the number of planes, after which eight are zero, and the length in bytes."""
    order, depth, end = _byte(source, 0) >> 3, _byte(source, 0) & 7, 1
    if order == _LONG_ORDER:
        order, end = _byte(source, end) & 63, end + 1
    if depth == _LONG_DEPTH:
        depth, end = min(_byte(source, end), 64 - order), end + 1
    width = int(order + depth)
    if width:
        if order:
            for first in range(0, order, 8):
                bits.copy_words(pointer(source, end + 8 * first), pointer(planes, first))
            here = word_at(pointer(source, end + 8 * order))
            end += 8 * order + 8
        else:
            filled = _byte(source, end)
            here = scatter_bits(word_at(pointer(source, end + 1)), bits.byte_mask(filled))
            end += 1 + ones_in(filled)
        bit = 8 * end
        for plane in range(order, width - 1):
            place = pointer(source, bit >> 3)
            word = shift_pair(word_at(pointer(place, 8)), word_at(place), bit & 7)
            above = scatter_bits(word, here)
            planes[plane] = (here ^ above) | scatter_bits(word >> (ones_in(here) & 63), above)
            bit += ones_in(here) + ones_in(above)
            here = above
        planes[width - 1] = here
        end = bit + 7 >> 3
    for plane in range(8):
        planes[width + plane] = 0
    return width, end


@inline_kernel
def write_block(values: Pointer, size: int, inverse: Any, scratch: Pointer, out: Pointer) -> int:
    """Code `rint(values * inverse)`. Returns the length in bytes, or 0 if all are zero."""
    end = used = 0
    for start in range(0, size, GROUP):
        group = pointer(values, start)
        for ahead in range(8 * GROUP, 9 * GROUP, 16):
            prefetch(pointer(group, ahead))
        width = bits.round_to_planes(group, inverse, scratch)
        if width == bits.TOO_WIDE:
            width = _wide_planes(group, inverse, scratch)
        end += _write_group(scratch, width, pointer(out, end))
        used |= width
    return end if used else 0


@inline_kernel
def read_block(source: Pointer, size: int, factor: Any, most_bits: int, scratch: Pointer, out: Pointer) -> bool:
    """`out` = the block's integers times `factor`. Gives up, returning False, at one of over `most_bits`."""
    for start in range(0, size, GROUP):
        width, length = _read_group(source, scratch)
        source, target = pointer(source, length), pointer(out, start)
        if width <= 8:
            bits.expand_8(scratch, factor, target)
        elif width <= 16:
            bits.expand_16(scratch, factor, target)
        elif width > most_bits:
            return False
        elif width <= 24:
            bits.expand_24(scratch, factor, target)
        elif width <= 32:
            bits.expand_32(scratch, factor, target)
        else:
            for i in range(GROUP):
                half = 0
                for plane in range(1, width):
                    half |= (scratch[plane] >> i & 1) << (plane - 1)
                target[i] = (half ^ -(scratch[0] >> i & 1)) * factor
    return True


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
