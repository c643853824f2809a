"""Sixteen float64 values that kernels handle as one LLVM vector.

`Lanes` support ``+ - *``, ``abs``, ``min`` and ``max``, with each other or with a float
on the right. ``<`` and ``<=`` give a *mask*: an integer whose bit i is lane i's answer.
Only portable LLVM operations are used, and each rounds as its scalar twin does.
"""

import math
import operator
import sys
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model

from dask_hclust.kernels.runtime.numba_private import call_llvm, declare_overloads, vector_pointer

LANES = 16

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
# For each byte, its set bits and then the others.
_LANES_OF_BYTES = bytes(
    bit for byte in range(256) for bit in sorted(range(8), key=lambda bit: ~byte >> bit & 1)
)
_COARSE = 64  # ulps, to which the base of a power is rounded
_ROUNDER, _BITS_OF_ROOT_HALF = 1.5 * 2**52, 0x3FE6A09E667F3BCD
_LN_2 = 0.6931471805599453
_OF_LOG2 = [2 / _LN_2 / (2 * n + 1) for n in range(10)]
_OF_EXP2 = [math.prod([_LN_2] * n) / math.factorial(n) for n in range(14)]


class Lanes(types.Type):
    """The Numba type of the vector."""

    def __init__(self) -> None:
        super().__init__("Lanes")


_lanes = Lanes()


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _shuffle(builder: Any, vector: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INT32, len(picks))(picks))


def emit_spread(builder: Any, value: Any) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    one = builder.insert_element(ir.VectorType(value.type, LANES)(None), value, _INT32(0))
    return _shuffle(builder, one, [0] * LANES)


def _to_mask(builder: Any, flags: Any) -> Any:
    return builder.zext(builder.bitcast(flags, ir.IntType(LANES)), _INT64)


def emit_flags(builder: Any, mask: Any) -> Any:
    bits = builder.trunc(mask, ir.IntType(LANES))
    return builder.bitcast(bits, ir.VectorType(ir.IntType(1), LANES))


