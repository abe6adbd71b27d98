"""Kernels: functions that numba compiles on first use, and whose machine code is kept on disk.

A process that finds the code there never imports numba, which would cost more time and memory than all else together.
"""

import ctypes
import functools
import hashlib
import os
import struct
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
import numpy as np
from llvmlite import binding

from streampod.store.drafts import commit
from streampod.store.files import checksum
from streampod.store.kernels.marks import Function, LlvmFunction, Signature, file_digest, inner_kernels, noted
from streampod.store.system.files import user_cache_folder

_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_char_p, ctypes.c_void_p)  # releases the GIL
_Results = ctypes.c_int64 * 4
_HEADER = struct.Struct("<I8s")  # the checksum of the rest, and the `struct` format of the results
_WORDS: dict[Any, str] = {float: "d", bool: "?7x"}
_LOCK = threading.RLock()

compiled_here = False  # this process has compiled and kept a kernel, and holds memory that the next one will not


_LOADER_DIGEST = b"".join(
    file_digest(str(Path(__file__).with_name(f"{name}.py"))) for name in ("jit", "compiling", "marks")
)


class _Variant(NamedTuple):
    entry: Any
    arguments: struct.Struct
    results: struct.Struct


class Kernel:
    """Takes arrays and scalars, and returns up to four numbers. It runs without the GIL, and cannot allocate."""

    def __init__(self, function: Function) -> None:
        self._function = noted(function)
        self._variants: dict[Signature, _Variant] = {}

    def __call__(self, *arguments: Any) -> Any:
        signature: list[Any] = []
        words = []
        for value in arguments:
            if isinstance(value, np.ndarray):
                signature.append((value.dtype, value.ndim, value.flags.c_contiguous))
                words.append(id(value))
            else:
                signature.append(_scalar_type(value.__class__))
                words.append(value)
        variant, out = self._variants.get(tuple(signature)) or self._load(tuple(signature)), _Results()
        if variant.entry(variant.arguments.pack(*words), out):
            raise RuntimeError(f"the kernel {self._function.__name__} failed")
        results = variant.results.unpack_from(out)
        return results if len(results) > 1 else results[0] if results else None

    def _load(self, signature: Signature) -> _Variant:
        with _LOCK:
            if signature not in self._variants:
                key = repr((signature, _target(), _source_digest(self._function.__module__))).encode()
                name = f"{self._function.__name__}_{hashlib.sha256(key).hexdigest()[:24]}"
                content = _read_cached(name) or self._compile(signature, name)
                _engine().add_object_file(binding.ObjectFileRef.from_data(content[_HEADER.size :]))
                _engine().finalize_object()
                self._variants[signature] = _Variant(
                    _ENTRY(_engine().get_function_address(name)),
                    struct.Struct("".join(_WORDS.get(kind, "q") for kind in signature)),
                    struct.Struct(_HEADER.unpack_from(content)[1].rstrip(b"\0")),
                )
            return self._variants[signature]

    def _compile(self, signature: Signature, name: str) -> bytes:
        from streampod.store.kernels.compiling import compile_kernel

        global compiled_here
        results, code = compile_kernel(self._function, signature, name)
        rest = _HEADER.pack(0, results.encode())[4:] + code
        content = checksum(rest).to_bytes(4, "little") + rest
        for folder in _cache_folders():
            with suppress(OSError):  # having no place for it costs only compiling again
                folder.mkdir(parents=True, exist_ok=True)
                commit(folder / f"{name}.kernel", [content], durable=False)
                compiled_here = True
                break
        return content


kernel = Kernel


@functools.cache
def _scalar_type(kind: Any) -> type:
    """Scalars are widened, so that they make no needless variants."""
    return {"b": bool, "i": int, "u": int, "f": float}[np.dtype(kind).kind]


@functools.cache
def _engine() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(jit=True)
    return binding.create_mcjit_compiler(binding.parse_assembly(""), machine)


@functools.cache
def _target() -> tuple[Any, ...]:
    """What the machine code depends on. The nodes of a cluster may share a cache and differ in this."""
    features = ""
    with suppress(RuntimeError):
        features = binding.get_host_cpu_features().flatten()
    overrides = (os.environ.get(f"NUMBA_{name}") for name in ("CPU_NAME", "CPU_FEATURES", "ENABLE_AVX", "OPT"))
    processor = binding.get_process_triple(), binding.get_host_cpu_name(), features
    return *processor, llvmlite.__version__, object.__basicsize__, *overrides


@functools.cache
def _source_digest(name: str) -> str:
    """Of a module, its numbers, and the modules of kernels that it uses."""
    module = sys.modules[name]
    digest = hashlib.sha256(file_digest(module.__file__) + _LOADER_DIGEST)
    for value in list(vars(module).values()):
        for used in vars(value).values() if isinstance(value, type(sys)) and _is_ours(value.__name__) else [value]:
            if type(used) in (int, float):
                digest.update(repr(used).encode())
            elif _is_inner(used) and used.__module__ != name:
                digest.update(_source_digest(used.__module__).encode())
    return digest.hexdigest()


def _is_ours(module: str) -> bool:
    return module.startswith("streampod.")


def _is_inner(value: object) -> bool:
    return isinstance(value, LlvmFunction) or (type(value) is type(_is_ours) and value in inner_kernels)


def _cache_folders() -> list[Path]:
    """The first that can be written to gets new code.

    None is within the package: files that an uninstall leaves there would shadow the next install.
    """
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, "streampod")]
    return [user_cache_folder() / "streampod", Path(sys.prefix, "var", "cache", "streampod")]


def _read_cached(name: str) -> bytes | None:
    """A damaged file counts as absent."""
    for folder in _cache_folders():
        with suppress(OSError):
            content = (folder / f"{name}.kernel").read_bytes()
            if len(content) > _HEADER.size and checksum(content[4:]) == _HEADER.unpack_from(content)[0]:
                return content
    return None
