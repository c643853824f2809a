"""Compile policy: every Numba function of the package is a `kernel` or an `inline`.

Neither allocates. Python code hands them their arrays, which lets us switch off
Numba's reference counting; it can cost more than the work of an inner loop.

In both, a negative index does not count from the end: it is out of bounds.
"""

from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import numpy as np

from dask_hclust.kernels.runtime.cache import KernelFiles
from dask_hclust.kernels.runtime.numba_private import compile_inline, compile_kernel

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

# Widens an int32, or unties a literal, so that an `inline` is compiled for one type only.
as_int = cast(Callable[[Any], int], np.int64)


def kernel(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    return compile_kernel(function, KernelFiles(f"{function.__module__}.{function.__qualname__}"))


def inline(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Compile a function that only kernels call, into each caller."""
    return compile_inline(function)
