"""Statistics of any column by cluster, as small tables that blocks of rows add up to."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dask_hclust.options import one_of

Columns = tuple[np.ndarray, ...]  # of equal length; the first holds keys, ascending
# For each statistic, the table that it is read from.
_TABLES = {"sum": "sums", "mean": "sums", "std": "squares", "nunique": "distinct"}
_TABLES |= {"min": "least", "argmin": "least", "max": "greatest", "argmax": "greatest"}
_OF_NO_VALUES = {"sum": 0, "nunique": 0, "argmin": -1, "argmax": -1}
_TICK = np.timedelta64(1, "us")


class Members(NamedTuple):
    """The rows of a block that are in clusters, in the order of their labels."""

    labels: np.ndarray
    places: np.ndarray  # in the block
    rows: np.ndarray  # among all
    weights: np.ndarray


class Partial(NamedTuple):
    """What is known of each key so far. `merge` makes the same of the lines that share a key."""

    merge: Callable[..., Columns]
    columns: Columns
    kind: str = ""  # NumPy's, of the values that were summed

    @classmethod
    def of(cls, merge: Callable[..., Columns], *columns: np.ndarray, kind: str = "") -> Partial:
        return cls(merge, merge(*by_key(*columns)) if len(columns[0]) else columns, kind)

    def joined(self, later: Partial) -> Partial:
        if not (len(self.columns[0]) and len(later.columns[0])):  # an empty one has any types
            return self if len(self.columns[0]) else later
        pairs = zip(self.columns, later.columns, strict=True)
        return Partial.of(self.merge, *map(np.concatenate, pairs), kind=self.kind)


def by_key(*columns: np.ndarray) -> Columns:
    """In the order of the first. Much faster if they already are."""
    if not (columns[0][1:] < columns[0][:-1]).any():
        return columns
    order = np.argsort(columns[0], kind="stable")
    return tuple(np.take(column, order, axis=0) for column in columns)


def runs_of(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The starts and the lengths of the runs of equal keys."""
    is_bound = np.ones(len(keys) + 1, np.bool_)
    is_bound[1:-1] = keys[1:] != keys[:-1]
    bounds = is_bound.nonzero()[0]
    return bounds[:-1], bounds[1:] - bounds[:-1]


def first_best(keys: np.ndarray, values: np.ndarray, pick: np.ufunc = np.minimum) -> np.ndarray:
    """In each run of equal keys, the first place of the value that `pick` leaves."""
    starts, lengths = runs_of(keys)
    places = np.flatnonzero(values == np.repeat(pick.reduceat(values, starts), lengths))
    return places[places.searchsorted(starts)]


def as_statistics(aggregate: Any) -> dict[str, list[str]]:
    """The option `aggregate`, checked."""
    if not isinstance(aggregate, Mapping):
        raise TypeError(
            "aggregate must map columns to statistics, as in {'speed': ['mean', 'max']}, not "
            f"{aggregate!r:.60}."
        )
    return {
        str(column): [
            one_of(f"A statistic of {column!r}", name, _TABLES)
            for name in (own if isinstance(own, Iterable) and not isinstance(own, str) else [own])
        ]
        for column, own in aggregate.items()
    }


def tables_of(
    column: str, statistics: list[str], members: Members, values: np.ndarray
) -> dict[Any, Partial]:
    """What the statistics of a column's block are read from. Missing values are passed over."""
    names, tables = {_TABLES[statistic] for statistic in statistics}, {}
    if "distinct" in names:  # by their codes, as moving text about is slow
        codes, distinct = pd.factorize(values)
        keys, codes = _distinct_pairs(members.labels, codes[members.places], len(distinct))
        tables[column, "distinct"] = Partial(_distinct, (keys, distinct[codes]))
    if not (names := names - {"distinct"}):
        return tables
    if not (is_present := pd.notna(values := values[members.places])).all():
        members, values = Members(*(own[is_present] for own in members)), values[is_present]
    labels, _, rows, weights = members
    for name in names:
        if name in ("least", "greatest"):
            pick = np.minimum if name == "least" else np.maximum
            tables[column, name] = Partial.of(partial(extremes, pick=pick), labels, values, rows)
        else:
            sums = _summable(column, values, "sum" in statistics) * weights
            squares = [np.zeros(len(labels))] if name == "squares" else []
            lines = labels, weights, sums, *squares
            tables[column, name] = Partial.of(_moments, *lines, kind=values.dtype.kind)
    return tables


