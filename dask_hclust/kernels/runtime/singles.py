"""Sixteen float32 values as one LLVM vector: half the work of `Lanes`, where a guess will do.

`Singles` support ``+ - *``, ``abs``, ``min``, ``max``, ``<`` and ``<=``, with each other or with a
float32 on the right. Arrays of them are flat, and are indexed by the number of the vector.
"""

import itertools
from collections.abc import Callable, Iterator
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


# Whole numbers in the bits of `Singles`: two int16 *shorts* in each lane, or one int32 *sum*.
#
# One operation on shorts does the work of two on floats, and none of them rounds.

_SHORTS, _INTS = ir.VectorType(ir.IntType(16), 2 * LANES), ir.VectorType(ir.IntType(32), LANES)


def emit_products(builder: Any, total: Any, a: Any, b: Any) -> Any:
    """LLVM knows this pattern, and has one instruction for it on most processors."""
    wide = ir.VectorType(ir.IntType(32), 2 * LANES)
    products = builder.mul(*(builder.sext(builder.bitcast(x, _SHORTS), wide) for x in (a, b)))
    even, odd = (
        builder.shuffle_vector(products, products, _INTS(list(range(first, 2 * LANES, 2))))
        for first in range(2)
    )
    return builder.bitcast(
        builder.add(builder.bitcast(total, _INTS), builder.add(even, odd)), _VECTOR
    )


def emit_values(builder: Any, sums: Any) -> Any:
    return builder.sitofp(builder.bitcast(sums, _INTS), _VECTOR)


def _on_shorts(emit: Callable[..., Any]) -> Any:
    def lower(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.bitcast(
            emit(builder, *(builder.bitcast(v, _SHORTS) for v in values)), _VECTOR
        )

    return _singles(_singles, _singles), lower


@intrinsic
def as_shorts(_typer: Any, low: Any, high: Any) -> Any:
    """Two vectors of floats within the range of int16, rounded towards zero."""

    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        low, high = (builder.fptosi(value, _INTS) for value in values)
        low = builder.and_(low, _INTS([0xFFFF] * LANES))
        high = builder.shl(high, _INTS([16] * LANES))
        return builder.bitcast(builder.or_(low, high), _VECTOR)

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


# Sorting networks, which sort a *block* of sixteen `Singles` in each lane at once.
#
# The values must not be negative, as their bits are compared. The lowest few bits of each, as many
# as a number of *slots* needs, give way to the slot that it came from.

BLOCK = 16

_flat = types.float32[::1]


def _sorting_pairs() -> Iterator[tuple[int, int]]:
    """Batcher's odd-even merge sort."""
    for run in (1, 2, 4, 8):
        for gap in (gap for gap in (8, 4, 2, 1) if gap <= run):
            for first, step in itertools.product(
                range(gap % run, BLOCK - gap, 2 * gap), range(gap)
            ):
                a, b = first + step, first + step + gap
                if a // (2 * run) == b // (2 * run):
                    yield a, b


_SORTING = list(_sorting_pairs())
# These sort a block that first rises and then falls, or the other way round.
_BITONIC = [(a, a + gap) for gap in (8, 4, 2, 1) for a in range(BLOCK) if not a & gap]


def _exchanged(builder: Any, rows: list[Any], pairs: list[tuple[int, int]]) -> list[Any]:
    for a, b in pairs:
        in_order, old = builder.icmp_signed("<", rows[a], rows[b]), (rows[a], rows[b])
        rows[a], rows[b] = builder.select(in_order, *old), builder.select(in_order, *old[::-1])
    return rows


def _block(context: Any, builder: Any, array: Any, first: Any) -> list[Any]:
    """Pointers to the bits of the vectors from number `first` on."""
    start = builder.mul(first, first.type(LANES))
    whole = vector_pointer(context, builder, _flat, array, [start], BLOCK * LANES)
    rows = builder.bitcast(whole, _INTS.as_pointer())
    return [builder.gep(rows, [first.type(row)]) for row in range(BLOCK)]


def _store(builder: Any, rows: list[Any], places: list[Any]) -> None:
    for row, place in zip(rows, places, strict=True):
        builder.store(row, place, align=4)


@intrinsic
def sort_block(_typer: Any, out: Any, array: Any, first: Any, n_slots: Any) -> Any:
    """Write the vectors from number `first` on, sorted, each value with that number as its slot."""

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        slot = emit_spread(builder, builder.trunc(values[2], _INTS.element))
        kept, rows = emit_spread(builder, builder.neg(values[3])), []
        for place in _block(context, builder, values[1], values[2]):
            rows.append(builder.or_(builder.and_(builder.load(place, align=4), kept), slot))
            slot = builder.add(slot, _INTS([1] * LANES))
        places = _block(context, builder, values[0], values[2].type(0))
        _store(builder, _exchanged(builder, rows, _SORTING), places)

    return types.void(_flat, _flat, types.int64, types.int32), emit


@intrinsic
def merge_blocks(_typer: Any, array: Any, first: Any, other: Any, keeps_rest: Any) -> Any:
    """Of two sorted blocks, the one at `first` gets the lesser half; `other` the rest, if asked."""

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        low = _block(context, builder, values[0], values[1])
        high = _block(context, builder, values[2], values[1].type(0))
        rows = [builder.load(place, align=4) for place in low + high]
        rows = _exchanged(builder, rows, [(a, 2 * BLOCK - 1 - a) for a in range(BLOCK)])
        _store(builder, _exchanged(builder, rows[:BLOCK], _BITONIC), low)
        with builder.if_then(values[3]):
            _store(builder, _exchanged(builder, rows[BLOCK:], _BITONIC), high)

    return types.void(_flat, types.int64, _flat, types.boolean), emit


@intrinsic
def range_of(_typer: Any, sorted_values: Any, n_slots: Any) -> Any:
    """The bounds, low <= value < high, on the values before their slots took some bits."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        step, infinity = emit_spread(builder, values[1]), _INTS([0x7F800000] * LANES)
        low = builder.and_(builder.bitcast(values[0], _INTS), builder.neg(step))
        low = builder.select(builder.icmp_signed("<", low, infinity), low, infinity)
        high = builder.add(low, step)
        high = builder.select(builder.icmp_signed("<", high, infinity), high, infinity)
        ends = [builder.bitcast(end, values[0].type) for end in (low, high)]
        return context.make_tuple(builder, signature.return_type, ends)

    return types.UniTuple(_singles, 2)(_singles, types.int32), emit
