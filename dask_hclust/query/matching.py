"""Which row of a fit each row of other data is: by its labels, or else by its position.

A result keeps two digests of some features: one of their values, and one of the values in their
rows. A column with the first and not the second is that feature in another order.
"""

import contextlib
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_hclust.blocks.chunks import BLOCK_VALUES, Region
from dask_hclust.inputs.by_row import places_among
from dask_hclust.inputs.checks import check_block, column_sums
from dask_hclust.inputs.points import Points, Reading, counted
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
from dask_hclust.metrics import get_metric, metric_of
from dask_hclust.result.backing import fold
from dask_hclust.result.read import grid_of, is_weighted, read

Places = list[np.ndarray | None]  # along each dimension, in the fit; None where they are the same
Sums = dict[Any, np.ndarray]  # by column, as `column_sums` gives them
FitRows = np.ndarray | None  # the fit's row for each of the data's; None for its position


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
    weighs = (
        (read(result, "sample_weight")[0] > 0).astype(np.int32) if is_weighted(result) else None
    )
    check = partial(
        check_block, Pool(), metric=metric_of(result.attrs), n_features=points.n_features
    )

    def digest(region: Region, block: np.ndarray) -> int:
        own = None if weighs is None else weighs[region[0]]
        return check(block, region[0].start, own)[1].digest

    total = fold(digest, operator.add, counted(points.matrix)) % 2**64
    return result.attrs["fingerprint"].endswith(f"-{total:016x}")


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
