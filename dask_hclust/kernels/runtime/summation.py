"""Sums kept as two floats, so that their rounded value does not depend on the terms' order."""

from typing import Any

from numba import types
from numba.extending import intrinsic

from dask_hclust.kernels.runtime.jit import inline


@intrinsic
def _fused_multiply_add(_typer: Any, _a: Any, _b: Any, _c: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.fma(*values)

    return types.float64(types.float64, types.float64, types.float64), emit


@inline
def add(total: float, error: float, term: float) -> tuple[float, float]:
    """Knuth's two-sum: the new total, and all that rounding has taken from it so far."""
    rounded = total + term
    taken = rounded - total
    return rounded, error + ((total - (rounded - taken)) + (term - taken))


@inline
def add_copies(total: float, error: float, term: float, copies: float) -> tuple[float, float]:
    """As `add`, that many times over."""
    product = term * copies
    return add(total, error + _fused_multiply_add(term, copies, -product), product)


@inline
def finish(total: float, error: float) -> float:
    return total + error if error == error else total  # an infinite total leaves NaN behind
