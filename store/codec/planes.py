"""LLVM code that turns a group of 64 integers into bit planes and back.

A plane is a word that holds one bit of each value of the group. Plane 0 has the signs. The others have the bits of the
integers, inverted for the negative ones, which is their zigzag form.
"""

from typing import Any

from llvmlite import ir

from streampod.store.codec.bits import GROUP
from streampod.store.kernels.marks import llvm_function
from streampod.store.kernels.pointers import call_llvm, cgutils, has_feature, load_as, shuffle, splat, store_at, types

TOO_WIDE = -1

_I1, _I8, _I16, _I32, _I64 = map(ir.IntType, (1, 8, 16, 32, 64))
_FLAGS, _BYTES = ir.VectorType(_I1, GROUP), ir.VectorType(_I8, GROUP)
_HALF, _HALF_WORDS = ir.VectorType(_I8, GROUP // 2), ir.VectorType(_I64, 4)


def _each(kind: Any, value: float) -> Any:
    return kind([value] * kind.count)


def _picked(builder: Any, first: Any, second: Any, places: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_I32, len(places))(places))


class _BitMatrix:
    """512 bits in two registers, while they are reordered.

    The place of a bit has nine binary digits: one for the register, five for the byte and three within that. `digits`
    names what each stands for: `v0` to `v5` of a value's number, and `p0` to `p2` of a plane's. Transposing is then to
    permute the names. Each step is one that vector units of 128-bit lanes have instructions for.
    """

    def __init__(self, builder: Any, octets: Any, digits: str) -> None:
        self._builder, self._digits = builder, digits.split()
        self.halves = [shuffle(builder, octets, range(start, start + 32)) for start in (0, 32)]

    def swap(self, within_byte: int) -> None:
        """The register's digit with that digit of the place within a byte."""
        builder, (low, high) = self._builder, (self._builder.bitcast(half, _HALF_WORDS) for half in self.halves)
        shift, mask = _each(_HALF_WORDS, 1 << within_byte), (0x55, 0x33, 0x0F)[within_byte] * 0x0101010101010101
        differing = builder.and_(builder.xor(builder.lshr(low, shift), high), _each(_HALF_WORDS, mask))
        halves = builder.xor(low, builder.shl(differing, shift)), builder.xor(high, differing)
        self.halves = [builder.bitcast(half, _HALF) for half in halves]
        self._digits[0], self._digits[-1 - within_byte] = self._digits[-1 - within_byte], self._digits[0]

    def reorder(self, digits: str) -> None:
        """The bytes, so that their six digits are those."""
        names, (low, high) = digits.split(), self.halves
        shifts = [5 - self._digits.index(name) for name in reversed(names)]
        places = [sum((place >> n & 1) << shift for n, shift in enumerate(shifts)) for place in range(GROUP)]
        self.halves = [_picked(self._builder, low, high, places[start : start + 32]) for start in (0, 32)]
        self._digits[:6] = names


def _bytes_of_planes(context: Any, builder: Any, planes: Any) -> list[Any]:
    """A byte for each value, from eight planes. Each of two registers has 16 of the first 32, and 16 of the rest."""
    if has_feature(context, "avx512bw"):  # there a plane can serve as the mask of an instruction
        octets = _BYTES(None)
        for bit in range(8):
            flags = builder.bitcast(builder.extract_element(planes, _I32(bit)), _FLAGS)
            octets = builder.select(flags, builder.add(octets, _each(_BYTES, 1 << bit)), octets)
        matrix = _BitMatrix(builder, octets, "v5 v4 v3 v2 v1 v0 p2 p1 p0")
    else:
        matrix = _BitMatrix(builder, builder.bitcast(planes, _BYTES), "p2 p1 p0 v5 v4 v3 v2 v1 v0")
        matrix.swap(2)
        matrix.reorder("p0 p1 v5 v4 v3 v2")
        matrix.swap(0)
        matrix.reorder("v5 p1 v4 v3 v2 v0")
        matrix.reorder("p1 v5 v4 v3 v2 v0")
        matrix.swap(1)
    matrix.reorder("v4 v5 v3 v2 v1 v0")
    return matrix.halves


