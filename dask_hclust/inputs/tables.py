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
from dask_hclust.inputs.limits import require_countable, require_exact, require_few_features
from dask_hclust.inputs.points import Grid, Points, is_single_precision, matrix_grid
from dask_hclust.inputs.values import (
    EPOCH,
    NUMBER,
    TIME,
    as_numbers,
    as_plain,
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
        reads = [Task(None, functools.partial(part, columns, keys)) for part in self.parts]
        return lazy_frames(reads, self.lengths)

    def rows(self, features: Collection[int]) -> Iterator[Any]:  # noqa: ARG002
        return (part([], list(range(len(self.labels)))) for part in self.parts)

    @property
    def grid(self) -> Grid:
        return replace(matrix_grid(sum(self.lengths)), chunks=(tuple(self.lengths),))


def lazy_frames(reads: Sequence[Task], lengths: Sequence[int], inputs: Any = ()) -> Frames:
    require_countable(sum(lengths))
    name = unique_name("read-table")
    tasks = {(name, at): Task((name, at), _as_it_is, read) for at, read in enumerate(reads)}
    return array_from_tasks(name, tasks, (tuple(lengths),), object, inputs)


def _as_it_is(frame: pd.DataFrame) -> pd.DataFrame:
    return frame


def _map(frames: Frames, take: Callable[[pd.DataFrame, int], Any], meta: np.ndarray) -> Any:
    """take(block, the number of its first row) of each block, with rows like those of `meta`."""
    if isinstance(frames, pd.DataFrame):
        return take(frames, 0)
    name, starts = unique_name("rows"), itertools.accumulate(frames.chunks[0], initial=0)
    tasks = {
        (name, at, 0): Task((name, at, 0), take, TaskRef(block), start)
        for at, (block, start) in enumerate(zip(block_keys(frames), starts, strict=False))
    }
    return array_from_tasks(name, tasks, (*frames.chunks, meta.shape[1:]), meta.dtype, [frames])


def table_points(
    table: Table,
    choice: ColumnChoice,
    weights: int | None = None,
    keys: Sequence[int] = (),
    further: Mapping[str, tuple[int, bool]] = {},
) -> tuple[Points, list[Any]]:
    """The points with the column `weights`, and the `keys`, whose blocks are frames.

    The points carry the `further` columns, which come with their place and whether they are text.
    """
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
    places = [(at, n) for at in range(len(labels)) for n in range(len(parts.get(at, [""])))]
    require_few_features(len(places))
    names = [f"{labels[at]}[{parts[at][n]}]" if at in parts else labels[at] for at, n in places]
    unnamed = table.labels.equals(pd.RangeIndex(len(labels))) and not parts
    fractional = {n for n, dtype in zip(labels, table.dtypes, strict=True) if dtype.kind == "f"}
    positions, reading = choice.choose(None if unnamed else names, len(names), fractional)

    runs = itertools.groupby((places[at] for at in positions), key=lambda place: place[0])
    columns: dict[int, int] = {}  # from a position in the table to one in the blocks
    picks, dtypes = [], []
    for at, run in runs:
        kind = kind_of(samples[at]) if choice.times and at in samples else NUMBER
        taken, is_flat = [n for _, n in run], choice.metric.spherical > choice.metric.takes_times
        pick = _Pick(columns.setdefault(at, len(columns)), parts.get(at), taken, kind, is_flat)
        picks.append(pick)
        found = pick.numbers(samples[at].iloc[:SAMPLE_ROWS], 0, EPOCH) if at in samples else None
        dtypes.append(table.dtypes[at] if found is None else found.dtype)
    origin = None
    if dated := [pick for pick in picks if pick.kind == TIME]:
        origin = choice.time_origin or _origin(table, list(columns), dated)
    in_order = sorted(further, key=lambda name: further[name][1])
    numbers, texts = (
        [at for at, is_text in further.values() if is_text == own] for own in (False, True)
    )
    measured = [*columns, *([] if weights is None else [weights])]
    frames = table.read([*measured, *numbers], [*texts, *keys])

    calendar = next(filter(None, map(calendar_of, samples.values())), None)
    single = is_single_precision(dtypes)
    narrow = single and all(np.can_cast(dtype, np.float32) for dtype in set(dtypes))
    matrix = _Features.of(frames, picks, np.float32 if narrow else np.float64, origin or EPOCH)
    reading = reading.with_kinds(
        (pick.kind for pick in picks for _ in pick.taken), origin, calendar
    )
    points = _with_units(Points(matrix, table.grid, reading, single), table)
    if weights is not None:
        weighing = functools.partial(_weights, len(columns))
        points = replace(points, weights=_map(frames, weighing, np.empty((0, 1)))[:, 0])
    carried = {
        name: _map(frames, functools.partial(_carried, at), np.empty((0, 1), object))[:, 0]
        for at, name in enumerate(in_order, len(measured))
    }
    points = replace(points, carried=carried)
    takes = (functools.partial(_key, at) for at in range(-len(keys), 0))
    return points, [_map(frames, take, np.empty((0, 1), object)) for take in takes]


def _origin(table: Table, columns: list[int], dated: list[_Pick]) -> str:
    """It takes a pass of its own, which reads no other column."""
    frames = table.read([columns[pick.column] for pick in dated], [])
    picks = [pick._replace(column=at) for at, pick in enumerate(dated)]
    return origin_of([_Features.of(frames, picks, np.float64, EPOCH)])


def _is_plain(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def _geometry_is_meant(table: Table, labels: list[str], parts: Any, metric: Metric) -> bool:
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
    column: int  # in the blocks
    parts: list[str] | None
    taken: list[int]
    kind: str
    is_flat: bool  # whether the metric has no use for a point's z

    def numbers(self, column: pd.Series, first_row: int, origin: str) -> np.ndarray:
        if self.kind != NUMBER:
            return column_in_seconds(column, self.kind, origin)[:, None]
        return as_numbers(column, self.parts, self.taken, first_row, ignore_z=self.is_flat)


@dataclass(frozen=True, eq=False)
class _Features:
    picks: list[_Pick]
    meta: np.ndarray
    origin: str  # of times

    @classmethod
    def of(cls, frames: Frames, picks: list[_Pick], dtype: type, origin: str) -> Any:
        meta: np.ndarray = np.empty((0, sum(len(pick.taken) for pick in picks)), dtype)
        return _map(frames, cls(picks, meta, origin), meta)

    def __call__(self, frame: pd.DataFrame, first_row: int) -> np.ndarray:
        dtypes = frame.dtypes.tolist()
        if len(dtypes) == len(self.picks) and set(dtypes) == {self.meta.dtype}:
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


def _weights(column: int, frame: pd.DataFrame, first_row: int) -> np.ndarray:
    return as_numbers(frame.iloc[:, column], None, [0], first_row, "sample_weight").astype(float)


def _carried(column: int, frame: pd.DataFrame, _first_row: int) -> np.ndarray:
    return as_plain(frame.iloc[:, column])[:, None]


def _key(column: int, frame: pd.DataFrame, _first_row: int) -> pd.DataFrame:
    return frame.iloc[:, [column]]
