"""Sixteen float32 values as one LLVM vector: half the work of `Lanes`, where a guess will do.

`Singles` support ``+ - *``, ``abs``, ``min``, ``max``, ``<`` and ``<=``, with each other or with a
float32 on the right. Arrays of them are flat, and are indexed by the number of the vector.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from dask_hclust.kernels.runtime.lanes import (
    LANES,
    Lanes,
    define_arithmetic,
    emit_flags,
    emit_spread,
)
from dask_hclust.kernels.runtime.numba_private import vector_pointer

_VECTOR = ir.VectorType(ir.FloatType(), LANES)


class Singles(types.Type):
    """The Numba type of the vector."""

    def __init__(self) -> None:
        super().__init__("Singles")


_singles, _lanes = Singles(), Lanes()


@register_model(Singles)
class _SinglesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


define_arithmetic(_singles, types.float32)


@intrinsic
def narrowed(_typer: Any, lanes: Any) -> Any:
    """Rounded to the nearest, which may be infinite."""
    return _singles(_lanes), lambda _c, builder, _s, values: builder.fptrunc(values[0], _VECTOR)


@intrinsic
def widened(_typer: Any, singles: Any) -> Any:
    doubles = ir.VectorType(ir.DoubleType(), LANES)
    return _lanes(_singles), lambda _c, builder, _s, values: builder.fpext(values[0], doubles)


@intrinsic
def splat_single(_typer: Any, value: Any) -> Any:
    """The value in every lane."""
    return _singles(types.float32), lambda _c, builder, _s, values: emit_spread(builder, values[0])


def _address(context: Any, builder: Any, kind: Any, values: Any) -> Any:
    start = builder.mul(values[1], values[1].type(LANES))
    return vector_pointer(context, builder, kind, values[0], [start], LANES)


def _is_flat(array: Any, dtype: Any) -> bool:
    return (array.dtype, array.ndim, array.layout) == (dtype, 1, "C")


@intrinsic
def load_singles(_typer: Any, array: Any, number: Any) -> Any:
    """array[number * LANES :][:LANES]"""

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, values), align=4)

    return (_singles(array, types.intp), emit) if _is_flat(array, types.float32) else None


@intrinsic
def store_singles(_typer: Any, array: Any, number: Any, singles: Any) -> Any:
    """array[number * LANES :][:LANES] = singles"""

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, values), align=4)

    result = types.void(array, types.intp, _singles)
    return (result, emit) if _is_flat(array, types.float32) else None


@intrinsic
def choose(_typer: Any, mask: Any, these: Any, others: Any) -> Any:
    """`these` in the lanes of the mask, and `others` in the rest."""

    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.select(emit_flags(builder, values[0]), *values[1:])

    return _singles(types.int64, _singles, _singles), emit
