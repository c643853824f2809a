"""Sorting networks, which sort a *block* of sixteen `Singles` in each lane at once.

The values must not be negative, as their bits are compared. The lowest few bits of each, as many
as a number of *slots* needs, give way to the slot that it came from.
"""

import itertools
from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from dask_hclust.kernels.runtime.lanes import LANES, emit_spread
from dask_hclust.kernels.runtime.numba_private import vector_pointer
from dask_hclust.kernels.runtime.singles import Singles

BLOCK = 16

_BITS = ir.VectorType(ir.IntType(32), LANES)
_flat, _singles = types.float32[::1], Singles()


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
    rows = builder.bitcast(whole, _BITS.as_pointer())
    return [builder.gep(rows, [first.type(row)]) for row in range(BLOCK)]


def _store(builder: Any, rows: list[Any], places: list[Any]) -> None:
    for row, place in zip(rows, places, strict=True):
        builder.store(row, place, align=4)


@intrinsic
def sort_block(_typer: Any, out: Any, array: Any, first: Any, n_slots: Any) -> Any:
    """Write the vectors from number `first` on, sorted, each value with that number as its slot."""

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        slot = emit_spread(builder, builder.trunc(values[2], _BITS.element))
        kept, rows = emit_spread(builder, builder.neg(values[3])), []
        for place in _block(context, builder, values[1], values[2]):
            rows.append(builder.or_(builder.and_(builder.load(place, align=4), kept), slot))
            slot = builder.add(slot, _BITS([1] * LANES))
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
    """(low, high): before their slots took some bits, the values were low <= value < high."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        step, infinity = emit_spread(builder, values[1]), _BITS([0x7F800000] * LANES)
        low = builder.and_(builder.bitcast(values[0], _BITS), builder.neg(step))
        low = builder.select(builder.icmp_signed("<", low, infinity), low, infinity)
        high = builder.add(low, step)
        high = builder.select(builder.icmp_signed("<", high, infinity), high, infinity)
        ends = [builder.bitcast(end, values[0].type) for end in (low, high)]
        return context.make_tuple(builder, signature.return_type, ends)

    return types.UniTuple(_singles, 2)(_singles, types.int32), emit
