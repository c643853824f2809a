"""Tables as points. A table is in memory, in a Dask DataFrame, or in parts of files."""

from __future__ import annotations

import functools
import hashlib
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd
from dask.task_spec import Task, TaskRef
from dask.tokenize import tokenize

from dask_hclust.execution.dask_private import array_from_tasks, has_separate_index, partitions_of
from dask_hclust.inputs.checks import require_countable
from dask_hclust.inputs.chunking import unique_name
from dask_hclust.inputs.columns import ColumnChoice
from dask_hclust.inputs.geographic import RANK_OF_X_AND_Y, find_pairs
from dask_hclust.inputs.grid import Grid, index_grid, matrix_grid
from dask_hclust.inputs.points import Points, is_a, is_single_precision, optional
from dask_hclust.inputs.times import EPOCH, NUMBER, TIME, column_in_seconds, kind_of, origin_of
from dask_hclust.inputs.values import as_numbers, parts_of
from dask_hclust.metrics import Metric

Convert = Callable[[pd.DataFrame, int], np.ndarray]  # (some rows, the number of the first)

_SAMPLE = 1000  # rows


class Table(ABC):
    """Columns go by position, since their labels may repeat."""

    labels: pd.Index
    usual: Sequence[str] | None = None  # the features, where the format says which they are
    geometry: str | None = None  # the column of shapes
    crs: Any = None  # theirs, in any form that pyproj reads

    @abstractmethod
    def sample(self, column: int) -> pd.Series:
        """Enough of a column to tell what it holds."""

    @abstractmethod
    def matrix(self, columns: list[int], convert: Convert, meta: np.ndarray) -> Any:
        """The converted columns, whose rows are like those of `meta`."""

    def has(self, column: Any) -> bool:  # noqa: ARG002
        """Whether this is one of its own columns, as `frame.name` gives it."""
        return False

    def values(self, column: int) -> Any:
        """A column as it is, as a frame; or a Dask array whose blocks are such frames."""
        return self.matrix([column], _as_it_is, np.empty((0, 1), object))

    @property
    @abstractmethod
    def grid(self) -> Grid: ...


class MemoryTable(Table):
    def __init__(self, frame: pd.DataFrame, *, indexed: bool = True) -> None:
        self._frame, self._indexed, self.labels = frame, indexed, frame.columns
        shapes = [label for label, dtype in frame.dtypes.items() if dtype.name == "geometry"]
        if shapes:
            label = getattr(frame, "active_geometry_name", None) or shapes[0]
            self.geometry, self.crs = str(label), frame[label].array.crs

    def has(self, column: Any) -> bool:
        is_named = isinstance(column, pd.Series) and column.name in self.labels
        return is_named and self._indexed and column.equals(self._frame[column.name])

    def sample(self, column: int) -> pd.Series:
        values = self._frame.iloc[:, column]
        return values if values.dtype.kind == "O" else values.iloc[:0]

    def matrix(self, columns: list[int], convert: Convert, meta: np.ndarray) -> np.ndarray:  # noqa: ARG002
        whole = columns == list(range(len(self.labels)))
        return convert(self._frame if whole else self._frame.iloc[:, columns], 0)

    @property
    def grid(self) -> Grid:
        return index_grid(self._frame.index) if self._indexed else matrix_grid(len(self._frame))


class DaskTable(Table):
    """The index is computed at once, as the answer must have a length and carries the labels."""

    def __init__(self, frame: Any) -> None:
        self._frame, self.labels = frame, frame.columns
        self._indexes: list[pd.Index] = []

    def has(self, column: Any) -> bool:
        is_named = is_a(column, "dask.dataframe", "Series") and column.name in self.labels
        return is_named and tokenize(column) == tokenize(self._frame[column.name])

    def sample(self, column: int) -> pd.Series:
        dtype = self._frame.dtypes.iloc[column]
        if dtype.kind == "O" and not isinstance(dtype, pd.CategoricalDtype):
            return self._first_rows.iloc[:, column]
        return pd.Series([], dtype=dtype, name=self.labels[column])

    @functools.cached_property
    def _first_rows(self) -> pd.DataFrame:
        for partition in self._frame.partitions:
            if len(rows := partition.map_partitions(pd.DataFrame.head, _SAMPLE).compute()):
                break
        return rows

    def matrix(self, columns: list[int], convert: Convert, meta: np.ndarray) -> Any:
        whole = columns == list(range(len(self.labels)))
        parts = partitions_of(self._frame if whole else self._frame.iloc[:, columns])
        if not self._indexes:
            alone = has_separate_index(self._frame)
            bare = self._frame[[]]  # Dask then drops the steps that only make columns
            indexes = partitions_of(bare.index) if alone else [part.index for part in parts]
            self._indexes = list(dask.compute(*indexes))
        reads = [
            Task(None, _unchanged, TaskRef(part.key), _digest(index))
            for part, index in zip(parts, self._indexes, strict=True)
        ]
        return _lazy_matrix(reads, list(map(len, self._indexes)), convert, meta, parts)

    @property
    def grid(self) -> Grid:
        return joined_grid(self._indexes)


