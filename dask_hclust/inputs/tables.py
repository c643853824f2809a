"""Tables as points. A table yields blocks of named columns, in memory or as Dask's tasks.

Features, weights and keys all come from the same block, so no order of the rows can part them.
"""

from __future__ import annotations

import functools
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from dask.task_spec import Task, TaskRef

from dask_hclust.blocks.chunks import unique_name
from dask_hclust.blocks.dask_private import array_from_tasks, block_keys
from dask_hclust.inputs.columns import ColumnChoice
from dask_hclust.inputs.geographic import (
    RANK_OF_X_AND_Y,
    as_crs,
    find_pairs,
    plain_unit,
    units_of_axes,
)
from dask_hclust.inputs.limits import (
    ORDINARY_BYTES,
    require_countable,
    require_exact,
    require_few_features,
)
from dask_hclust.inputs.points import Grid, Points, Reading, is_single_precision, matrix_grid
from dask_hclust.inputs.values import (
    EPOCH,
    NUMBER,
    TIME,
    as_numbers,
    calendar_of,
    column_in_seconds,
    kind_of,
    origin_of,
    parts_of,
)
from dask_hclust.kernels.runtime.system import require_free
from dask_hclust.metrics import Metric

if TYPE_CHECKING:  # fsspec is slow to import
    from dask_hclust.inputs.places import Place

Frames = Any  # a DataFrame, or a 1-D Dask array whose blocks are DataFrames

SAMPLE_ROWS = 1000


class Table(ABC):
    """Columns go by position, since their labels may repeat."""

    labels: pd.Index
    dtypes: Sequence[Any]  # NumPy's, where a column holds plain numbers
    usual: Sequence[str] | None = None  # the features, where the format says which they are
    units: Mapping[str, Any] = {}  # by label, as declared
    geometry: str | None = None  # the column of shapes
    crs: Any = None  # of the shapes, or else of x, y and z, in any form that pyproj reads
    is_reordered = False  # whether pandas reads the same files in another order

    @abstractmethod
    def read(self, columns: list[int], keys: list[int]) -> Frames:
        """The `columns`, which are to become numbers, and after them the `keys` as they are."""

    @property
    @abstractmethod
    def grid(self) -> Grid:
        """Where the rows of the last `read` lie."""

    def sample(self, column: int) -> pd.Series:
        """Enough of a column to tell what it holds."""
        return pd.Series([], dtype=self.dtypes[column], name=self.labels[column])

    def rows(self, features: Collection[int]) -> Iterator[Any]:  # noqa: ARG002
        """Every column as the source has it, part by part, as DataFrames or Arrow tables.

        They share one schema. `features` are the columns that a fit has read as numbers.
        """
        yield self.read([], list(range(len(self.labels))))

    def column_of(self, values: Any) -> int | None:  # noqa: ARG002
        """The position at which these values, such as `frame.name`, can be read with the rows."""
        return None

    def is_text(self, column: int, is_wanted: bool) -> bool:  # noqa: ARG002
        """Whether the column must be read as a key. `is_wanted` says that text is expected."""
        return False

    def key_parser(self, column: int) -> Callable[[pd.Index], pd.Index] | None:  # noqa: ARG002
        """If the keys are read as text: what gives all the distinct ones their type."""
        return None


class FileTable(Table):
    """`parts` are what `read` is for a run of rows, as functions that workers can call."""

    parts: Sequence[Callable[[list[int], list[int]], pd.DataFrame]]
    lengths: Sequence[int]
    format: str  # its reader's name
    files: Sequence[Place]
    place: Place  # the file, folder or pattern that was asked for

    def read(self, columns: list[int], keys: list[int]) -> Frames:
        return lazy_frames([(part, columns, keys) for part in self.parts], self.lengths)

    def rows(self, features: Collection[int]) -> Iterator[Any]:  # noqa: ARG002
        return (part([], list(range(len(self.labels)))) for part in self.parts)

    @property
    def grid(self) -> Grid:
        return replace(matrix_grid(sum(self.lengths)), chunks=(tuple(self.lengths),))


def lazy_frames(reads: Sequence[tuple], lengths: Sequence[int], inputs: Any = ()) -> Frames:
    """A block for each of the `reads`, which are a function and its arguments."""
    require_countable(sum(lengths))
    name = unique_name("read-table")
    tasks = {(name, at): Task((name, at), *read) for at, read in enumerate(reads)}
    return array_from_tasks(name, tasks, (tuple(lengths),), object, inputs)


