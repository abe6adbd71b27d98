"""LLVM code for 64-bit words. They are int64, and may lie at any address."""

from typing import Any

from llvmlite import ir

from streampod.store.kernels.marks import llvm_function
from streampod.store.kernels.pointers import call_llvm, has_feature, load_as, splat, store_at, types

GROUP = 64
"""Values that are coded together: as many as a word has bits."""

_SLOW_BIT_MOVES = ("bdver4", "znver1", "znver2")  # these processors take many cycles for each bit of the mask

_I1, _I8, _I32, _I64 = map(ir.IntType, (1, 8, 32, 64))
_BYTES = ir.VectorType(_I8, GROUP)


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
def clear_words(_: Any, target: Any) -> Any:
    """Eight of them."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> None:
        store_at(builder, arguments[0], _BYTES(None))

    return types.void(target), generate


@llvm_function
def shift_right(_: Any, word: Any, count: Any) -> Any:
    """With zeros coming in."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return builder.lshr(*arguments)

    return types.int64(types.int64, types.int64), generate


@llvm_function
def as_bytes(_: Any, place: Any) -> Any:
    """The same pointer, counting in bytes."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], _I8.as_pointer())

    return types.CPointer(types.uint8)(place), generate
