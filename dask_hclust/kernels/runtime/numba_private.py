"""Everything that the package takes from Numba beyond its documented interface.

pyproject.toml caps Numba at the newest release that tests/kernels/runtime/test_numba_private.py has
passed on. No other module imports from `numba.core`.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import numba
from llvmlite import ir as llvm
from llvmlite.binding import Linkage, parse_bitcode
from numba import njit, types
from numba.core import cgutils, ir
from numba.core.caching import NullCache
from numba.core.codegen import JITCodeLibrary, get_host_cpu_features
from numba.core.compiler import CompilerBase, CompileResult, DefaultPassBuilder
from numba.core.compiler_lock import global_compiler_lock
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.datamodel import ArgPacker, models
from numba.core.registry import CPUDispatcher
from numba.core.serialize import dumps
from numba.core.typed_passes import NopythonRewrites, NopythonTypeInference
from numba.core.typing.templates import ConcreteTemplate, infer_global, signature
from numba.core.untyped_passes import InlineClosureLikes

# `_nrt` is reference counting.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
# No kernel has closures or expressions on whole arrays.
_NEEDLESS_PASSES = InlineClosureLikes, NopythonRewrites


class Shelf(Protocol):
    """Where one kernel's machine code is kept. A *variant* names a signature and a target."""

    def claim(self, variant: str) -> contextlib.AbstractContextManager[None]: ...
    def load(self, variant: str) -> Any: ...
    def save(self, variant: str, pickled: bytes) -> None: ...


def compile_kernel(function: Callable[..., Any], shelf: Shelf) -> Any:
    options = {"nopython": True, "nogil": True, **_OPTIONS}
    compiled = _Kernel(function, targetoptions=options, pipeline_class=_Compiler)
    compiled._cache = _ShelfCache(shelf)
    return compiled


def compile_inline(function: Callable[..., Any]) -> Any:
    return njit(
        function, pipeline_class=_Compiler, forceinline=True, no_cpython_wrapper=True, **_OPTIONS
    )


def target_has(feature: str) -> bool:
    """Whether kernels are compiled for a processor with this LLVM feature."""
    chosen = numba.config.CPU_FEATURES
    return f"+{feature}" in (get_host_cpu_features() if chosen is None else chosen).split(",")


def declare_overloads(function: Any, result: Any, operands: Sequence[tuple]) -> None:
    """Let a builtin or an operator take each of these tuples of types."""

    class Template(ConcreteTemplate):
        cases = [signature(result, *kinds) for kinds in operands]  # noqa: RUF012

    infer_global(function)(Template)


def vector_pointer(
    context: Any, builder: Any, kind: Any, array: Any, index: Sequence[Any], width: int
) -> Any:
    """To `width` items from array[index] on. Under Numba's bounds checks, all are checked."""
    view = context.make_array(kind)(context, builder, array)
    if context.enable_boundscheck:
        lengths = cgutils.unpack_tuple(builder, view.shape)
        last_lane = builder.add(index[-1], index[-1].type(width - 1))
        for position, length in zip([*index, last_lane], [*lengths, lengths[-1]], strict=True):
            cgutils.do_boundscheck(context, builder, position, length)
    pointer = cgutils.get_item_pointer(context, builder, kind, view, index)
    vector = llvm.VectorType(context.get_data_type(kind.dtype), width)
    return builder.bitcast(pointer, vector.as_pointer())