def _map(frames: Frames, take: Callable[[pd.DataFrame, int], Any], meta: np.ndarray) -> Any:
    """take(block, the number of its first row) of each block, with rows like those of `meta`."""
    if isinstance(frames, pd.DataFrame):
        return take(frames, 0)
    name, starts = unique_name("rows"), itertools.accumulate(frames.chunks[0], initial=0)
    tasks, across = {}, [(width,) for width in meta.shape[1:]]
    for at, (block, start) in enumerate(zip(block_keys(frames), starts, strict=False)):
        key = (name, at, *[0] * len(across))
        tasks[key] = Task(key, take, TaskRef(block), start)
    return array_from_tasks(name, tasks, (*frames.chunks, *across), meta.dtype, [frames])


def column_in(frames: Frames, at: int) -> Any:
    """A Series, or a 1-D Dask array whose blocks are Series."""
    return _map(frames, functools.partial(_column, at), np.empty(0, object))


def _column(at: int, frame: pd.DataFrame, _first_row: int) -> pd.Series:
    return frame.iloc[:, at]


def table_points(
    table: Table, choice: ColumnChoice, numbers: list[int], keys: list[int], is_reread: bool
) -> tuple[Points, list[Any]]:
    """The points, and from the same blocks the further columns: the `numbers`, then the `keys`.

    `is_reread` says that some of those get a pass of their own.
    """
    picks, dtypes, reading = _pick_features(table, choice)
    features = list(dict.fromkeys(pick.column for pick in picks))
    columns = [*features, *numbers]
    frames, grid = table.read(columns, keys), table.grid
    dated = [pick for pick in picks if pick.kind == TIME]
    origin = choice.time_origin if dated else None
    is_held = isinstance(frames, pd.DataFrame)
    if isinstance(table, FileTable) and choice.like is None and (dated or is_reread):
        width = sum(len(pick.taken) for pick in picks) + len(numbers) + len(keys)
        if is_held := 8 * width * len(frames) <= ORDINARY_BYTES:
            frames = frames.persist()  # so that the files are parsed once
    if dated and origin is None:
        own = features if is_held else [pick.column for pick in dated]
        times = frames if is_held else table.read(own, [])
        origin = origin_of([_Features.of(times, own, dated, np.float64, EPOCH)])

    single = is_single_precision(dtypes)
    narrow = single and all(np.can_cast(dtype, np.float32) for dtype in set(dtypes))
    dtype = np.float32 if narrow else np.float64
    matrix = _Features.of(frames, features, picks, dtype, origin or EPOCH)
    points = _with_units(Points(matrix, grid, replace(reading, time_origin=origin), single), table)
    return points, [column_in(frames, at) for at in range(len(features), len(columns) + len(keys))]


def _pick_features(table: Table, choice: ColumnChoice) -> tuple[list[_Pick], list[Any], Reading]:
    """How the features come from the columns, the type of each pick, and the record of them."""
    labels = [str(label) for label in table.labels]
    choice = choice.by_name(labels)
    if choice.names_wanted is None and table.usual is not None:
        known = {*table.usual, *choice.spare}
        choice = replace(choice, spare=(*(n for n in labels if n not in known), *choice.spare))
    samples = {
        at: table.sample(at)
        for at, (label, dtype) in enumerate(zip(labels, table.dtypes, strict=True))
        if not _is_plain(dtype) and choice.wants(label)
    }
    parts = {at: own for at, sample in samples.items() if (own := parts_of(sample))}
    if choice.names_wanted is None and _geometry_is_meant(table, labels, parts, choice.metric):
        choice = _of_geometry(table, choice, labels, parts)
    # A column of vectors or points offers a feature for each of its parts.
    offered = [(at, n) for at in range(len(labels)) for n in range(len(parts.get(at, [""])))]
    require_few_features(len(offered))
    names = [f"{labels[at]}[{parts[at][n]}]" if at in parts else labels[at] for at, n in offered]
    unnamed = table.labels.equals(pd.RangeIndex(len(labels))) and not parts
    fractional = {n for n, dtype in zip(labels, table.dtypes, strict=True) if dtype.kind == "f"}
    positions, reading = choice.choose(None if unnamed else names, len(names), fractional)

    picks, dtypes = [], []
    is_flat = choice.metric.spherical and not choice.metric.takes_times
    for at, run in itertools.groupby((offered[n] for n in positions), key=lambda pair: pair[0]):
        kind = kind_of(samples[at]) if choice.times and at in samples else NUMBER
        picks.append(pick := _Pick(at, parts.get(at), [n for _, n in run], kind, is_flat))
        found = pick.numbers(samples[at].iloc[:SAMPLE_ROWS], 0, EPOCH) if at in samples else None
        dtypes.append(table.dtypes[at] if found is None else found.dtype)
    kinds = (pick.kind for pick in picks for _ in pick.taken)
    calendar = next(filter(None, map(calendar_of, samples.values())), None)
    return picks, dtypes, reading.with_kinds(kinds, None, calendar)


