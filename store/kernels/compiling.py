"""From a Python function to machine code that needs nothing of numba to run."""

from typing import Any

import numba
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, register_jitable, typeof_impl

from streampod.store.kernels import marks
from streampod.store.system.process import LIBC

# Sums may be reordered, which lets them use vector instructions. NaN and Inf keep their meaning.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy", "_nrt": False}
_SCALARS = {bool: types.boolean, int: types.int64, float: types.float64}
# Words after the object's header in NumPy's `PyArrayObject`, which every compiled extension relies on.
_DATA, _SHAPE, _STRIDES = 0, 2, 3
_I64 = ir.IntType(64)

_registered: set[marks.Function] = set()
_intrinsics: dict[marks.LlvmFunction, Any] = {}


@typeof_impl.register(marks.LlvmFunction)
def _type_of_llvm_function(function: marks.LlvmFunction, _: Any) -> Any:
    if function not in _intrinsics:
        _intrinsics[function] = intrinsic(function.definition)
        cpu_target.typing_context.refresh()
    return cpu_target.typing_context.resolve_value_type(_intrinsics[function])


def compile_kernel(function: marks.Function, signature: marks.Signature, name: str) -> tuple[str, bytes]:
    """The `struct` format of the results, and an object file with `int name(int64 *arguments, void *results)`."""
    for inner in set(marks.inner_kernels) - _registered:
        _registered.add(register_jitable(forceinline=marks.inner_kernels[inner], **_OPTIONS)(inner))
    arguments: Any = tuple(
        types.Array(numba.from_dtype(kind[0]), kind[1], "C" if kind[2] else "A")
        if isinstance(kind, tuple)
        else _SCALARS[kind]
        for kind in signature
    )
    options: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, **_OPTIONS}
    config: Any = numba.config
    disabled, config.DISABLE_JIT = config.DISABLE_JIT, False  # NUMBA_DISABLE_JIT is for code that Python can run too
    try:
        dispatcher: Any = numba.njit(arguments, **options)(function)
    finally:
        config.DISABLE_JIT = disabled
    compiled = dispatcher.overloads[arguments]
    module = binding.parse_assembly(dispatcher.inspect_llvm(arguments))
    module.link_in(binding.parse_assembly(str(_entry(compiled, name))))
    triple, processor, features = compiled.target_context.codegen().magic_tuple()
    machine = binding.Target.from_triple(triple).create_target_machine(
        processor, features, 3, "static" if triple.startswith("x86") else "default", "jitdefault", jit=True
    )
    _keep_only(name, module, machine)
    formats = ("d" if isinstance(kind, types.Float) else "q" for kind in _results(compiled))
    return "".join(formats), machine.emit_object(module)


def _results(compiled: Any) -> list[Any]:
    result = compiled.signature.return_type
    return [] if result == types.none else list(getattr(result, "types", [result]))


def _entry(compiled: Any, name: str) -> Any:
    """Each argument is a word: a scalar, or the address of an array object."""
    context, (result, arguments) = compiled.target_context, (compiled.signature.return_type, compiled.signature.args)
    module = context.create_module(name)
    entry = ir.Function(module, ir.FunctionType(ir.IntType(32), [_I64.as_pointer()] * 2), name)
    builder = ir.IRBuilder(entry.append_basic_block())

    def word(base: Any, number: int) -> Any:
        return builder.load(builder.gep(builder.inttoptr(base, _I64.as_pointer()), [_I64(number)]), align=1)

    def value(given: Any, kind: Any) -> Any:
        if not isinstance(kind, types.Array):
            wanted = context.get_value_type(kind)
            return builder.trunc(given, wanted) if kind == types.boolean else builder.bitcast(given, wanted)
        array, fields = context.make_array(kind)(context, builder), builder.add(given, _I64(object.__basicsize__))
        shape, strides = ([word(word(fields, at), axis) for axis in range(kind.ndim)] for at in (_SHAPE, _STRIDES))
        data = builder.inttoptr(word(fields, _DATA), array.data.type)
        itemsize = context.get_abi_sizeof(context.get_data_type(kind.dtype))
        context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=itemsize, meminfo=None)
        return array._getvalue()

    words = builder.ptrtoint(entry.args[0], _I64)
    values = [value(word(words, number), kind) for number, kind in enumerate(arguments)]
    kernel = context.declare_function(module, compiled.fndesc)
    status, returned = context.call_conv.call_function(builder, kernel, result, arguments, values)
    items = cgutils.unpack_tuple(builder, returned) if isinstance(result, types.BaseTuple) else [returned]
    for number, kind in enumerate(_results(compiled)):
        wide = context.cast(
            builder, items[number], kind, types.float64 if isinstance(kind, types.Float) else types.int64
        )
        builder.store(builder.bitcast(wide, _I64), builder.gep(entry.args[1], [_I64(number)]))
    builder.ret(builder.zext(status.is_error, ir.IntType(32)))
    return module


def _keep_only(name: str, module: Any, machine: Any) -> None:
    """Hide all else, drop what is unused, and see that nothing is called but the C library."""
    for symbol in (*module.functions, *module.global_variables):
        if symbol.name != name and not symbol.is_declaration:
            symbol.linkage = "internal"
    passes = binding.create_new_module_pass_manager()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, binding.create_pass_builder(machine, binding.create_pipeline_tuning_options()))
    for symbol in (*module.functions, *module.global_variables):
        if symbol.is_declaration and not symbol.name.startswith("llvm.") and not hasattr(LIBC, symbol.name):
            raise TypeError(f"{name} uses {symbol.name}, which a process without numba lacks")
