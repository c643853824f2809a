"""Compile policy: every Numba function of the package is a `kernel` or an `inline`.

Neither allocates. Python code hands them their arrays, which lets us switch off
Numba's reference counting; it can cost more than the work of an inner loop.

In both, a negative index does not count from the end: it is out of bounds.
"""

from collections.abc import Callable
from typing import Any

from numba import njit, types
from numba.core import ir
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_lock import global_compiler_lock
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.registry import CPUDispatcher
from numba.core.typed_passes import NopythonTypeInference

from dask_hclust.runtime.cache import KernelCache

_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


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


class _Compiler(CompilerBase):
    def define_pipelines(self) -> list[Any]:
        pipeline = DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.add_pass_after(_UnsignedIndices, NopythonTypeInference)
        pipeline.finalize()
        return [pipeline]


class _Kernel(CPUDispatcher):
    def compile(self, sig: Any) -> Any:
        # Always in this order, so that two threads cannot each hold one lock.
        with global_compiler_lock, self._cache.first_compile(sig, self.targetctx):
            return super().compile(sig)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    options = {"nopython": True, "nogil": True, **_OPTIONS}
    compiled = _Kernel(function, targetoptions=options, pipeline_class=_Compiler)
    compiled._cache = KernelCache(function)
    return compiled


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call, into each caller."""
    return njit(
        function, pipeline_class=_Compiler, forceinline=True, no_cpython_wrapper=True, **_OPTIONS
    )