def _is_plain(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def _geometry_is_meant(table: Table, labels: list[str], parts: Any, metric: Metric) -> bool:
    """Whether the shapes are the features, and not a latitude and a longitude beside them."""
    if table.geometry is None:
        return False
    if not (metric.spherical and (pairs := find_pairs(labels))):
        return True
    if pairs[0].rank == 0 or table.crs is None or labels.index(table.geometry) not in parts:
        return False
    # Beside projected points, x and y are projected too, and the points' CRS refuses them.
    return pairs[0].rank >= RANK_OF_X_AND_Y or as_crs(table.crs).is_geographic


def _of_geometry(table: Table, choice: ColumnChoice, labels: list[str], parts: Any) -> ColumnChoice:
    sample = table.sample(at := labels.index(str(table.geometry)))
    if len(sample) and parts.get(at, [""])[0] != "x":
        raise TypeError(
            f"Column {table.geometry!r} must hold points, but starts with "
            f"{sample.iloc[0]!r:.60}. Take each shape's centroid first, or choose other "
            "features with columns=[...]."
        )
    others = [name for name in labels if name != table.geometry and choice.wants(name)]
    return choice.implying([table.geometry, *(others if choice.metric.takes_times else ())])


def _with_units(points: Points, table: Table) -> Points:
    features, units, crs = points.features or (), dict(table.units), None
    axes = {f"{table.geometry}[{axis}]" if table.geometry else axis: axis for axis in "xyz"}
    if table.crs is not None and any(name in axes for name in features):
        crs, own = table.crs, units_of_axes(table.crs)
        units |= {name: own.get(axis) for name, axis in axes.items()}
    declared = tuple(plain_unit(units.get(name)) for name in features) if units else ()
    return replace(points, units=declared, crs=crs)


class _Pick(NamedTuple):
    """Neighbouring features that come from one column."""

    column: int
    parts: list[str] | None  # the names of the numbers in each cell, if there are several
    taken: list[int]  # among the parts
    kind: str
    is_flat: bool  # whether the metric has no use for a point's z

    def numbers(self, column: pd.Series, first_row: int, origin: str) -> np.ndarray:
        if self.kind != NUMBER:
            return column_in_seconds(column, self.kind, origin)[:, None]
        return as_numbers(column, self.parts, self.taken, first_row, ignore_z=self.is_flat)


@dataclass(frozen=True, eq=False)
class _Features:
    """Called with a block of a table, it gives that block of the matrix."""

    picks: list[_Pick]  # whose columns count within the block
    meta: np.ndarray
    origin: str  # of times

    @classmethod
    def of(
        cls, frames: Frames, columns: list[int], picks: list[_Pick], dtype: type, origin: str
    ) -> Any:
        """The matrix, from frames that start with these `columns` of their table."""
        place = {column: at for at, column in enumerate(columns)}
        picks = [pick._replace(column=place[pick.column]) for pick in picks]
        meta: np.ndarray = np.empty((0, sum(len(pick.taken) for pick in picks)), dtype)
        return _map(frames, cls(picks, meta, origin), meta)

    def __call__(self, frame: pd.DataFrame, first_row: int) -> np.ndarray:
        dtypes = frame.dtypes.tolist()
        is_whole = [pick.column for pick in self.picks] == list(range(len(dtypes)))
        if is_whole and set(dtypes) == {self.meta.dtype}:
            return frame.to_numpy()  # often a view
        n_bytes = 2 * len(frame) * self.meta.shape[1] * self.meta.itemsize
        require_free(n_bytes, "Converting the features", "or pass a Dask frame, in smaller parts")
        pieces: list[tuple[int, np.ndarray]] = []
        start = 0
        # Neighbours of one plain type are taken together, as pandas is slow for each column.
        for dtype, run in itertools.groupby(self.picks, lambda pick: dtypes[pick.column]):
            picks = list(run)
            if _is_plain(dtype) and len(picks) > 1 and {pick.kind for pick in picks} == {NUMBER}:
                found = [frame.iloc[:, [pick.column for pick in picks]].to_numpy()]
                require_exact(found[0], "A column")
            else:
                found = [p.numbers(frame.iloc[:, p.column], first_row, self.origin) for p in picks]
            for values in found:
                pieces.append((start, values))
                start += values.shape[1]
        # A block may have a wider type than its table declared.
        is_narrow = all(np.can_cast(values.dtype, self.meta.dtype) for _, values in pieces)
        matrix = np.empty((len(frame), start), self.meta.dtype if is_narrow else np.float64)
        for start, values in pieces:
            matrix[:, start : start + values.shape[1]] = values
        return matrix
