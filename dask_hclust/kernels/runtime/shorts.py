"""Whole numbers in the bits of `Singles`: two int16 *shorts* in each lane, or one int32 *sum*.

One operation on shorts does the work of two on floats, and none of them rounds.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.extending import intrinsic

from dask_hclust.kernels.runtime.lanes import LANES
from dask_hclust.kernels.runtime.singles import Singles

_singles, _FLOATS = Singles(), ir.VectorType(ir.FloatType(), LANES)
_SHORTS, _SUMS = ir.VectorType(ir.IntType(16), 2 * LANES), ir.VectorType(ir.IntType(32), LANES)


def emit_products(builder: Any, total: Any, a: Any, b: Any) -> Any:
    """LLVM knows this pattern, and has one instruction for it on most processors."""
    wide = ir.VectorType(ir.IntType(32), 2 * LANES)
    products = builder.mul(*(builder.sext(builder.bitcast(x, _SHORTS), wide) for x in (a, b)))
    even, odd = (
        builder.shuffle_vector(products, products, _SUMS(list(range(first, 2 * LANES, 2))))
        for first in range(2)
    )
    return builder.bitcast(
        builder.add(builder.bitcast(total, _SUMS), builder.add(even, odd)), _FLOATS
    )


def emit_values(builder: Any, sums: Any) -> Any:
    return builder.sitofp(builder.bitcast(sums, _SUMS), _FLOATS)


def _on_shorts(emit: Callable[..., Any]) -> Any:
    def lower(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.bitcast(
            emit(builder, *(builder.bitcast(v, _SHORTS) for v in values)), _FLOATS
        )

    return _singles(_singles, _singles), lower


@intrinsic
def as_shorts(_typer: Any, low: Any, high: Any) -> Any:
    """Two vectors of floats within the range of int16, rounded towards zero."""

    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        low, high = (builder.fptosi(value, _SUMS) for value in values)
        low, high = (
            builder.and_(low, _SUMS([0xFFFF] * LANES)),
            builder.shl(high, _SUMS([16] * LANES)),
        )
        return builder.bitcast(builder.or_(low, high), _FLOATS)

    return _singles(_singles, _singles), emit


@intrinsic
def short_gaps(_typer: Any, a: Any, b: Any) -> Any:
    """a - b"""
    return _on_shorts(ir.IRBuilder.sub)


@intrinsic
def lesser_shorts(_typer: Any, a: Any, b: Any) -> Any:
    return _on_shorts(lambda builder, a, b: builder.select(builder.icmp_signed("<", a, b), a, b))


@intrinsic
def greater_shorts(_typer: Any, a: Any, b: Any) -> Any:
    return _on_shorts(lambda builder, a, b: builder.select(builder.icmp_signed(">", a, b), a, b))


@intrinsic
def add_products(_typer: Any, total: Any, a: Any, b: Any) -> Any:
    """Sums, with the products of both shorts of each lane added."""
    return _singles(*[_singles] * 3), lambda _c, builder, _s, values: emit_products(
        builder, *values
    )


@intrinsic
def sum_values(_typer: Any, sums: Any) -> Any:
    """Sums as floats, rounded to the nearest."""
    return _singles(_singles), lambda _c, builder, _s, values: emit_values(builder, *values)
