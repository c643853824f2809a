"""`assign`: a result's per-point variables, put on the data that it was fitted to.

A row of the data is paired with one of the fit by its labels, or else by its position. To check
that, a result keeps two digests of some features: one of their values, and one of the values in
their rows. A column with the first and not the second is that feature in another order.
"""

import contextlib
import itertools
import operator
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr
from dask.task_spec import Task, TaskRef

from dask_hclust.blocks.chunks import BLOCK_VALUES, Chunks, Region, unique_name
from dask_hclust.blocks.dask_private import block_keys, frame_from_tasks, graph_of
from dask_hclust.inputs.by_row import places_among
from dask_hclust.inputs.checks import column_sums
from dask_hclust.inputs.frames import digest_of, unchanged
from dask_hclust.inputs.points import Grid, Points, Reading, counted
from dask_hclust.inputs.reading import as_points
from dask_hclust.inputs.values import (
    EPOCH,
    NUMBER,
    as_numbers,
    column_in_seconds,
    kind_of,
    parts_of,
)
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.metrics import get_metric
from dask_hclust.query.fitted import only_digest
from dask_hclust.result.backing import as_lazy, fold, has_local_cluster, load
from dask_hclust.result.read import accepting_answers, check, grid_of, require
from dask_hclust.result.schema import VARIABLES

AssignedNames = str | Iterable[str] | Mapping[str, str]
Places = list[np.ndarray | None]  # along each dimension, in the fit; None where they are the same
Sums = dict[Any, np.ndarray]  # by column, as `column_sums` gives them
FitRows = np.ndarray | None  # the fit's row for each of the data's; None for its position

_REMEDY = (
    "Assign first, and rearrange afterwards. If the order is the fit's, pass check_order=False."
)


def assign(result: xr.Dataset, data: Any, variables: AssignedNames, check_order: bool) -> Any:
    frames = sys.modules.get("dask.dataframe")
    if isinstance(data, (pd.Series, frames.Series) if frames else pd.Series):
        data = data.to_frame()
    if isinstance(data, xr.Dataset | xr.DataArray):
        join, taken = _onto_cube, [*data.coords, *data.dims, *getattr(data, "data_vars", ())]
    elif isinstance(data, pd.DataFrame):
        join, taken = _onto_pandas, [*data.columns, *data.index.names]
    elif frames and isinstance(data, frames.DataFrame):
        join, taken = _onto_dask, [*data.columns, data.index.name]
    else:
        raise TypeError(
            f"assign takes a pandas or Dask frame or an xarray object, not {type(data).__name__}. "
            "Convert it, or use result.labels.values, which is in the order of the rows."
        )
    return join(result if check_order else None, columns_of(result, variables, taken), data)


def columns_of(result: xr.Dataset, variables: AssignedNames, taken: list) -> xr.Dataset:
    """The variables that were asked for, under their new names, without coordinates."""
    grid = grid_of(result)
    asked = [variables] if isinstance(variables, str) else variables
    names = dict(asked) if isinstance(asked, Mapping) else {name: name for name in asked}
    require(result, [name for name in names if name in VARIABLES])
    offered = [name for name in result.data_vars if result.variables[name].dims == grid.dims]
    if not names or not set(names) <= set(offered):
        raise ValueError(f"variables must name some of {offered}, not {list(names)}.")
    for name, new in names.items():
        if new in taken or list(names.values()).count(new) > 1:
            raise ValueError(
                f"The data would have {new!r} twice. Drop it first, or choose another name, as in "
                f"variables={{{name!r}: 'new_{new}'}}."
            )
    check(accepting_answers(result), names)
    return xr.Dataset({new: result.variables[name] for name, new in names.items()})


def _in_memory(columns: xr.Dataset) -> dict[Any, np.ndarray]:
    """Copies, as the data's owner may change them."""
    return {name: load(column, column.dtype).copy() for name, column in columns.variables.items()}


def _in_chunks(columns: xr.Dataset, chunks: Chunks) -> xr.Dataset:
    grid = Grid(tuple(map(str, columns.sizes)), tuple(columns.sizes.values()), chunks=chunks)
    return as_lazy(columns, grid, through_files=has_local_cluster())


