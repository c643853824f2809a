"""`where`: which rows are used, from a boolean for each or from a condition on the columns.

A condition is text in pandas' query syntax. It is parsed and walked here, and never run, so it can
do nothing but compare and compute.
"""

from __future__ import annotations

import ast
import contextlib
import functools
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr

from dask_hclust.inputs.by_row import aligned, paired, row_by_row, spread
from dask_hclust.inputs.conventions import without_missing
from dask_hclust.inputs.points import Points, is_lazy
from dask_hclust.inputs.values import as_plain, as_time_like, calendar_of, first_present

_ARITHMETIC = {ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide}
_ARITHMETIC |= {ast.FloorDiv: np.floor_divide, ast.Mod: np.mod, ast.Pow: np.float_power}
_ORDERS = {ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal}
_ALLOWED = (
    *(ast.Name, ast.Load, ast.Constant, ast.List, ast.Tuple, ast.BinOp, *_ARITHMETIC),
    *(ast.BoolOp, ast.And, ast.Or, ast.UnaryOp, ast.Not, ast.Invert, ast.USub),
    *(ast.Compare, ast.Eq, ast.NotEq, ast.In, ast.NotIn, *_ORDERS),
)
# Quoted text is matched only to be left alone. As in pandas, & and | bind as `and` and `or` do.
_TOKEN = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`([^`]*)`|(&)|(\|)""")
_QUOTED_NAME = "_quoted_name_"


class Condition:
    """Called with a NumPy array for each of its `names`, it gives a boolean for each row."""

    def __init__(self, text: str) -> None:
        self.text, self._tree = text, _parsed(text)
        self.names = list(dict.fromkeys(_names(self._tree)))
        if not self.names:
            raise ValueError(f"where={text!r} names no column. Give a condition such as 'z > 5'.")

    def is_compared_with_text(self, name: str) -> bool:
        comparisons = (node for node in ast.walk(self._tree) if isinstance(node, ast.Compare))
        return any(
            isinstance(getattr(node, "value", None), str)
            for comparison in comparisons
            if name in _names(comparison)
            for node in ast.walk(comparison)
        )

    def __call__(self, *columns: np.ndarray) -> np.ndarray:
        try:
            with np.errstate(all="ignore"):
                found = _as_truth(_value(self._tree, dict(zip(self.names, columns, strict=True))))
        except (TypeError, ValueError, OverflowError, RecursionError) as error:
            raise ValueError(f"where={self.text!r} does not suit the data: {error}") from None
        return np.broadcast_to(found, np.broadcast_shapes(*map(np.shape, columns)))


def _as_truth(values: Any) -> np.ndarray:
    """Booleans, from those or from flags of 0 and 1, among which a missing one is false."""
    if (values := np.asarray(values)).dtype.kind == "b":
        return values
    if (odd := (values != 0) & (values != 1) & ~pd.isna(values)).any():
        raise ValueError(f"{values[odd].tolist()[0]!r:.60} is neither true nor false.")
    return values == 1


def _parsed(text: str) -> ast.expr:
    quoted: list[str] = []

    def in_python(token: re.Match[str]) -> str:
        if token[1] is None:
            return " and " if token[2] else " or " if token[3] else token[0]
        quoted.append(token[1])
        return f" {_QUOTED_NAME}{len(quoted) - 1} "

    try:
        tree = ast.parse(f"({_TOKEN.sub(in_python, text)}\n)", mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        tree = None
    if tree is None or not all(isinstance(node, _ALLOWED) for node in ast.walk(tree)):
        raise ValueError(
            f"where={text!r:.200} is not a condition such as \"kind != 'ground' and z > 5\". It "
            "may hold names, constants, comparisons, 'in', arithmetic and logic, and no call or "
            "attribute. Put a name with spaces in backticks. In Python, you can pass a boolean "
            "for each row instead."
        )
    names = {f"{_QUOTED_NAME}{at}": name for at, name in enumerate(quoted)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = names.get(node.id, node.id)
    return tree


def _names(tree: ast.AST) -> Iterator[str]:
    return (node.id for node in ast.walk(tree) if isinstance(node, ast.Name))


def _value(node: ast.expr, columns: Mapping[str, np.ndarray]) -> Any:
    value = functools.partial(_value, columns=columns)
    match node:
        case ast.Name(name):
            return columns[name]
        case ast.Constant(constant):
            return constant
        case ast.List(items) | ast.Tuple(items):
            return list(map(value, items))
        case ast.BinOp(left, operator, right):
            return _ARITHMETIC[type(operator)](_operand(value(left)), _operand(value(right)))
        case ast.UnaryOp(ast.USub(), operand):
            return -_operand(value(operand))
        case ast.UnaryOp(_, operand):
            return ~_as_truth(value(operand))
        case ast.BoolOp(operator, parts):
            join = np.logical_and if isinstance(operator, ast.And) else np.logical_or
            return functools.reduce(join, (_as_truth(value(part)) for part in parts))
    assert isinstance(node, ast.Compare)
    sides = list(map(value, [node.left, *node.comparators]))
    return functools.reduce(np.logical_and, map(_compared, sides, node.ops, sides[1:]))


def _operand(value: Any) -> Any:
    """Small integers are widened, so that a difference of two bytes does not wrap around."""
    if isinstance(value, list) or _holds_text(value):
        raise TypeError("arithmetic takes numbers, and no text or list.")
    is_small = isinstance(value, np.ndarray) and np.can_cast(value.dtype, np.int64)
    return value.astype(np.int64) if is_small else value


def _compared(left: Any, operator: ast.cmpop, right: Any) -> np.ndarray:
    """A missing value equals nothing, and is neither less nor greater than anything."""
    if isinstance(operator, ast.NotEq | ast.NotIn):
        return ~_compared(left, ast.In() if isinstance(operator, ast.NotIn) else ast.Eq(), right)
    if isinstance(operator, ast.In | ast.Eq) and isinstance(right, list):
        equals = (_compared(left, ast.Eq(), item) for item in right)
        return functools.reduce(np.logical_or, equals, np.zeros(np.shape(left), bool))
    if isinstance(operator, ast.In) or isinstance(left, list) or isinstance(right, list):
        raise TypeError("a list goes after 'in', as in kind in [2, 9].")
    left, right = _like(left, right), _like(right, left)
    kinds = {_holds_text(side) for side in (left, right)} - {None}
    if len(kinds) > 1:
        raise TypeError("it compares text with something else. Put text in quotes, and no number.")
    if isinstance(operator, ast.Eq):
        return np.asarray(left == right)
    found = np.zeros(np.broadcast_shapes(np.shape(left), np.shape(right)), bool)
    objects = (side for side in (left, right) if np.asarray(side).dtype.kind == "O")
    is_present = functools.reduce(np.logical_and, map(pd.notna, objects), True)
    return _ORDERS[type(operator)](left, right, out=found, where=is_present)


def _like(value: Any, other: Any) -> Any:
    """Text beside times or durations is one of those."""
    is_timed = isinstance(other, np.ndarray) and (other.dtype.kind in "mM" or calendar_of(other))
    return as_time_like(value, other) if isinstance(value, str) and is_timed else value


def _holds_text(values: Any) -> bool | None:
    """Whether the values are text, or None if none is present."""
    if (values := np.asarray(values)).dtype.kind != "O":
        return values.dtype.kind in "SUT" if values.size else None
    first = first_present(values)
    return None if first is None else isinstance(first, str)


def on_dimensions(where: Any, cube: xr.DataArray | xr.Dataset) -> Any:
    """The option as a DataArray on the cube's dimensions, if it tells which those are."""
    arrays = dict(cube.data_vars) if isinstance(cube, xr.Dataset) else {cube.name: cube}
    if isinstance(where, np.ndarray) or is_lazy(where):
        alike = {a.dims for a in arrays.values() if a.shape == where.shape and a.ndim > 1}
        return xr.DataArray(where, dims=alike.pop()) if len(alike) == 1 else where
    arrays |= {name: cube[name] for name in (*cube.coords, *cube.dims)}
    if not isinstance(where, Condition) or not set(where.names) <= set(arrays):
        return where
    named = [values_of(arrays[name]).variable for name in where.names]
    found = xr.apply_ufunc(where, *named, dask="parallelized", output_dtypes=[bool])
    order = max((array.dims for array in arrays.values()), key=len)
    return xr.DataArray(found.transpose(*order, ..., missing_dims="ignore"))


def values_of(array: xr.DataArray) -> xr.DataArray:
    """The bare values, with NaN for what the attributes declare to be missing."""
    data = array.data if is_lazy(array.data) else array.values
    data = without_missing(data, array.attrs, array.encoding, f"Variable {array.name!r}")
    return xr.DataArray(data, dims=array.dims)


def with_condition(points: Points, condition: Condition, columns: Sequence[Any]) -> Points:
    """The points with their `chosen` rows. `columns` are those that the condition names."""
    return replace(
        points, chosen=row_by_row(functools.partial(_holds, condition), *columns, dtype=bool)
    )


def with_chosen(points: Points, where: Any) -> Points:
    """The points with their `chosen` rows, from a boolean for each."""
    if callable(where) or (not dask.is_dask_collection(where) and np.ndim(where) == 0):
        raise TypeError(
            f"where must be a condition such as 'z > 5', or a boolean for each row, not "
            f"{where!r:.60}."
        )
    if (isinstance(where, np.ndarray) or is_lazy(where)) and len(points.grid.dims) > 1:
        with contextlib.suppress(ValueError):  # a flat one is by row, and others are refused below
            where = np.broadcast_to(where, points.grid.shape or (), subok=True)
    values = paired(spread(where, points.grid), points.grid, "where")
    points, chosen = aligned(points, values, _as_booleans, "where")
    return replace(points, chosen=chosen)


def _holds(condition: Condition, _first_row: int, *columns: np.ndarray) -> np.ndarray:
    return condition(*columns)


def _as_booleans(_first_row: int, values: Any) -> np.ndarray:
    try:
        return _as_truth(as_plain(values))
    except ValueError as error:
        raise ValueError(
            f"where must be a boolean for each row, but {error} Pass a comparison, as in z > 5."
        ) from None


def only_chosen(points: Points, chosen: Any) -> Points:
    """The points with NaN in the other rows, for what is to pass over those."""
    if not points.lazy:
        return replace(points, matrix=_blanked(points.matrix, np.asarray(chosen)[:, None]))
    import dask.array as da

    lengths = points.matrix.chunks[0]
    column = da.asarray(chosen, name=False).rechunk((lengths,), method="tasks")[:, None]
    meta = _blanked(np.empty((0, 0), points.matrix.dtype), np.True_)
    return replace(points, matrix=points.matrix.map_blocks(_blanked, column, meta=meta))


def _blanked(block: np.ndarray, is_chosen: Any) -> np.ndarray:
    return np.where(is_chosen & ~np.ma.getmask(block), block, np.nan)
