"""Marking the functions that kernels call, which are compiled into them."""

import functools
import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

Function = Callable[..., Any]
Signature = tuple[Any, ...]
"""For each argument, the type of a scalar, or an array's (dtype, axes, whether it is contiguous)."""

inner_kernels: dict[Function, bool] = {}  # with whether it is always inlined


@functools.cache
def file_digest(path: str) -> bytes:
    return hashlib.sha256(Path(path).read_bytes()).digest()


def noted(function: Function) -> Function:
    """Read the source on import. By the first call, an upgrade may have replaced the file."""
    file_digest(sys.modules[function.__module__].__file__)
    return function


class LlvmFunction:
    """An inner kernel that emits its own LLVM code, written as for `numba.extending.intrinsic`."""

    def __init__(self, definition: Function) -> None:
        self.definition, self.__module__ = noted(definition), definition.__module__

    def __call__(self, *_: Any) -> Any:
        raise TypeError(f"only kernels can call {self.definition.__name__}")


def inner_kernel(function: Function) -> Any:
    """A function that only kernels call, so that it may take pointers."""
    inner_kernels[noted(function)] = False
    return function


def inline_kernel(function: Function) -> Any:
    """An inner kernel that is worth a copy, and the time to compile it, wherever it is called."""
    inner_kernels[noted(function)] = True
    return function


llvm_function = LlvmFunction