def _in_order(
    witness: xr.Dataset,
    columns: xr.Dataset,
    data: Any,
    indexes: list[pd.Index | None],
    sums: Callable[[FitRows], Sums],
) -> tuple[xr.Dataset, dict[Any, np.ndarray]]:
    """The columns in the order of the data's rows, and the places that they were taken from."""
    found = places_in_fit(witness, data, indexes, sums, remedy=_REMEDY)
    places = {
        dim: own for dim, own in zip(grid_of(witness).dims, found, strict=True) if own is not None
    }
    return columns.copy(data=_in_memory(columns)).isel(places) if places else columns, places


def _onto_cube(witness: xr.Dataset | None, columns: xr.Dataset, data: Any) -> Any:
    """Here and below, `witness` is the result if the order of the rows is to be checked."""
    if any(data.sizes.get(dim) != size for dim, size in columns.sizes.items()):
        raise ValueError(
            f"The result's points lie on {dict(columns.sizes)}, but the data has the sizes "
            f"{dict(data.sizes)}. Pass the fitted rows, with the same names of dimensions."
        )
    if witness is not None:
        dims = grid_of(witness).dims
        turned, indexes = data.transpose(*dims, ...), [data.indexes.get(dim) for dim in dims]

        def sums(rows: FitRows) -> Sums:
            return sums_of_points(as_fitted(witness, turned), rows)

        columns, places = _in_order(witness, columns, turned, indexes, sums)
        fitted = witness.coords.to_dataset().isel(places, missing_dims="ignore").variables
        for name, theirs in data.coords.variables.items():
            ours = fitted.get(f"input_{name}" if name in VARIABLES else name, theirs)
            if ours.ndim and theirs.ndim and not ours.broadcast_equals(theirs):
                raise ValueError(
                    f"The data's coordinate {name!r} is not that of the fit, so its rows may be "
                    f"in another order. {_REMEDY}"
                )
    cubes = [data.variable] if isinstance(data, xr.DataArray) else data.data_vars.variables.values()
    if lazy := [cube.chunksizes for cube in cubes if cube.chunks is not None]:
        sizes = {dim: lengths for chunks in reversed(lazy) for dim, lengths in chunks.items()}
        chunks = tuple(sizes.get(dim, (size,)) for dim, size in columns.sizes.items())
        columns = _in_chunks(columns, chunks)
    else:
        columns = columns.copy(data=_in_memory(columns))
    new = dict(columns.variables)
    return data.assign_coords(new) if isinstance(data, xr.DataArray) else data.assign(new)


def _require_length(columns: xr.Dataset, n_rows: int) -> None:
    if len(columns.sizes) > 1:
        raise ValueError(
            f"The result's points lie on {tuple(columns.sizes)}, and a frame has one dimension. "
            "Assign to the xarray object that was fitted, and make the frame of that."
        )
    if n_rows not in columns.sizes.values():
        raise ValueError(
            f"The data has {n_rows:,} rows, but the fit had {max(columns.sizes.values()):,}. Pass "
            "the fitted rows, and filter afterwards."
        )


def _onto_pandas(witness: xr.Dataset | None, columns: xr.Dataset, data: pd.DataFrame) -> Any:
    _require_length(columns, len(data))
    if witness is not None:
        sums = partial(sums_of_frame, data, time_origin=witness.attrs.get("time_origin"))
        columns, _ = _in_order(witness, columns, data, [data.index], sums)
    return data.assign(**_in_memory(columns))


