"""Arrays whose dimensions have no names, as points."""

from __future__ import annotations

import math
import os
from dataclasses import replace
from typing import Any

import numpy as np

from dask_hclust.execution.dask_private import block_type
from dask_hclust.inputs.chunking import take_columns, whole_rows
from dask_hclust.inputs.columns import ColumnChoice
from dask_hclust.inputs.grid import matrix_grid
from dask_hclust.inputs.points import Points, is_a, is_single_precision, refuse_sparse, require_real
from dask_hclust.inputs.provenance import guarded
from dask_hclust.inputs.values import from_objects


def as_array(data: Any) -> Any:
    """A NumPy array, masked if the data is, or else a Dask array."""
    refuse_sparse(block_type(data))
    if is_a(data, "dask.array", "Array"):
        return data
    if isinstance(data, np.ma.MaskedArray):
        # Rewrapped because the values may be an np.matrix, whose rows stay 2-D.
        return np.ma.MaskedArray(np.asarray(data.data), mask=np.ma.getmask(data))
    masked = isinstance(data, list | tuple) and any(map(np.ma.isMaskedArray, data))
    try:
        array = np.ma.array(data) if masked else np.asarray(data)
    except ValueError as error:
        raise ValueError(
            f"The points do not form a matrix; give every row the same length. ({error})"
        ) from error
    if array.ndim == 1 and len(array) and _names_a_file(array[0]):
        raise TypeError("The input is a list of paths. Pass their folder, or a pattern with *.")
    if array.dtype.kind in "SU" and isinstance(data, list | tuple):
        return np.array(data, object)  # so that the cell at fault can be named
    if array.ndim == 0:
        raise TypeError(
            f"Cannot read points from a {type(data).__name__}. Pass a NumPy, Dask or Zarr array, "
            "an xarray object, a DataFrame, or a path."
        )
    return array


def _names_a_file(cell: Any) -> bool:
    return isinstance(cell, str | os.PathLike) and ("://" in str(cell) or os.path.exists(cell))


def array_points(array: Any, choice: ColumnChoice) -> Points:
    if array.shape == (0,):  # an empty list has no width of its own
        like = choice.like
        array = array.reshape(0, len(like.features) if like and like.features else 2)
    require_matrix(array.shape, after_fit=choice.like is not None)
    if math.isnan(array.shape[1]):
        raise ValueError(
            "The Dask array's number of features is unknown. Call compute_chunk_sizes() on it."
        )
    width, grid = array.shape[1], matrix_grid(array.shape[0])
    choice = choice.by_name([str(at) for at in range(width)])
    positions, reading = choice.choose(None, width)
    if lazy := not isinstance(array, np.ndarray):
        grid = replace(grid, chunks=None if grid.shape is None else array.chunks[:1])
    matrix = as_real(
        take_columns(whole_rows(guarded(array)) if lazy else array, positions), "The input"
    )
    return Points(matrix, grid, reading, is_single_precision([matrix.dtype]))


def as_real(array: Any, subject: str) -> Any:
    """The array, with any Python numbers in it as floats. What holds no numbers is refused."""
    if array.dtype.kind != "O":
        require_real(array.dtype, subject)
        return array
    if not isinstance(array, np.ndarray):
        return array.map_blocks(as_real, f"A chunk of {subject.lower()}", meta=np.empty(0))
    return from_objects(np.where(np.ma.getmaskarray(array), None, array), subject)  # type: ignore[call-overload]


def require_matrix(shape: tuple[float, ...], *, after_fit: bool) -> None:
    if len(shape) == 2:
        return
    if len(shape) > 2:
        remedy = "Say which axis holds the features, as with feature_dim=0 or feature_dim=-1."
    elif after_fit:
        remedy = "If it is one point, pass [point]; for a fit of one feature, feature_dim=[]."
    else:
        remedy = (
            "If it is one point, pass [point]. If each value is a point, pass feature_dim=[], or "
            "use .reshape(-1, 1), or .to_frame() on a Series."
        )
    raise ValueError(f"The points must be 2-D, rows by features, but have shape {shape}. {remedy}")
