"""LLVM code for 64-bit words, and for turning a group of 64 values into bit planes and back.

A plane is a word that holds one bit of each value of the group. Words are int64, and may lie at any address.
"""

from typing import Any

from llvmlite import ir

from streampod.store.kernels.marks import llvm_function
from streampod.store.kernels.pointers import call_llvm, cgutils, has_feature, load_as, shuffle, splat, store_at, types

GROUP = 64
TOO_WIDE = -1

_SLOW_BIT_MOVES = ("bdver4", "znver1", "znver2")  # these processors take many cycles for each bit of the mask

_I1, _I8, _I32, _I64 = map(ir.IntType, (1, 8, 32, 64))
_FLAGS, _BYTES = ir.VectorType(_I1, GROUP), ir.VectorType(_I8, GROUP)


def _each(kind: Any, value: float) -> Any:
    return kind([value] * kind.count)


@llvm_function
def ones_in(_: Any, word: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.int64(types.int64), generate


@llvm_function
def bit_length(_: Any, word: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return builder.sub(_I64(64), builder.ctlz(arguments[0], _I1(0)))

    return types.int64(types.int64), generate


def _odd_below(context: Any, builder: Any, word: Any) -> Any:
    """A bit at each place that has an odd number of the word's bits below it."""
    if has_feature(context, "pclmul"):
        pair = ir.VectorType(_I64, 2)
        product = call_llvm(builder, "x86.pclmulqdq", pair, splat(builder, word, 2), pair([-2, 0]), _I8(0))
        return builder.extract_element(product, _I32(0))
    for power in range(6):
        word = builder.xor(word, builder.shl(word, _I64(1 << power)))
    return builder.shl(word, _I64(1))


def _distances(context: Any, builder: Any, mask: Any) -> list[Any]:
    """The six planes of the number of the mask's zeros below each place, which is how far `pext` moves its bit."""
    zeros, planes = builder.not_(mask), []
    for _ in range(6):
        planes.append(_odd_below(context, builder, zeros))
        zeros = builder.and_(zeros, planes[-1])
    return planes


def _bit_mover(instruction: str) -> Any:
    @llvm_function
    def move(_: Any, word: Any, mask: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            word, mask = arguments
            if has_feature(context, "bmi2") and context.codegen().magic_tuple()[1] not in _SLOW_BIT_MOVES:
                return call_llvm(builder, f"x86.bmi.{instruction}.64", _I64, word, mask)
            planes = list(enumerate(_distances(context, builder, mask)))
            if instruction == "pext":
                word = builder.and_(word, mask)
                for power, plane in planes:
                    moving = builder.and_(word, plane)
                    word = builder.or_(builder.xor(word, moving), builder.lshr(moving, _I64(1 << power)))
                return word
            for power, plane in reversed(planes):
                moved = builder.shl(word, _I64(1 << power))
                word = builder.xor(word, builder.and_(builder.xor(word, moved), plane))
            return builder.and_(word, mask)

        return types.int64(types.int64, types.int64), generate

    return move


gather_bits = _bit_mover("pext")
"""`gather_bits(word, mask)`: the word's bits under the mask, moved together at the low end."""
scatter_bits = _bit_mover("pdep")
"""`scatter_bits(word, mask)`: the word's lowest bits, moved to the places of the mask."""


@llvm_function
def filled_bytes(_: Any, word: Any) -> Any:
    """A bit for each byte of the word that is not zero."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        eight = ir.VectorType(_I8, 8)
        flags = builder.icmp_signed("!=", builder.bitcast(arguments[0], eight), eight(None))
        return builder.zext(builder.bitcast(flags, _I8), _I64)

    return types.int64(types.int64), generate


@llvm_function
def byte_mask(_: Any, flags: Any) -> Any:
    """A byte of ones for each of the lowest eight bits that is set."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        eight = builder.bitcast(builder.trunc(arguments[0], _I8), ir.VectorType(_I1, 8))
        return builder.bitcast(builder.sext(eight, ir.VectorType(_I8, 8)), _I64)

    return types.int64(types.int64), generate


@llvm_function
def wrapping_product(_: Any, left: Any, right: Any) -> Any:
    """Modulo 2**64. With numba's own signed arithmetic, an overflow lets the compiler do anything."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return builder.mul(*arguments)

    return types.int64(types.int64, types.int64), generate


@llvm_function
def word_at(_: Any, place: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return load_as(builder, arguments[0], _I64)

    return types.int64(place), generate


@llvm_function
def put_word(_: Any, place: Any, word: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> None:
        store_at(builder, *arguments)

    return types.void(place, types.int64), generate


@llvm_function
def shift_pair(_: Any, high: Any, low: Any, count: Any) -> Any:
    """The low word of the 128 bits `high, low`, shifted right by `count` modulo 64."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return call_llvm(builder, "fshr.i64", _I64, *arguments)

    return types.int64(types.int64, types.int64, types.int64), generate


@llvm_function
def copy_words(_: Any, source: Any, target: Any) -> Any:
    """Eight of them."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> None:
        store_at(builder, arguments[1], load_as(builder, arguments[0], _BYTES))

    return types.void(source, target), generate


@llvm_function
def round_to_planes(_: Any, values: Any, inverse: Any, planes: Any) -> Any:
    """Write the planes of `zigzag(rint(values * inverse))`, and return how many there are.

    Returns TOO_WIDE, and writes nothing, if an integer reaches 2**30.
    """

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        reals, integers = ir.VectorType(context.get_value_type(values.dtype), GROUP), ir.VectorType(_I32, GROUP)
        suffix = f"v{GROUP}f{values.dtype.bitwidth}"
        scaled = builder.fmul(load_as(builder, arguments[0], reals), splat(builder, arguments[1], GROUP))
        scaled = call_llvm(builder, f"rint.{suffix}", reals, scaled)
        large = builder.fcmp_unordered(">=", call_llvm(builder, f"fabs.{suffix}", reals, scaled), _each(reals, 2.0**30))
        result = cgutils.alloca_once_value(builder, _I64(TOO_WIDE))
        with builder.if_then(builder.icmp_signed("==", builder.bitcast(large, _I64), _I64(0)), likely=True):
            whole = builder.fptosi(scaled, integers)
            zigzag = builder.xor(builder.add(whole, whole), builder.ashr(whole, _each(integers, 31)))
            used = call_llvm(builder, f"vector.reduce.or.v{GROUP}i32", _I32, zigzag)
            width = builder.zext(builder.sub(_I32(32), builder.ctlz(used, _I1(0))), _I64)
            builder.store(width, result)
            for first in range(0, 32, 8):
                with builder.if_then(builder.icmp_signed(">", width, _I64(first))):
                    eight = builder.trunc(builder.lshr(zigzag, _each(integers, first)), _BYTES)
                    for bit in range(8):
                        flags = builder.icmp_signed("!=", builder.and_(eight, _each(_BYTES, 1 << bit)), _BYTES(None))
                        builder.store(builder.bitcast(flags, _I64), builder.gep(arguments[2], [_I64(first + bit)]))
        return builder.load(result)

    return types.int64(values, values.dtype, planes), generate


def _integers_by_masks(builder: Any, planes: Any, count: int, integers: Any) -> Any:
    """Where a plane can serve as the mask of an instruction. Elsewhere LLVM would take it apart bit by bit."""

    def flags(plane: int) -> Any:
        return builder.bitcast(builder.load(builder.gep(planes, [_I64(plane)])), _FLAGS)

    half = integers(None)
    for first in range(1, count, 8):
        eight = _BYTES(None)
        for bit in range(min(8, count - first)):
            eight = builder.select(flags(first + bit), builder.add(eight, _each(_BYTES, 1 << bit)), eight)
        half = builder.or_(half, builder.shl(builder.zext(eight, integers), _each(integers, first - 1)))
    return builder.xor(half, builder.sext(flags(0), integers))


def _integers_by_swaps(builder: Any, planes: Any, count: int, integers: Any) -> Any:
    """Eight planes are an 8 x 8 matrix of bytes. Transposed, each of its rows is such a matrix of bits."""
    zigzag, words = integers(None), ir.VectorType(_I64, 8)
    for first in range(0, count, 8):
        eight = load_as(builder, builder.gep(planes, [_I64(first)]), _BYTES)
        eight = builder.bitcast(shuffle(builder, eight, (8 * (n % 8) + n // 8 for n in range(GROUP))), words)
        for distance, mask in ((7, 0x00AA00AA00AA00AA), (14, 0x0000CCCC0000CCCC), (28, 0x00000000F0F0F0F0)):
            shift = _each(words, distance)
            differing = builder.and_(builder.xor(eight, builder.lshr(eight, shift)), _each(words, mask))
            eight = builder.xor(builder.xor(eight, differing), builder.shl(differing, shift))
        eight = builder.zext(builder.bitcast(eight, _BYTES), integers)
        zigzag = builder.or_(zigzag, builder.shl(eight, _each(integers, first)))
    one = _each(integers, 1)
    return builder.xor(builder.lshr(zigzag, one), builder.sub(integers(None), builder.and_(zigzag, one)))


def _expander(count: int) -> Any:
    @llvm_function
    def expand(_: Any, planes: Any, factor: Any, out: Any) -> Any:
        """`out` = the integers of `count` zigzag planes; times `factor`, if `out` has floats."""

        def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
            integers = ir.VectorType(ir.IntType(8 if count == 8 else 16 if count == 16 else 32), GROUP)
            method = _integers_by_masks if has_feature(context, "avx512bw") else _integers_by_swaps
            whole = method(builder, arguments[0], count, integers)
            kind = ir.VectorType(context.get_value_type(out.dtype), GROUP)
            if isinstance(out.dtype, types.Float):
                whole = builder.fmul(builder.sitofp(whole, kind), splat(builder, arguments[1], GROUP))
            elif kind != integers:
                whole = (builder.sext if count < out.dtype.bitwidth else builder.trunc)(whole, kind)
            store_at(builder, arguments[2], whole)

        return types.void(planes, out.dtype, out), generate

    return expand


expand_8, expand_16, expand_24, expand_32 = map(_expander, (8, 16, 24, 32))