def _onto_dask(witness: xr.Dataset | None, columns: xr.Dataset, data: Any) -> Any:
    # Dask may partition a frame anew for each use, so all passes take one fixed graph.
    frame = data.optimize()
    partitions = frame.to_delayed(optimize_graph=False)
    origin = None if witness is None else witness.attrs.get("time_origin")
    summing = partial(sums_of_frame, time_origin=origin)
    survey = dask.delayed(partial(_survey, None if witness is None else summing))
    indexes, digests, in_place = zip(*dask.compute(*map(survey, partitions)), strict=True)
    starts = list(itertools.accumulate(map(len, indexes), initial=0))
    _require_length(columns, starts[-1])

    def sums(rows: FitRows) -> Sums:
        if rows is None:
            return joined_sums(in_place, starts)
        each = zip(partitions, digests, np.split(rows, starts[1:-1]), strict=True)
        found = (dask.delayed(summing)(dask.delayed(unchanged)(p, d), own) for p, d, own in each)
        return joined_sums(dask.compute(*found), [0] * len(partitions))

    if witness is not None:
        grid = grid_of(witness)
        only_counts = grid.index(grid.dims[0]) is None and all(map(counts_rows, indexes))
        labels = None if only_counts else indexes[0].append(list(indexes[1:]))
        columns, _ = _in_order(witness, columns, data, [labels], sums)
    lazy = _in_chunks(columns, (tuple(map(len, indexes)),))
    names, arrays = tuple(lazy), [column.data for column in lazy.variables.values()]
    name = unique_name("hclust-assign")
    keys = zip(digests, (each.key for each in partitions), *map(block_keys, arrays), strict=True)
    tasks = [
        Task((name, number), _join, digest, names, *map(TaskRef, inputs))
        for number, (digest, *inputs) in enumerate(keys)
    ]
    empty = {column: np.empty(0, array.dtype) for column, array in zip(names, arrays, strict=True)}
    return frame_from_tasks(frame, empty, tasks, graph_of([partitions[0], *arrays]))


def _survey(summing: Any, partition: pd.DataFrame) -> tuple[pd.Index, int, Sums]:
    return partition.index, digest_of(partition), summing(partition, None) if summing else {}


def _join(digest: int, names: tuple[str, ...], partition: pd.DataFrame, *blocks: Any) -> Any:
    columns = {name: np.array(block) for name, block in zip(names, blocks, strict=True)}
    return unchanged(partition, digest).assign(**columns)


def places_in_fit(
    result: xr.Dataset,
    data: Any,
    indexes: Sequence[pd.Index | None],
    sums: Callable[[FitRows], Sums],
    *,
    remedy: str,
    any_labels: bool = False,
) -> Places:
    """Where the data's rows are in the fit. Data that may be in another order is refused.

    `indexes` are its labels along each dimension. With `any_labels`, those that are not the fit's
    are passed over.
    """
    grid, has_names = grid_of(result), bool(result.attrs.get("features"))
    shape, in_place = grid.shape or (), list[Any]([None] * len(indexes))
    places, is_settled, is_foreign, are_labels = list(in_place), True, False, True
    for axis, labels in enumerate(indexes):
        fitted = grid.index(grid.dims[axis])
        if labels is None or (fitted is not None and labels.equals(fitted)):
            is_settled &= labels is not None and labels.is_unique and not counts_rows(labels)
            continue
        is_settled, counts = False, counts_rows(labels)
        if fitted is None:  # a table's result lacks an index that only counted rows
            is_foreign |= has_names and not counts
        else:
            is_foreign |= not counts or _was_shuffled(fitted)
        places[axis] = places_among(
            pd.RangeIndex(shape[axis]) if fitted is None else fitted, labels
        )
        are_labels &= places[axis] is not None and not counts and (fitted is not None or has_names)
    if is_settled:
        return in_place
    is_moved = any(own is not None and (np.diff(own) != 1).any() for own in places)
    by_labels = _verdict(result, sums, rows_at(places, shape)) if is_moved else False
    if by_labels:
        return places
    by_position = _verdict(result, sums, None)
    if "feature_digests" not in result.attrs:
        by_position = _by_fingerprint(result, data)
    if by_labels is None and are_labels and not by_position:
        return places
    if by_position or (by_position is None and (any_labels or not is_foreign)):
        return in_place
    problem = "The data's labels are not those of the fit, so its rows may be in another order."
    if by_position is False:
        problem = "The data holds the fitted features in another order, and no labels tell which."
    raise ValueError(f"{problem} {remedy}")


def counts_rows(index: pd.Index) -> bool:
    """Whether it is only row numbers, which may start again as in a Dask frame's partitions."""
    if isinstance(index, pd.RangeIndex):
        return index.step == 1 or len(index) < 2
    if index.dtype.kind not in "iu" or index.hasnans:
        return not len(index)
    values = index.to_numpy(np.int64)
    return bool(((np.diff(values) == 1) | (values[1:] == 0)).all())


