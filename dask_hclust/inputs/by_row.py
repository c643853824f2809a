"""Values beside the points, one for each row, such as the weights.

They pair with the rows by their labels, or else by position. They end as flat NumPy arrays, or as
Dask arrays in the points' own chunks.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_hclust.blocks.chunks import unique_name
from dask_hclust.inputs.arrays import as_array, as_real, flatten_cubes
from dask_hclust.inputs.conventions import without_missing
from dask_hclust.inputs.frames import DaskTable
from dask_hclust.inputs.points import POINT, Grid, Points, computed, counted, is_a, is_lazy
from dask_hclust.inputs.tables import column_in
from dask_hclust.inputs.values import as_numbers
from dask_hclust.kernels.runtime.system import require_free

OfBlocks = Callable[..., np.ndarray]  # of the number of the first row, and a block of each array

MAX_TOTAL_WEIGHT = 2**53  # cluster sizes must stay exact as float64
_BYTES_EACH = 32  # as floats, rounded and as counts
_FEWEST_UNITS = 1000  # in min_samples


def paired(values: Any, grid: Grid, option: str) -> Any:
    """The values in the order of the grid's rows: flat, or in its shape.

    They come as a NumPy or Dask array, a pandas object, or a Dask array whose blocks are Series.
    """
    if is_a(values, "dask.dataframe", "Series", "Index"):
        table = DaskTable(values.to_frame(name=option))
        column, labels = column_in(table.read([], [0]), 0), table.grid.index(POINT)
        if _places(labels, grid, option) is None:
            _require_shape(column.shape, grid, option)
            return column
        values = values.compute() if is_a(values, "dask.dataframe", "Series") else labels
    if isinstance(values, xr.DataArray):
        values = _of_data_array(values, grid, option)
    elif isinstance(values, pd.Series):
        places = _places(values.index, grid, option)
        values = values if places is None else values.iloc[places]
    elif not isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        values = np.asarray(values) if np.isscalar(values) else counted(as_array(values))
    _require_shape(values.shape, grid, option)
    return values


def spread(values: Any, grid: Grid) -> Any:
    """A DataArray on some of the grid's dimensions, repeated along the others."""
    if not (isinstance(values, xr.DataArray) and set(values.dims) < set(grid.dims)):
        return values
    sizes = dict(zip(grid.dims, grid.shape or (), strict=True))
    return values.expand_dims({d: n for d, n in sizes.items() if d not in values.dims})


def _of_data_array(values: xr.DataArray, grid: Grid, option: str) -> Any:
    if values.ndim == 1 and grid.dims == (POINT,):
        labels = values.indexes.get(dim := values.dims[0])
        places = {dim: None if labels is None else _places(labels, grid, option)}
    elif set(values.dims) != set(grid.dims):
        raise ValueError(
            f"{option} has the dimensions {values.dims}, but the points lie on {grid.dims}. "
            "Give it exactly those. In Python, .broadcast_like() does that."
        )
    else:
        indexed = (dim for dim in grid.dims if dim in values.indexes)
        places = {d: _places(values.indexes[d], grid, option, d, counts=False) for d in indexed}
        values = values.transpose(*grid.dims)
    values = values.isel({dim: own for dim, own in places.items() if own is not None})
    return without_missing(values.data, values.attrs, values.encoding, option)


def _places(
    labels: pd.Index, grid: Grid, option: str, dim: str | None = None, counts: bool = True
) -> np.ndarray | None:
    """For each point, the place of its label among these. None means: by position."""
    dim = dim or (grid.dims[0] if len(grid.dims) == 1 else None)
    if dim is None or (expected := grid.index(dim)) is None or labels.equals(expected):
        return None
    places = places_among(labels, expected)
    # 0, 1, 2, ... may be labels, or only count the rows. That matters if the points have those.
    if counts and labels.equals(pd.RangeIndex(len(labels))):
        if places is None:
            return None
        places = None if len(labels) == len(expected) else places
    if places is None:
        raise ValueError(
            f"{option} and the points have different labels along {dim!r}. Reindex it to "
            "match them, or pass its .values to pair the two by position."
        )
    return places


def places_among(labels: pd.Index, wanted: pd.Index) -> np.ndarray | None:
    """The place of each wanted label; None unless each is there exactly once."""
    if not (labels.nlevels == wanted.nlevels and labels.is_unique and wanted.is_unique):
        return None
    return places if ((places := labels.get_indexer(wanted)) >= 0).all() else None


def _require_shape(shape: tuple[int, ...], grid: Grid, option: str) -> None:
    if grid.shape is None:
        fits, expected = len(shape) == 1, "a 1-D array"
    else:
        fits, expected = shape in (grid.shape, (math.prod(grid.shape),)), f"shape {grid.shape}"
    if not fits:
        raise ValueError(f"{option} has shape {shape}. Pass one value for each point: {expected}.")


def aligned(points: Points, values: Any, convert: OfBlocks, option: str) -> tuple[Points, Any]:
    """The points with their rows counted, and the converted values, lazy only if both are."""
    if is_lazy(values) and values.ndim > 1:
        values = flatten_cubes([values], values.ndim)[:, 0]
    values = row_by_row(convert, counted(values) if is_lazy(values) else values)
    if points.lazy:
        matrix = counted(points.matrix)
        grid = points.grid.with_rows(len(matrix), matrix.chunks[0])
        points = replace(points, matrix=matrix, grid=grid)
    require_one_each(values, len(points.matrix), option)
    if points.lazy and is_lazy(values):
        return points, values.rechunk(matrix.chunks[:1], method="tasks")
    return points, computed(values)


