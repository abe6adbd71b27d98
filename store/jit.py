"""How kernels are compiled, and raw pointers for their inner loops."""

from collections.abc import Callable
from typing import Any

from numba import njit, types
from numba.extending import intrinsic, register_jitable

_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile without the GIL, cached on disk where there is a place for it.

    Sums may be reordered, which lets them use vector instructions; NaN and Inf keep their meaning.
    """
    try:
        return njit(cache=True, nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
    except RuntimeError:
        return njit(nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


def inner_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that only other kernels call, so that it may take pointers. It is cached within its callers."""
    return register_jitable(**_OPTIONS)(function)


@intrinsic
def address(_: Any, base: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.ptrtoint(arguments[0], context.get_value_type(types.intp))

    return types.intp(base), generate


@intrinsic
def pointer(_: Any, base: Any, offset: Any) -> Any:
    """`base + offset`, for a contiguous array or a pointer.

    Indexing a pointer has no test for negative indices and no reference count, either of which keeps a loop scalar.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = arguments[0]
        if isinstance(base, types.Array):
            start = context.make_array(base)(context, builder, start).data
        return builder.gep(start, [context.cast(builder, arguments[1], signature.args[1], types.intp)])

    return types.CPointer(base.dtype)(base, offset), generate