def _was_shuffled(fitted: pd.Index) -> bool:
    """Whether the fit saw row numbers out of order, so that rows in order are not its rows."""
    return (
        fitted.dtype.kind in "iu"
        and not (fitted.is_monotonic_increasing or counts_rows(fitted))
        and 0 <= fitted.min() <= fitted.max() < len(fitted)
    )


def rows_at(places: Places, shape: Sequence[int]) -> np.ndarray:
    """The fit's row for each of the data's."""
    axes = (np.arange(n) if own is None else own for own, n in zip(places, shape, strict=True))
    return np.ravel_multi_index(np.ix_(*axes), tuple(shape)).ravel()


def _verdict(result: xr.Dataset, sums: Callable[[FitRows], Sums], rows: FitRows) -> bool | None:
    """True if the data has all the digested features in these rows, and False if any in others."""
    if not (digests := list(result.attrs.get("feature_digests", ()))):
        return None
    found = {f"{plain:016x}{placed:016x}" for plain, placed in map(list, sums(rows).values())}
    values = {digest[:16] for digest in found}
    if any(digest not in found and digest[:16] in values for digest in digests):
        return False
    return found.issuperset(digests) or None


def _by_fingerprint(result: xr.Dataset, data: Any) -> bool | None:
    """For a result without digests, whose features can only be found by their names."""
    points = as_fitted(result, data) if result.attrs.get("features") else None
    if points is None or points.features is None or "fingerprint" not in result.attrs:
        return None
    digest, _ = only_digest(replace(points, matrix=counted(points.matrix)))
    return result.attrs["fingerprint"].endswith(f"-{digest:016x}")


def as_fitted(result: xr.Dataset, data: Any) -> Points | None:
    """The data read as the fit's points were; None if it lacks their features."""
    with contextlib.suppress(ValueError, TypeError):
        return as_points(data, metric=get_metric(None), like=Reading.of_result(result.attrs))
    return None


def sums_of_points(points: Points | None, rows: FitRows) -> Sums:
    if points is None:
        return {}

    def of_block(region: Region, block: np.ndarray) -> np.ndarray:
        own = np.arange(region[0].start, region[0].stop) if rows is None else rows[region[0]]
        return column_sums(Pool(), block, own)

    return dict(enumerate(fold(of_block, operator.add, counted(points.matrix))))


def sums_of_frame(frame: pd.DataFrame, rows: FitRows, time_origin: str | None) -> Sums:
    """Of every column that holds numbers, times, points or vectors."""
    rows = np.arange(len(frame)) if rows is None else rows
    sums: Sums = {}
    is_number = np.array([dtype.kind in "biuf" for dtype in frame.dtypes], bool)
    numbers, step = np.flatnonzero(is_number), max(BLOCK_VALUES // max(len(frame), 1), 1)
    for some in np.split(numbers, range(step, len(numbers), step)) if len(numbers) else ():
        values = frame.iloc[:, some].to_numpy(np.float64, na_value=np.nan)
        sums |= dict(zip(some.tolist(), column_sums(Pool(), values, rows), strict=True))
    for at in np.flatnonzero(~is_number).tolist():
        column = frame.iloc[:, at]
        with contextlib.suppress(ValueError, TypeError):
            if parts := parts_of(column):
                values = as_numbers(column, parts, list(range(len(parts))), 0, ignore_z=True)
            elif (kind := kind_of(column)) != NUMBER:
                values = column_in_seconds(column, kind, time_origin or EPOCH)[:, None]
            else:
                continue
            sums |= {(at, n): own for n, own in enumerate(column_sums(Pool(), values, rows))}
    return sums


def joined_sums(parts: Sequence[Sums], starts: Sequence[int]) -> Sums:
    """Of consecutive parts, each of which numbered its rows from 0, and starts at a row."""
    total: Sums = {}
    for sums, start in zip(parts, starts, strict=False):
        for key, own in sums.items():
            shifted = own + own[:1] * np.array([0, start], np.uint64)
            total[key] = total.get(key, 0) + shifted
    return total