def row_by_row(function: OfBlocks, *arrays: Any, dtype: type = object) -> Any:
    """function(first row, *blocks), at once or, if any array is lazy, in the blocks of that."""
    if not (lazy := list(filter(is_lazy, arrays))):
        return function(0, *arrays)
    import dask.array as da

    chunks = lazy[0].chunks
    arrays = tuple(
        array.rechunk(chunks, method="tasks")
        if is_lazy(array)
        else da.from_array(array, chunks, name=unique_name("values"))
        for array in arrays
    )
    of_block = partial(_of_block, function, np.cumsum([0, *chunks[0]]))
    return da.map_blocks(of_block, *arrays, name=unique_name("by-row"), meta=np.empty(0, dtype))


def _of_block(function: OfBlocks, starts: np.ndarray, *blocks: Any, block_id: Any = None) -> Any:
    return function(starts[block_id[0]], *blocks)


def require_one_each(values: Any, n_rows: int, option: str = "sample_weight") -> None:
    if values is not None and len(values) != n_rows:
        raise ValueError(
            f"{option} has {len(values)} values for {n_rows} rows; pass one for each row."
        )


def with_weights(points: Points, values: Any) -> Points:
    """The points with these paired values as float64 weights, which are lazy if both were."""
    if not is_lazy(values):
        require_free(_BYTES_EACH * values.size, "Counting sample_weight", "or pass Dask arrays")
    points, weights = aligned(points, values, _as_floats, "sample_weight")
    chosen = [] if points.chosen is None else [points.chosen]
    return replace(points, weights=row_by_row(_checked, weights, *chosen, dtype=float))


def refuse_as_feature(sample_weight: Any, points: Points) -> None:
    """Refuse weights that are also a feature, by their name or their values."""
    if sample_weight is None or isinstance(sample_weight, str) or not points.features:
        return
    name, weights = str(getattr(sample_weight, "name", "")), points.weights
    if not points.lazy and len(weights) and weights.min() < weights.max():
        alike = np.flatnonzero(points.matrix[0] == weights[0])
        same = (at for at in alike if np.array_equal(points.matrix[:, at], weights))
        name = next((points.features[at] for at in same), name)
    if name in points.features:
        raise ValueError(
            f"{name!r} would be both the weights and a feature. Pass sample_weight={name!r}, "
            "which leaves it out of the features, or list the features with columns=[...]."
        )


def _as_floats(first_row: int, values: Any) -> np.ndarray:
    if not isinstance(values, np.ndarray):
        column = values if isinstance(values, pd.Series) else pd.Series(values)
        values = as_numbers(column, None, [0], first_row, "sample_weight")
    return np.ma.filled(as_real(values, "sample_weight").astype(np.float64), np.nan).ravel()


def _checked(first_row: int, weights: np.ndarray, is_chosen: Any = None) -> np.ndarray:
    weights = weights if is_chosen is None else np.where(is_chosen, weights, 0.0)
    if not (is_valid := (weights >= 0) & (weights < np.inf)).all():
        row = int(is_valid.argmin())
        raise ValueError(
            f"sample_weight must be finite and not negative, but is {weights[row]} at row "
            f"{first_row + row}. To leave a row out, give it a weight of 0, not NaN."
        )
    _require_total(weights.sum())
    return weights


def with_counts(points: Points, min_samples: int) -> Points:
    """The points with int64 counts for weights. Fractions count in a small `weight_unit`.

    Sums of whole numbers do not depend on their order. Rounding up lets ten tenths make one.
    """
    if (weights := points.weights) is None:
        return points
    if isinstance(weights, np.ndarray):
        n_uneven, total = _survey(weights)[0]
    else:
        surveys = weights.map_blocks(_survey, new_axis=1, chunks=(1, 2), dtype=np.int64)
        n_uneven, total = computed(surveys).astype(object).sum(axis=0)
    _require_total(total)
    if len(weights) and not total:
        raise ValueError("sample_weight is zero for every row. Give some rows a weight.")
    if not n_uneven:
        return replace(points, weights=weights.astype(np.int64))
    unit = 2.0 ** max(min_samples.bit_length() - 30, int(total).bit_length() - 52)
    if min_samples < _FEWEST_UNITS * unit:
        raise ValueError(
            f"sample_weight sums to {total:.3g}, which is too much beside min_samples="
            f"{min_samples} for its fractions to count. Raise min_samples, or scale the weights."
        )
    return replace(points, weights=np.ceil(weights / unit).astype(np.int64), weight_unit=unit)


def _survey(weights: np.ndarray) -> np.ndarray:
    """One row of two numbers: how many are fractions, and the sum when each is rounded up."""
    whole = np.ceil(weights)
    return np.array([[np.count_nonzero(whole != weights), whole.sum()]], np.int64)


def _require_total(total: float) -> None:
    if total >= MAX_TOTAL_WEIGHT:
        raise ValueError("sample_weight must sum to less than 2**53. Scale the counts down.")
