"""How kernels are compiled, and raw pointers for their inner loops."""

from collections.abc import Callable
from typing import Any

from numba import njit, types
from numba.extending import intrinsic


def kernel(function: Callable[..., Any]) -> Any:
    """Compile without the GIL, cached on disk where there is a place for it.

    Sums may be reordered, which lets them use vector instructions; NaN and Inf keep their meaning.
    """
    options: dict[str, Any] = {
        "nogil": True,
        "fastmath": {"reassoc", "contract", "nsz"},
        "error_model": "numpy",
        "no_cfunc_wrapper": True,
    }
    try:
        return njit(cache=True, **options)(function)
    except RuntimeError:
        return njit(**options)(function)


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
