"""From the rows' keys to the numbers of their groups: in a fit, and again for new rows."""

from __future__ import annotations

import unicodedata
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd

from dask_hclust.blocks.chunks import unique_name
from dask_hclust.blocks.dask_private import delayed_blocks
from dask_hclust.blocks.progress import warn

NO_GROUP = -1


class Key(NamedTuple):
    name: str
    # By row. Of a Dask array, only the blocks may be used: they can be Series.
    values: Any
    is_column: bool  # of the input, so that new points can have it too
    parse: Callable[[pd.Index], pd.Index] | None = None  # as `Table.key_parser` gives it


class Grouping:
    """The keys are read on first use, so that a fit that is too large is refused before that."""

    def __init__(self, keys: Sequence[Key]) -> None:
        self.given, self._names = keys, [key.name for key in keys]

    @cached_property
    def _found(self) -> tuple[np.ndarray, list[pd.Index]]:
        numbers, columns = _group_rows(self.given)
        if not (numbers >= 0).any():
            raise ValueError(f"No row has a value for by={self._names}; all are missing.")
        for name, column in zip(self._names, columns, strict=True):
            _warn_of_lookalikes(name, column)
        return numbers, columns

    @property
    def numbers(self) -> np.ndarray:
        """int32, by row; NO_GROUP where a key is missing."""
        return self._found[0]

    @property
    def keys(self) -> dict[str, pd.Index]:
        """By name, each group's value. The groups are sorted by them."""
        return dict(zip(self._names, self._found[1], strict=True))

    @property
    def n_groups(self) -> int:
        return len(self._found[1][0])

    def attributes(self) -> dict[str, Any]:
        return {"by": list(self._names), "by_columns": all(key.is_column for key in self.given)}

    def require_length(self, n_rows: int) -> None:
        if len(self.numbers) != n_rows:
            raise ValueError(
                f"by has {len(self.numbers)} values for {n_rows} rows; pass one for each row."
            )


def _group_rows(keys: Sequence[Key]) -> tuple[np.ndarray, list[pd.Index]]:
    numbers, *columns = _numbered(keys[0])
    for key in keys[1:]:
        codes, values = _numbered(key)
        if len(codes) != len(numbers):
            raise ValueError("The keys in by differ in length; give each a value for each row.")
        is_whole, width = (numbers >= 0) & (codes >= 0), np.int64(max(len(values), 1))
        pairs = (numbers * width + codes)[is_whole]
        numbers[~is_whole] = NO_GROUP
        numbers[is_whole], found = pd.factorize(pairs, sort=True)
        columns = [*(column[found // width] for column in columns), values[found % width]]
    return numbers, columns


def _warn_of_lookalikes(name: str, keys: pd.Index) -> None:
    """Such keys may be distinct, as in an id, so they are not merged."""
    spellings: dict[str, str] = {}
    for key in keys.unique() if keys.inferred_type == "string" else ():
        plain = " ".join(unicodedata.normalize("NFKC", key).casefold().split()).rstrip(".")
        if (first := spellings.setdefault(plain, key)) != key:
            warn(
                f"The key {name!r} has the values {first!a:.60} and {key!a:.60}, which look alike "
                "but make separate groups. If they mean the same, give them one spelling."
            )
            return


def find_groups(keys: Sequence[Key], fitted: Sequence[pd.Index]) -> Any:
    """By row, as float64: the number of a fitted group, -1 for another, NaN for a missing key.

    It is a Dask array if any key is.
    """
    known = [column.factorize() for column in fitted]
    columns: list[Any] = []
    for key, (_, values) in zip(keys, known, strict=True):
        look_up = partial(_look_up, key.name, key.parse, values)
        if not dask.is_dask_collection(key.values):
            columns.append(look_up(key.values))
        else:
            shape = {"meta": np.empty((0, 1)), "chunks": (*key.values.chunks, (1,)), "new_axis": 1}
            columns.append(key.values.map_blocks(look_up, name=unique_name("keys"), **shape))
    if len(columns) == 1:
        return columns[0][:, 0]
    combine = partial(_combined, pd.MultiIndex.from_arrays([codes for codes, _ in known]))
    table: Any = np.concatenate(columns, axis=1)
    if not dask.is_dask_collection(table):
        return combine(table)
    return table.rechunk({1: -1}).map_blocks(combine, drop_axis=1, meta=np.empty(0))


def _numbered(key: Key) -> tuple[np.ndarray, pd.Index]:
    """Each row's place among the distinct values or -1, and those values, sorted if they can be."""
    if dask.is_dask_collection(values := key.values):
        parts = dask.compute(*map(dask.delayed(_distinct), delayed_blocks(values)))
    else:
        parts = (_distinct(values),)
    filled = [distinct for _, distinct in parts if len(distinct)] or [pd.Index([])]
    joined = filled[0].append(filled[1:])
    joined = joined if key.parse is None else key.parse(joined)
    try:
        places, distinct = joined.factorize(sort=True)
    except TypeError:
        places, distinct = joined.factorize()
    starts = np.cumsum([0, *(len(own) for _, own in parts)])
    renumbered = [
        np.append(places[start : start + len(own)], NO_GROUP).astype(np.int32)[codes]
        for (codes, own), start in zip(parts, starts, strict=False)
    ]
    return np.concatenate(renumbered), distinct


def _distinct(column: Any) -> tuple[np.ndarray, pd.Index]:
    """Each row's place among the distinct values, and those, in NumPy's types or as text."""
    if isinstance(column, np.ndarray):
        column = pd.Series(column.ravel().astype(column.dtype.newbyteorder("="), copy=False))
    try:
        codes, values = pd.factorize(column)
    except (TypeError, NotImplementedError) as error:
        raise TypeError(
            f"by must hold single values, such as numbers, text or dates ({error}). Pass several "
            "keys as a list of columns."
        ) from None
    return codes.astype(np.int32), pd.Index(list(values), tupleize_cols=False)


def _look_up(name: str, parse: Any, fitted: pd.Index, block: Any) -> np.ndarray:
    codes, values = _distinct(block)
    if parse is not None and _kind(fitted) != "string":  # each alone, as a block has only some
        values = pd.Index([parse(values[at : at + 1])[0] for at in range(len(values))])
    places = fitted.get_indexer(values)
    if len(values) and (places < 0).all() and len({_kind(values), _kind(fitted)} - {"mixed"}) > 1:
        raise TypeError(
            f"The key {name!r} has values such as {values[0]!r:.60} here, but such as "
            f"{fitted[0]!r:.60} in the fit. Convert it to the same type."
        )
    return np.append(places, np.nan)[codes, None]


def _kind(values: pd.Index) -> str:
    if values.dtype.kind in "iuf":
        return "number"
    return values.inferred_type.partition("-")[0] + " with a zone" * bool(getattr(values, "tz", 0))


def _combined(fitted: pd.MultiIndex, table: np.ndarray) -> np.ndarray:
    codes = pd.MultiIndex.from_arrays(np.nan_to_num(table.T).astype(np.int64))
    return np.where(np.isnan(table).any(axis=1), np.nan, fitted.get_indexer(codes))
