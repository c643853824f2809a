"""Compile policy: every Numba function of the package is a `kernel` or an `inline`.

Neither allocates. Python code hands them their arrays, which lets us switch off
Numba's reference counting; it can cost more than the work of an inner loop.
"""

from collections.abc import Callable
from typing import Any

from numba import njit
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from dask_hclust.runtime.cache import KernelCache

_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


class _Kernel(CPUDispatcher):
    def compile(self, sig: Any) -> Any:
        # Always in this order, so that two threads cannot each hold one lock.
        with global_compiler_lock, self._cache.first_compile(sig, self.targetctx):
            return super().compile(sig)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    compiled = _Kernel(function, targetoptions={"nopython": True, "nogil": True, **_OPTIONS})
    compiled._cache = KernelCache(function)
    return compiled


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call, into each caller."""
    return njit(function, forceinline=True, no_cpython_wrapper=True, **_OPTIONS)