class FileTable(Table):
    """`parts` are functions from column positions to a DataFrame, which workers can call."""

    parts: Sequence[Callable[[list[int]], pd.DataFrame]]
    lengths: Sequence[int]

    def matrix(self, columns: list[int], convert: Convert, meta: np.ndarray) -> Any:
        reads = [Task(None, functools.partial(part, columns)) for part in self.parts]
        return _lazy_matrix(reads, self.lengths, convert, meta)

    def rows(self) -> Iterator[Any]:
        """Every column, part by part, as DataFrames or Arrow tables of one schema."""
        return (part(list(range(len(self.labels)))) for part in self.parts)

    @property
    def grid(self) -> Grid:
        return replace(matrix_grid(sum(self.lengths)), chunks=(tuple(self.lengths),))


def joined_grid(indexes: list[pd.Index]) -> Grid:
    require_countable(sum(map(len, indexes)))
    grid = index_grid(indexes[0].append(indexes[1:]) if indexes[1:] else indexes[0])
    return replace(grid, chunks=(tuple(map(len, indexes)),))


def table_points(table: Table, choice: ColumnChoice) -> Points:
    labels = [str(label) for label in table.labels]
    choice = choice.by_name(labels)
    if choice.names_wanted is None and table.usual is not None:
        others = [label for label in labels if label not in {*table.usual, *choice.spare}]
        choice = replace(choice, spare=(*others, *choice.spare))
    parts = [
        parts_of(table.sample(at)) if choice.wants(label) else None
        for at, label in enumerate(labels)
    ]
    places = [(at, n) for at, own in enumerate(parts) for n in range(len(own or [""]))]
    names = [f"{labels[at]}[{own[n]}]" if (own := parts[at]) else labels[at] for at, n in places]
    if choice.names_wanted is None and _geometry_is_meant(table, labels, parts, choice.metric):
        others = [name for name in labels if name != table.geometry and choice.wants(name)]
        further = others if choice.metric.takes_times else []
        choice = replace(choice, columns=(str(table.geometry), *further))
        sample = table.sample(at := labels.index(str(table.geometry)))
        if len(sample) and (parts[at] or [""])[0] != "x":
            raise TypeError(
                f"Column {table.geometry!r} must hold points, but starts with "
                f"{sample.iloc[0]!r:.60}. Take each shape's centroid first, or choose other "
                "features with columns=[...]."
            )
    unnamed = table.labels.equals(pd.RangeIndex(len(labels))) and not any(parts)
    positions, reading = choice.choose(None if unnamed else names, len(names))

    runs = itertools.groupby((places[at] for at in positions), key=lambda place: place[0])
    taken = [(at, [n for _, n in run]) for at, run in runs]
    columns = list(dict.fromkeys(at for at, _ in taken))
    if any(labels[at] == table.geometry for at in columns):
        _require_fitting_crs(table.crs, choice.metric)
    samples = [table.sample(at) for at in columns]
    kinds = [kind_of(sample) if choice.times else NUMBER for sample in samples]
    picks = [_Pick(i := columns.index(at), parts[at], own, kinds[i]) for at, own in taken]
    dtypes = [pick.numbers(samples[pick.column].iloc[:_SAMPLE], 0, EPOCH).dtype for pick in picks]
    dated = [at for at, kind in zip(columns, kinds, strict=True) if kind == TIME]
    origin = (choice.time_origin or _time_origin(table, dated)) if dated else None
    reading = reading.with_kinds((pick.kind for pick in picks for _ in pick.taken), origin)
    single = is_single_precision(dtypes)
    narrow = single and all(np.can_cast(dtype, np.float32) for dtype in dtypes)
    meta = np.empty((0, len(positions)), np.float32 if narrow else np.float64)
    matrix = table.matrix(columns, _Converter(picks, meta, origin or EPOCH), meta)
    return Points(matrix, table.grid, reading, single)