def _joined(builder: Any, parts: list[list[Any]], size: int = 1) -> list[Any]:
    """Registers of whole integers, from those of their parts of `size` bytes, lowest first. None leaves its lane."""
    if len(parts) == 1:
        return parts[0]
    places = [n // 16 * 16 + n % 16 // (2 * size) * size + n % size + n // size % 2 * 32 for n in range(32)]
    wider = [
        [
            _picked(builder, *pair, [place + half for place in places])
            for pair in zip(*two, strict=True)
            for half in (0, 8)
        ]
        for two in zip(parts[::2], parts[1::2], strict=True)
    ]
    return _joined(builder, wider, 2 * size)


def _planes_of_bytes(context: Any, builder: Any, octets: Any) -> list[Any]:
    """Eight planes, in pieces of equal size."""
    if has_feature(context, "avx512bw"):  # there a comparison gives a plane
        masked = (builder.and_(octets, _each(_BYTES, 1 << bit)) for bit in range(8))
        return [builder.bitcast(builder.icmp_signed("!=", each, _BYTES(None)), _I64) for each in masked]
    matrix = _BitMatrix(builder, octets, "v5 v4 v3 v2 v1 v0 p2 p1 p0")
    matrix.reorder("v4 v5 v3 v2 v1 v0")
    matrix.reorder("v4 v5 v1 v0 v2 v3")
    matrix.reorder("v1 v5 v0 v2 v4 v3")
    matrix.swap(1)
    matrix.reorder("v5 p1 v0 v2 v4 v3")
    matrix.reorder("v0 p1 v2 v5 v4 v3")
    matrix.swap(0)
    matrix.reorder("v2 p1 p0 v5 v4 v3")
    matrix.swap(2)
    return matrix.halves


def _store_planes(context: Any, builder: Any, whole: Any, planes: Any) -> Any:
    """All planes of the integers. Returns how many are needed."""
    integers, bits = whole.type, whole.type.element.width
    zigzag = builder.xor(builder.add(whole, whole), builder.ashr(whole, _each(integers, bits - 1)))
    for first in range(0, bits, 8):
        octets = builder.trunc(builder.lshr(zigzag, _each(integers, first)), _BYTES)
        pieces = _planes_of_bytes(context, builder, octets)
        for number, piece in enumerate(pieces):
            store_at(builder, builder.gep(planes, [_I64(first + 8 * number // len(pieces))]), piece)
    used = call_llvm(builder, f"vector.reduce.or.v{GROUP}i{bits}", integers.element, zigzag)
    return builder.sub(_I64(64), builder.ctlz(builder.zext(used, _I64), _I1(0)))


@llvm_function
def round_to_planes(_: Any, values: Any, inverse: Any, planes: Any) -> Any:
    """Write the planes of `rint(values * inverse)`, and return how many there are.

    Returns TOO_WIDE, and writes nothing, if an integer reaches 2**30.
    """

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        real, bits = context.get_value_type(values.dtype), values.dtype.bitwidth
        reals, word = ir.VectorType(real, GROUP), ir.IntType(bits)
        scaled = builder.fmul(load_as(builder, arguments[0], reals), splat(builder, arguments[1], GROUP))
        scaled = call_llvm(builder, f"rint.v{GROUP}f{bits}", reals, scaled)
        # Magnitudes are ordered as their bits are, with NaN above all.
        sizes = builder.bitcast(call_llvm(builder, f"fabs.v{GROUP}f{bits}", reals, scaled), ir.VectorType(word, GROUP))
        largest = builder.bitcast(call_llvm(builder, f"vector.reduce.smax.v{GROUP}i{bits}", word, sizes), real)
        result = cgutils.alloca_once_value(builder, _I64(TOO_WIDE))
        with builder.if_else(builder.fcmp_ordered("<", largest, real(2.0**15)), likely=True) as (short, long):
            with short:
                whole = builder.fptosi(scaled, ir.VectorType(_I16, GROUP))
                builder.store(_store_planes(context, builder, whole, arguments[2]), result)
            with long, builder.if_then(builder.fcmp_ordered("<", largest, real(2.0**30))):
                whole = builder.fptosi(scaled, ir.VectorType(_I32, GROUP))
                builder.store(_store_planes(context, builder, whole, arguments[2]), result)
        return builder.load(result)

    return types.int64(values, values.dtype, planes), generate


def _expander(bits: int) -> Any:
    @llvm_function
    def expand(_: Any, planes: Any, factor: Any, out: Any) -> Any:
        """`out` = the integers of that many planes, after which one is zero; times `factor`, if `out` has floats."""

        def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
            signs, octets = splat(builder, builder.load(arguments[0]), 8), []
            for first in range(1, bits, 8):
                eight = load_as(builder, builder.gep(arguments[0], [_I64(first)]), signs.type)
                octets.append(_bytes_of_planes(context, builder, builder.xor(eight, signs)))
            count = 128 // bits  # in a lane
            integers, kind = (ir.VectorType(each, count) for each in (ir.IntType(bits), arguments[1].type))
            for number, register in enumerate(_joined(builder, octets)):
                for lane in (0, 1):
                    lane_bytes = shuffle(builder, register, range(16 * lane, 16 * lane + 16))
                    whole = builder.bitcast(lane_bytes, integers)
                    if isinstance(out.dtype, types.Float):
                        whole = builder.fmul(builder.sitofp(whole, kind), splat(builder, arguments[1], count))
                    elif kind != integers:
                        whole = (builder.sext if bits < out.dtype.bitwidth else builder.trunc)(whole, kind)
                    store_at(builder, builder.gep(arguments[2], [_I64(number * count + 32 * lane)]), whole)

        return types.void(planes, out.dtype, out), generate

    return expand


expand_8, expand_16, expand_32 = map(_expander, (8, 16, 32))