def call_llvm(builder: Any, name: str, *values: Any) -> Any:
    """Call an LLVM intrinsic whose result has the type of its first argument."""
    kind = llvm.FunctionType(values[0].type, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _unsigned(index: Any) -> Any:
    if isinstance(index, types.BaseTuple):
        return types.BaseTuple.from_types([_unsigned(part) for part in index])
    return types.uintp if isinstance(index, types.Integer) else index


@register_pass(mutates_CFG=False, analysis_only=False)
class _UnsignedIndices(FunctionPass):
    """Index arrays without Python's rule for negative indices, which costs on every access."""

    _name = "dask_hclust_unsigned_indices"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for node, call in list(state.calltypes.items()):
            indexes = isinstance(node, ir.SetItem) or getattr(node, "op", "") == "getitem"
            if indexes and call is not None and isinstance(call.args[0], types.Array):
                array, index, *value = call.args
                del state.calltypes[node]
                state.calltypes[node] = call.replace(args=(array, _unsigned(index), *value))
        return True


class _KernelLibrary(JITCodeLibrary):
    """Optimised once, with all that it calls. Numba's three rounds serve its reference counts."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _InlineLibrary(_KernelLibrary):
    """Only linked into its callers, so it needs neither optimising nor machine code."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
        for function in self._final_module.functions:
            if not function.is_declaration and function.linkage == Linkage.external:
                function.linkage = Linkage.linkonce_odr  # as Numba would, but in a copy
        self._shared_module = self._final_module


def _without_entry(library: Any, *_: Any) -> Callable[..., Any]:
    """Numba files each function under a built-in entry point, though Python calls no `inline`."""
    library.finalize()
    return object().__sizeof__


class _WholeTuples:
    """Data models under which a named tuple is one argument, not one for each field within it."""

    def __init__(self, usual: Any) -> None:
        self._usual = usual

    def lookup(self, kind: Any) -> Any:
        model = self._usual.lookup(kind)
        if isinstance(kind, types.BaseNamedTuple):
            return models.PrimitiveModel(self._usual, kind, model.get_value_type())
        return model


class _Compiler(CompilerBase):
    def define_pipelines(self) -> list[Any]:
        state, whole = self.state, _WholeTuples(self.state.targetctx.data_model_manager)
        # A copy, so that other code in this process is compiled as ever.
        context = state.targetctx = state.targetctx.subtarget()
        context.get_arg_packer = lambda kinds: ArgPacker(whole, kinds)
        library = _InlineLibrary if state.flags.forceinline else _KernelLibrary
        state.library = library(context.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        if state.flags.forceinline:
            context.get_executable = _without_entry
        pipeline = DefaultPassBuilder.define_nopython_pipeline(state)
        pipeline.passes = [step for step in pipeline.passes if step[0] not in _NEEDLESS_PASSES]
        pipeline.add_pass_after(_UnsignedIndices, NopythonTypeInference)
        pipeline.finalize()
        return [pipeline]


class _Kernel(CPUDispatcher):
    def compile(self, sig: Any) -> Any:
        if numba.config.DISABLE_JIT:
            raise RuntimeError(
                "dask_hclust cannot run with NUMBA_DISABLE_JIT=1: its kernels use vector "
                "instructions that exist only in compiled code. Unset the variable for this "
                "process; to look for a bad index, set NUMBA_BOUNDSCHECK=1 instead."
            )
        # Always in this order, so that two threads cannot each hold one lock.
        with global_compiler_lock, self._cache.claim(sig, self.targetctx):
            return super().compile(sig)


class _ShelfCache(NullCache):
    def __init__(self, shelf: Shelf) -> None:
        self._shelf = shelf

    @contextlib.contextmanager
    def claim(self, sig: Any, context: Any) -> Iterator[None]:
        with self._shelf.claim(_variant(sig, context.codegen())):
            yield

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        codegen = target_context.codegen()
        native = self._shelf.load(_variant(sig, codegen))
        if (payload := native or self._shelf.load(_portable_variant(sig, codegen))) is None:
            return None
        target_context.refresh()
        if not native:
            (name, _, bitcode), *rest = payload
            library = JITCodeLibrary(codegen, name)
            library.enable_object_caching()
            library._final_module = parse_bitcode(bitcode)
            library._finalize_final_module()
            payload = library.serialize_using_object_code(), *rest
            self._shelf.save(_variant(sig, codegen), dumps(payload))
        return CompileResult._rebuild(target_context, *payload)

    def save_overload(self, sig: Any, cres: Any) -> None:
        _, *rest = native = cres._reduce()
        portable = cres.library.serialize_using_bitcode(), *rest
        self._shelf.save(_portable_variant(sig, cres.codegen), dumps(portable))
        self._shelf.save(_variant(sig, cres.codegen), dumps(native))


def _variant(sig: Any, codegen: Any) -> str:
    """Of the machine code for this processor."""
    return f"{sig}{codegen.magic_tuple()}"


def _portable_variant(sig: Any, codegen: Any) -> str:
    """Of the bitcode, from which any processor of this family soon makes its own machine code.

    So whatever in a kernel depends on `target_has` must show in the types of its arguments.
    """
    return f"{sig}{codegen.magic_tuple()[0]}"
