"""A small matrix of float32 values that kernels hold in registers: ROWS rows of LANES.

A `Tile` supports ``+ - *`` and ``max``. Tiles are read from flat arrays, in which a tuple of
*starts* says where each of the rows begins. NaN stands for a value that is of no interest:
no comparison accepts it.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model

from dask_hclust.kernels.runtime.lanes import LANES, emit_greater, emit_spread
from dask_hclust.kernels.runtime.numba_private import (
    call_llvm,
    declare_overloads,
    target_has,
    vector_pointer,
)
from dask_hclust.kernels.runtime.singles import emit_products, emit_values

# As many as keep the multipliers busy and leave some registers free. No result depends on it.
ROWS = 8 if target_has("avx512f") else 6
CONSECUTIVE = tuple(range(ROWS))

_ROW = ir.VectorType(ir.FloatType(), LANES)
_TILE = ir.ArrayType(_ROW, ROWS)


class Tile(types.Type):
    """The Numba type of the matrix."""

    def __init__(self) -> None:
        super().__init__("Tile")


_tile, _starts = Tile(), types.UniTuple(types.int64, ROWS)


@register_model(Tile)
class _TileModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _TILE)


def _rows(builder: Any, value: Any) -> list[Any]:
    return [builder.extract_value(value, row) for row in range(ROWS)]


def _joined(builder: Any, rows: list[Any], kind: Any = _TILE) -> Any:
    whole = kind(ir.Undefined)
    for number, row in enumerate(rows):
        whole = builder.insert_value(whole, row, number)
    return whole


def _row_by_row(emit: Callable[..., Any]) -> Callable[..., Any]:
    def lower(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        operands = zip(*(_rows(builder, value) for value in values), strict=True)
        return _joined(builder, [emit(builder, *rows) for rows in operands])

    return lower


for _function, _emit in (
    (operator.add, ir.IRBuilder.fadd),
    (operator.sub, ir.IRBuilder.fsub),
    (operator.mul, ir.IRBuilder.fmul),
    (max, emit_greater),
):
    declare_overloads(_function, _tile, [(_tile, _tile)])
    lower_builtin(_function, _tile, _tile)(_row_by_row(_emit))


def _is_flat(array: Any, dtype: Any = types.float32) -> bool:
    return (array.dtype, array.ndim, array.layout) == (dtype, 1, "C")


def _load(context: Any, builder: Any, kind: Any, array: Any, start: Any, width: int) -> Any:
    """One value, or a vector of them."""
    loaded = builder.load(vector_pointer(context, builder, kind, array, [start], width), align=4)
    return builder.extract_element(loaded, ir.IntType(32)(0)) if width == 1 else loaded


def _gather(array: Any, width: int) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        places = [builder.add(start, values[2]) for start in _rows(builder, values[1])]
        rows = [_load(context, builder, array, values[0], place, width) for place in places]
        return _joined(builder, [emit_spread(builder, row) for row in rows])

    return (_tile(array, _starts, types.intp), emit) if _is_flat(array) else None


@intrinsic
def starts_at(_typer: Any, array: Any, first: Any) -> Any:
    """array[first : first + ROWS] as a tuple, for int64"""

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        places = [builder.add(values[1], values[1].type(row)) for row in range(ROWS)]
        starts = [_load(context, builder, array, values[0], place, 1) for place in places]
        return _joined(builder, starts, context.get_value_type(_starts))

    return (_starts(array, types.intp), emit) if _is_flat(array, types.int64) else None


@intrinsic
def by_row(_typer: Any, array: Any, starts: Any, offset: Any) -> Any:
    """Row r is all array[starts[r] + offset]."""
    return _gather(array, 1)


@intrinsic
def load_tile(_typer: Any, array: Any, starts: Any, offset: Any) -> Any:
    """Row r is the LANES values from array[starts[r] + offset] on."""
    return _gather(array, LANES)


@intrinsic
def by_column(_typer: Any, array: Any, start: Any) -> Any:
    """Every row is array[start : start + LANES]."""

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return _joined(
            builder, [_load(context, builder, array, values[0], values[1], LANES)] * ROWS
        )

    return (_tile(array, types.intp), emit) if _is_flat(array) else None


@intrinsic
def store_tile(_typer: Any, array: Any, tile: Any) -> Any:
    """Write the rows one after another."""

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        for number, row in enumerate(_rows(builder, values[1])):
            index = [context.get_constant(types.intp, number * LANES)]
            builder.store(row, vector_pointer(context, builder, array, values[0], index, LANES), 4)

    return (types.void(array, _tile), emit) if _is_flat(array) else None


@intrinsic
def zeros(_typer: Any) -> Any:
    """A tile of zeros."""
    return _tile(), lambda *_: _TILE(None)


@intrinsic
def multiply_add(_typer: Any, a: Any, b: Any, total: Any) -> Any:
    """a * b + total, rounded once or twice as the processor prefers"""

    def emit(builder: Any, *rows: Any) -> Any:
        return call_llvm(builder, f"llvm.fmuladd.v{LANES}f32", *rows)

    return _tile(_tile, _tile, _tile), _row_by_row(emit)


@intrinsic
def add_short_products(_typer: Any, total: Any, a: Any, b: Any) -> Any:
    """As `singles.add_products`, for each row."""
    return _tile(_tile, _tile, _tile), _row_by_row(emit_products)


@intrinsic
def tile_values(_typer: Any, sums: Any) -> Any:
    """As `singles.sum_values`."""
    return _tile(_tile), _row_by_row(emit_values)


@intrinsic
def where_within(_typer: Any, values: Any, limits: Any, kept: Any) -> Any:
    """`kept` where values <= limits, and NaN elsewhere."""

    def emit(builder: Any, value: Any, limit: Any, row: Any) -> Any:
        is_within = builder.fcmp_ordered("<=", value, limit)
        return builder.select(is_within, row, _ROW([float("nan")] * LANES))

    return _tile(_tile, _tile, _tile), _row_by_row(emit)


@intrinsic
def any_within(_typer: Any, values: Any, limits: Any) -> Any:
    """Whether values <= limits anywhere."""

    def emit(_context: Any, builder: Any, _signature: Any, tiles: Any) -> Any:
        pairs = zip(*(_rows(builder, tile) for tile in tiles), strict=True)
        flags = functools.reduce(builder.or_, (builder.fcmp_ordered("<=", *p) for p in pairs))
        mask = builder.bitcast(flags, ir.IntType(LANES))
        return builder.icmp_unsigned("!=", mask, mask.type(0))

    return types.boolean(_tile, _tile), emit