def statistic_of(
    tables: Mapping[Any, Partial], column: str, statistic: str, labels: np.ndarray
) -> np.ndarray:
    """A value for each of the labels, which ascend."""
    table = tables[column, _TABLES[statistic]]
    keys, first, *others = table.columns
    values: np.ndarray
    with np.errstate(divide="ignore", invalid="ignore"):
        match statistic:
            case "nunique":
                keys, values = np.unique(keys, return_counts=True)
            case "min" | "max":
                values = first
            case "argmin" | "argmax" | "sum":
                values = others[0]
            case "mean":
                values = others[0] / first
            case _:  # of a sample, as in pandas
                values = np.sqrt(others[1] / np.where(first > 1, first - 1, np.nan))
    if table.kind in ("m", "M"):
        values = values * _TICK
        values = (
            np.datetime64(0, "us") + values if table.kind == "M" and statistic == "mean" else values
        )
    missing: Any = _OF_NO_VALUES.get(statistic)
    missing = np.timedelta64(0, "us") if table.kind == "m" and statistic == "sum" else missing
    places = np.full(len(labels), -1)
    places[labels.searchsorted(keys)] = np.arange(len(keys))
    return pd.api.extensions.take(values, places, allow_fill=True, fill_value=missing)


def _summable(column: str, values: np.ndarray, needs_sum: bool) -> np.ndarray:
    kind = values.dtype.kind
    if kind == "m" or (kind == "M" and not needs_sum):
        return (values - np.datetime64(0, "s") if kind == "M" else values) / _TICK
    if kind in "biu" and values.dtype.itemsize < 8:
        return values.astype(np.int64)
    if kind in "iuf" or pd.api.types.infer_dtype(values) in ("decimal", "empty"):
        is_small = kind in "iu" and np.abs(values).max(initial=0) < 2**31  # so that no sum wraps
        return values.astype(np.int64 if is_small else np.float64, copy=False)
    raise TypeError(
        f"Column {column!r} holds values such as {values[:1].tolist()!r:.60}, which cannot be "
        "added up. Ask for its 'min', 'max' or 'nunique'."
    )


def _moments(keys: np.ndarray, weight: np.ndarray, total: np.ndarray, *squares: Any) -> Columns:
    """Any squares are those of the gaps from a line's own mean, so an offset costs no digits."""
    starts, lengths = runs_of(keys)
    merged = keys[starts], np.add.reduceat(weight, starts), np.add.reduceat(total, starts)
    if not squares:
        return merged
    gaps = total / weight - np.repeat(merged[2] / merged[1], lengths)
    return *merged, np.add.reduceat(squares[0] + weight * gaps**2, starts)


def totals(keys: np.ndarray, values: np.ndarray) -> Columns:
    starts, _ = runs_of(keys)
    return keys[starts], np.add.reduceat(values, starts)


def extremes(
    keys: np.ndarray, values: np.ndarray, rows: np.ndarray, pick: np.ufunc = np.minimum
) -> Columns:
    """Of equal values, the first row's."""
    first = first_best(keys, values, pick)
    return keys[first], values[first], rows[first]


def _distinct(keys: np.ndarray, values: np.ndarray) -> Columns:
    codes, distinct = pd.factorize(values)
    keys, codes = _distinct_pairs(keys, codes, len(distinct))
    return keys, distinct[codes]


def _distinct_pairs(keys: np.ndarray, codes: np.ndarray, n_codes: int) -> Columns:
    pairs = np.sort((keys * n_codes + codes)[codes >= 0])  # a missing value has no code
    return np.divmod(pairs[runs_of(pairs)[0]], n_codes)