def _time_origin(table: Table, columns: list[int]) -> str:
    picks = [_Pick(at, None, [0], TIME) for at in range(len(columns))]
    meta = np.empty((0, len(columns)))
    return origin_of([table.matrix(columns, _Converter(picks, meta, EPOCH), meta)])


def _geometry_is_meant(table: Table, labels: list[str], parts: list[Any], metric: Metric) -> bool:
    if table.geometry is None:
        return False
    if not (metric.spherical and (pairs := find_pairs(labels))):
        return True
    if pairs[0].rank == 0 or table.crs is None or not parts[labels.index(table.geometry)]:
        return False
    # Beside projected points, x and y are projected too, and the points' CRS refuses them.
    return pairs[0].rank >= RANK_OF_X_AND_Y or _as_crs(table.crs).is_geographic


def _as_crs(crs: Any) -> Any:
    return optional("pyproj", "Reading a coordinate system", "geo").CRS.from_user_input(crs)


def require_same_crs(first: Any, other: Any, subject: str) -> None:
    """An unknown CRS may be any. The order of axes does not count, as x always comes first."""
    if first is None or other is None or first == other:
        return
    if not (first := _as_crs(first)).equals(other := _as_crs(other), ignore_axis_order=True):
        raise ValueError(
            f"{subject} are in different coordinate systems, {first.name!r} and {other.name!r}. "
            "Reproject them to one."
        )


def _require_fitting_crs(crs: Any, metric: Metric) -> None:
    if crs is None or not metric.spherical:
        return
    if not (crs := _as_crs(crs)).is_geographic:
        raise ValueError(
            f"metric={metric.name!r} needs latitude and longitude, but the points are in the "
            f"projected CRS {crs.name!r}. Use metric='euclidean', or reproject them to EPSG:4326."
        )
    unit = crs.axis_info[0].unit_name.lower()
    if not unit.startswith("degree" if metric.name != "haversine" else "radian"):
        raise ValueError(
            f"The points' CRS, {crs.name!r}, is in {unit}s, which metric={metric.name!r} does not "
            "take. Use metric='great_circle' on points in degrees, as in EPSG:4326."
        )


class _Pick(NamedTuple):
    column: int  # among those that are read
    parts: list[str] | None
    taken: list[int]
    kind: str

    def numbers(self, column: pd.Series, first_row: int, origin: str) -> np.ndarray:
        if self.kind == NUMBER:
            return as_numbers(column, self.parts, self.taken, first_row)
        return column_in_seconds(column, self.kind, origin)[:, None]


@dataclass(frozen=True, eq=False)
class _Converter:
    picks: list[_Pick]
    meta: np.ndarray
    origin: str  # of times

    def __call__(self, frame: pd.DataFrame, first_row: int) -> np.ndarray:
        if set(frame.dtypes) == {self.meta.dtype}:
            return frame.to_numpy()  # often a view
        matrix = np.empty((len(frame), self.meta.shape[1]), self.meta.dtype)
        start = 0
        for pick in self.picks:
            values = pick.numbers(frame.iloc[:, pick.column], first_row, self.origin)
            if not np.can_cast(values.dtype, matrix.dtype):  # the declared dtype was wrong
                matrix = matrix.astype(np.float64, copy=False)
            matrix[:, start : start + len(pick.taken)] = values
            start += len(pick.taken)
        return matrix


def _lazy_matrix(
    reads: list[Task],
    lengths: Sequence[int],
    convert: Convert,
    meta: np.ndarray,
    inputs: Sequence[Any] = (),
) -> Any:
    require_countable(sum(lengths))
    name, starts = unique_name("rows"), itertools.accumulate(lengths, initial=0)
    tasks = {
        (name, at, 0): Task((name, at, 0), convert, read, start)
        for at, (read, start) in enumerate(zip(reads, starts, strict=False))
    }
    return array_from_tasks(name, tasks, (tuple(lengths), meta.shape[1:]), meta.dtype, inputs)


def _as_it_is(frame: pd.DataFrame, _first_row: int) -> Any:
    return frame


def _digest(index: pd.Index) -> str:
    return hashlib.sha256(pd.util.hash_pandas_object(index).to_numpy().tobytes()).hexdigest()


def _unchanged(partition: pd.DataFrame, digest: str) -> pd.DataFrame:
    if _digest(partition.index) != digest:
        raise ValueError(
            "The Dask DataFrame gave different rows, or another order, when computed again, as "
            "it can after a shuffle. Results would not match its index. Call .persist() first."
        )
    return partition