def _lesser(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def emit_greater(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _magnitude(builder: Any, a: Any) -> Any:
    return call_llvm(builder, f"llvm.fabs.v{LANES}{a.type.element.intrinsic_name}", a)


def _define(function: Any, result: Any, emit: Callable[..., Any], *operands: tuple) -> None:
    def lower(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return emit(builder, *(emit_spread(builder, value) for value in values))

    declare_overloads(function, result, operands)
    for kinds in operands:
        lower_builtin(function, *kinds)(lower)


def define_arithmetic(vector: Any, scalar: Any) -> None:
    binary = (vector, vector), (vector, scalar)
    _define(operator.add, vector, lambda ir_, a, b: ir_.fadd(a, b), *binary)
    _define(operator.sub, vector, lambda ir_, a, b: ir_.fsub(a, b), *binary)
    _define(operator.mul, vector, lambda ir_, a, b: ir_.fmul(a, b), *binary)
    _define(min, vector, _lesser, *binary)
    _define(max, vector, emit_greater, *binary)
    _define(abs, vector, _magnitude, (vector,))
    for compare, symbol in ((operator.lt, "<"), (operator.le, "<=")):
        _define(
            compare,
            types.int64,
            lambda ir_, a, b, symbol=symbol: _to_mask(ir_, ir_.fcmp_ordered(symbol, a, b)),
            *binary,
        )


define_arithmetic(_lanes, types.float64)


def _emit_power(builder: Any, base: Any, exponent: Any) -> Any:
    """2 ** (exponent * log2(base)), by series, for floats and for vectors of them."""
    is_vector = isinstance(base.type, ir.VectorType)
    real, whole = base.type, ir.VectorType(_INT64, LANES) if is_vector else _INT64

    def number(kind: Any, value: float) -> Any:
        return kind([value] * LANES if is_vector else value)

    def series(x: Any, factors: list[float]) -> Any:
        terms = [number(real, factor) for factor in factors]
        while len(terms) > 1:  # in pairs, so that few steps wait for each other
            pairs = zip(terms[::2], terms[1::2], strict=False)
            last = terms[-1:] if len(terms) % 2 else []
            terms = [builder.fadd(a, builder.fmul(b, x)) for a, b in pairs] + last
            x = builder.fmul(x, x)
        return terms[0]

    def two_to(power: Any) -> Any:
        """Of a whole number, whose sum with _ROUNDER has it in its lowest bits."""
        bits = builder.bitcast(builder.fadd(power, number(real, _ROUNDER + 1023)), whole)
        return builder.bitcast(builder.shl(bits, number(whole, 52)), real)

    def rounded(x: Any) -> Any:
        return builder.fsub(builder.fadd(x, number(real, _ROUNDER)), number(real, _ROUNDER))

    # base = mantissa * 2**octave, with a mantissa within a factor of sqrt(2) from 1.
    bits = builder.add(builder.bitcast(base, whole), number(whole, _COARSE // 2))
    bits = builder.and_(bits, number(whole, -_COARSE))
    octave = builder.ashr(builder.sub(bits, number(whole, _BITS_OF_ROOT_HALF)), number(whole, 52))
    mantissa = builder.bitcast(builder.sub(bits, builder.shl(octave, number(whole, 52))), real)
    octave, one = builder.sitofp(octave, real), number(real, 1.0)
    ratio = builder.fdiv(builder.fsub(mantissa, one), builder.fadd(mantissa, one))
    logarithm = builder.fmul(ratio, series(builder.fmul(ratio, ratio), _OF_LOG2))
    # The exponent's upper half times the octave is exact, and all that is rounded is small.
    upper = builder.and_(builder.bitcast(exponent, whole), number(whole, -1 << 26))
    upper = builder.bitcast(upper, real)
    large, small = builder.fmul(upper, octave), builder.fmul(builder.fsub(exponent, upper), octave)
    small = builder.fadd(small, builder.fmul(exponent, logarithm))
    power = rounded(builder.fadd(large, small))
    result = series(builder.fadd(builder.fsub(large, power), small), _OF_EXP2)
    power = _lesser(builder, emit_greater(builder, power, number(real, -2e3)), number(real, 2e3))
    half = rounded(builder.fmul(power, number(real, 0.5)))  # as 2**power may be no float
    result = builder.fmul(builder.fmul(result, two_to(half)), two_to(builder.fsub(power, half)))
    is_tiny = builder.fcmp_ordered("<", base, number(real, sys.float_info.min))
    result = builder.select(is_tiny, number(real, 0.0), result)
    return builder.select(builder.fcmp_ordered("<", base, number(real, math.inf)), result, base)


@intrinsic
def raised(_typer: Any, base: Any, exponent: Any) -> Any:
    """base ** exponent, to 14 digits, for a float or lanes that are not negative.

    The C library's takes one lane at a time, and differs between systems. This one rounds its base
    to far more than it then errs, so with an exponent from 1 on it never puts two out of order.
    """

    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        power = emit_spread(builder, values[1]) if base == _lanes else values[1]
        return _emit_power(builder, values[0], power)

    return base(base, types.float64), emit


def _address(context: Any, builder: Any, kind: Any, array: Any, index: list[Any]) -> Any:
    return vector_pointer(context, builder, kind, array, index, LANES)


def _is_dense(array: Any, dtype: Any, ndim: int) -> bool:
    return (array.dtype, array.ndim, array.layout) == (dtype, ndim, "C")


def _load(array: Any, *index: Any) -> Any:
    is_single = _is_dense(array, types.float32, len(index))

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        loaded = builder.load(_address(context, builder, array, values[0], values[1:]), align=4)
        return builder.fpext(loaded, _VECTOR) if is_single else loaded

    is_known = is_single or _is_dense(array, types.float64, len(index))
    return (_lanes(array, *index), emit) if is_known else None


@intrinsic
def load(_typer: Any, array: Any, start: Any) -> Any:
    """array[start : start + LANES], widened if it is float32"""
    return _load(array, types.intp)


@intrinsic
def load_row(_typer: Any, array: Any, row: Any, start: Any) -> Any:
    """array[row, start : start + LANES], widened if it is float32"""
    return _load(array, types.intp, types.intp)


@intrinsic
def store(_typer: Any, array: Any, start: Any, lanes: Any) -> Any:
    """array[start : start + LANES] = lanes"""

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, values[0], [values[1]]), align=8)

    result = types.void(array, types.intp, _lanes)
    return (result, emit) if _is_dense(array, types.float64, 1) else None


@intrinsic
def differing(_typer: Any, array: Any, start: Any, value: Any) -> Any:
    """The mask of array[start : start + LANES] != value, for int32."""

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        loaded = builder.load(_address(context, builder, array, values[0], [values[1]]), align=4)
        return _to_mask(builder, builder.icmp_signed("!=", loaded, emit_spread(builder, values[2])))

    result = types.int64(array, types.intp, types.int32)
    return (result, emit) if _is_dense(array, types.int32, 1) else None


@intrinsic
def splat(_typer: Any, value: Any) -> Any:
    """The value in every lane."""
    return _lanes(types.float64), lambda _c, builder, _s, values: emit_spread(builder, values[0])


@intrinsic
def where(_typer: Any, mask: Any, lanes: Any, otherwise: Any) -> Any:
    """The lanes of the mask, and a float in the rest."""

    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        flags = emit_flags(builder, values[0])
        return builder.select(flags, values[1], emit_spread(builder, values[2]))

    return _lanes(types.int64, _lanes, types.float64), emit


def _reduce(pick: Callable[..., Any]) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        vector, width = values[0], LANES
        while width > 1:
            width //= 2
            upper = _shuffle(builder, vector, [width + i % width for i in range(LANES)])
            vector = pick(builder, vector, upper)
        return builder.extract_element(vector, _INT32(0))

    return types.float64(_lanes), emit


@intrinsic
def least(_typer: Any, lanes: Any) -> Any:
    """The smallest lane."""
    return _reduce(_lesser)


@intrinsic
def greatest(_typer: Any, lanes: Any) -> Any:
    """The largest lane."""
    return _reduce(emit_greater)


@intrinsic
def lane_sum(_typer: Any, lanes: Any) -> Any:
    """The sum of the lanes, in an order of its own."""
    return _reduce(ir.IRBuilder.fadd)


@intrinsic
def first_lane(_typer: Any, mask: Any) -> Any:
    """The lowest lane of a mask that is not empty."""

    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], ir.IntType(1)(1))

    return types.int64(types.int64), emit


@intrinsic
def count_lanes(_typer: Any, mask: Any) -> Any:
    """How many lanes a mask has."""
    return types.int64(types.int64), lambda _c, builder, _s, values: builder.ctpop(values[0])


@intrinsic
def append_lanes(_typer: Any, array: Any, count: Any, mask: Any, base: Any) -> Any:
    """List base + each lane of the mask after `count` int32 items, and return the new count.

    There is no branch, but the array needs room for LANES more.
    """

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        table = context.insert_const_bytes(builder.module, _LANES_OF_BYTES, "lanes_of_bytes")
        table = builder.bitcast(table, ir.VectorType(ir.IntType(8), 8).as_pointer())
        count, eight = values[1], ir.VectorType(_INT32, 8)
        base = _shuffle(builder, emit_spread(builder, values[3]), [0] * 8)
        for first in range(0, LANES, 8):
            byte = builder.and_(builder.lshr(values[2], _INT64(first)), _INT64(255))
            lanes = builder.zext(builder.load(builder.gep(table, [byte]), align=1), eight)
            listed = builder.add(lanes, builder.add(base, eight([first] * 8)))
            builder.store(listed, vector_pointer(context, builder, array, values[0], [count], 8), 4)
            count = builder.add(count, builder.ctpop(byte))
        return count

    result = types.int64(array, types.int64, types.int64, types.int32)
    return (result, emit) if _is_dense(array, types.int32, 1) else None


@intrinsic
def stay_rolled(_typer: Any) -> Any:
    """Emits nothing, but keeps LLVM from unrolling the loop that calls it.

    A loop over a few axes is already four registers wide. Unrolled, it spills them.
    """

    def emit(context: Any, builder: Any, _signature: Any, _values: Any) -> Any:
        nothing = ir.InlineAsm(ir.FunctionType(ir.VoidType(), []), "", "", side_effect=True)
        builder.call(nothing, [], attrs=("convergent", "nounwind"))
        return context.get_dummy_value()

    return types.void(), emit
