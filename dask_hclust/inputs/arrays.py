"""Bare arrays as points: dense, sparse, or lists of neighbours.

A lazy one becomes a matrix whose blocks are whole rows, of a size that suits one task.
"""

from __future__ import annotations

import itertools
import math
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from dask.task_spec import Task, TaskRef

from dask_hclust.blocks.chunks import BLOCK_VALUES, chunk_shape, row_runs, split, unique_name
from dask_hclust.blocks.dask_private import array_from_tasks, block_keys, block_type, stored_arrays
from dask_hclust.inputs.columns import ColumnChoice
from dask_hclust.inputs.limits import (
    require_countable,
    require_exact,
    require_few_features,
    require_real,
)
from dask_hclust.inputs.points import Points, is_a, is_single_precision, matrix_grid, refuse_sparse
from dask_hclust.inputs.values import from_objects
from dask_hclust.kernels.runtime.arrays import MOST_AT_ONCE
from dask_hclust.kernels.runtime.system import require_free
from dask_hclust.metrics import PRECOMPUTED, Metric

# A matrix with few columns, or few zeros, loses little memory as a dense one, and gains a tree.
_NARROW, _FULL_ENOUGH = 64, 1 / 4

_MOST_BLOCKS = 1 << 20


def as_array(data: Any) -> Any:
    """A NumPy array, masked if the data is, or else a Dask array."""
    refuse_sparse(block_type(data))
    if is_a(data, "dask.array", "Array"):
        return data
    if is_a(data, "astropy.utils.masked", "Masked"):
        return np.ma.MaskedArray(np.asarray(data.unmasked), data.mask)
    if isinstance(data, np.ma.MaskedArray) or is_a(data, "astropy.nddata", "NDData"):
        # Rewrapped because the values may be an np.matrix, whose rows stay 2-D.
        return np.ma.MaskedArray(np.asarray(data.data), False if data.mask is None else data.mask)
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
    if array.ndim != 2:
        raise ValueError(
            f"The points must be 2-D, rows by features, but have shape {array.shape}. "
            f"{_remedy_for(array.ndim, choice)}"
        )
    if math.isnan(width := array.shape[1]):
        raise ValueError(
            "The Dask array's number of features is unknown. Call compute_chunk_sizes() on it."
        )
    require_countable(array.shape[0])
    require_few_features(width)
    grid = matrix_grid(array.shape[0])
    positions, reading = choice.choose(None, width)
    if lazy := not isinstance(array, np.ndarray):
        grid = replace(grid, chunks=None if grid.shape is None else array.chunks[:1])
    matrix = as_real(take_columns(_whole_rows(array) if lazy else array, positions), "The input")
    return Points(matrix, grid, reading, is_single_precision([matrix.dtype]))


def as_real(array: Any, subject: str) -> Any:
    """The array, with any Python numbers in it as floats. What holds no numbers is refused."""
    if array.dtype.kind != "O":
        require_real(array.dtype, subject)
        return array
    if not isinstance(array, np.ndarray):
        return array.map_blocks(as_real, f"A chunk of {subject.lower()}", meta=np.empty(0))
    return from_objects(np.where(np.ma.getmaskarray(array), None, array), subject)  # type: ignore[call-overload]


def _remedy_for(ndim: int, choice: ColumnChoice) -> str:
    if ndim > 2:
        return "Say which axis holds the features, as with feature_dim=0 or feature_dim=-1."
    if choice.metric.name == PRECOMPUTED:
        return "Make pdist's condensed distances square with scipy.spatial.distance.squareform."
    if choice.like is not None:
        return "If it is one point, pass [point]; for a fit of one feature, feature_dim=[]."
    return (
        "If each value is a point, pass feature_dim=[]. In Python, .reshape(-1, 1) or a Series' "
        ".to_frame() does that too, and if it is one point, pass [point]."
    )


def is_sparse(data: Any) -> bool:
    return is_a(data, "scipy.sparse", "sparray", "spmatrix")


def dense_if_small(data: Any) -> Any:
    if not is_sparse(data):
        return data
    size = math.prod(data.shape)
    if data.ndim == 2 and data.shape[1] > _NARROW and data.nnz < _FULL_ENOUGH * size:
        return data
    require_countable(data.shape[0])
    require_free(size * data.dtype.itemsize, "Making the matrix dense", "or pass fewer rows")
    return data.toarray()


def sparse_points(data: Any, metric: Metric) -> Points | None:
    """Points whose matrix has no columns, beside a sparse one. None for any other input."""
    data = graph_if_lists(data) if metric.name == PRECOMPUTED else data
    if not is_sparse(data):
        return None
    require_real(data.dtype, "The sparse matrix")
    require_countable(n_rows := data.shape[0], MOST_AT_ONCE)
    # Compressing a graph would add up an entry that is stored twice.
    matrix = data.tocoo(copy=False) if metric.name == PRECOMPUTED else data.tocsr()
    return Points(np.empty((n_rows, 0)), matrix_grid(n_rows), sparse=matrix)


def graph_if_lists(data: Any, n_fitted: int | None = None) -> Any:
    """A pair of neighbour lists as a graph, to their own rows or to so many fitted ones.

    pynndescent gives the neighbours first, and FAISS and scikit-learn the distances.
    """
    if not (isinstance(data, tuple) and len(data) == 2 and all(np.ndim(a) == 2 for a in data)):
        return data
    from scipy.sparse import coo_array

    first, second = map(np.asarray, data)
    neighbours, distances = (first, second) if first.dtype.kind in "iu" else (second, first)
    if (
        neighbours.dtype.kind not in "iu"
        or distances.dtype.kind != "f"
        or first.shape != second.shape
    ):
        raise ValueError(
            "A pair of neighbour lists must be two arrays of one shape: the neighbours' row "
            "numbers as integers, and their distances as floats."
        )
    n_rows = len(neighbours)
    if (last := neighbours.max(initial=0)) >= (n_columns := n_fitted or n_rows):
        raise ValueError(
            f"The neighbour lists name row {last}, but the fit had only {n_fitted} rows. Search "
            "for the neighbours among the fitted points."
            if n_fitted
            else f"The neighbour lists name row {last}, but there are lists for only {n_rows} "
            "rows. Pass a list for every point."
        )
    found = neighbours >= 0  # both libraries pad a short list with -1
    steps = np.diff(np.where(found, distances, np.nan), axis=1)
    if (steps < 0).sum() > n_rows and not (steps > 0).any():
        raise ValueError(
            "The values of every neighbour list fall, as similarities do, such as FAISS's inner "
            "products. Convert them to distances, for example as 1 - similarity. If they are "
            "distances, give each list from the nearest neighbour on."
        )
    del steps
    rows = np.repeat(np.arange(n_rows, dtype=np.int32), found.sum(axis=1))
    kept = slice(None) if found.all() else found.ravel()  # a slice copies nothing
    ends = rows, neighbours.ravel()[kept].astype(np.int32)
    return coo_array((distances.ravel()[kept], ends), (n_rows, n_columns))


def in_blocks(stored: Any, unit: Sequence[int] | None = None, chunks: Any = None) -> Any:
    """A Dask array over a stored one, in these chunks or in blocks of whole `unit`s."""
    import dask.array as da

    meta = np.empty((0,) * len(stored.shape), stored.dtype)
    chunks = chunks or _block_shape(stored.shape, unit)
    return da.from_array(stored, chunks, name=unique_name("read-array"), meta=meta)


def chunk_variable(variable: Any) -> Any:
    """Put a variable that xarray opened without Dask into a graph with keys of its own."""
    stored = variable.encoding.get("preferred_chunks", {})
    sides = _block_shape(variable.shape, [int(np.max(stored.get(d, 1))) for d in variable.dims])
    chunks = dict(zip(variable.dims, sides, strict=True))
    return variable.chunk(chunks, from_array_kwargs={"name": unique_name("read-variable")})


def _block_shape(shape: Sequence[int], unit: Sequence[int] | None) -> tuple[int, ...]:
    """An array that is far past the limits is one block, which is refused if it is ever used."""
    sides = chunk_shape(shape, BLOCK_VALUES, unit)
    return sides if math.prod(shape) <= _MOST_BLOCKS * math.prod(sides) else tuple(shape)


def zarr_behind(lazy: Any) -> list[Any]:
    """The Zarr arrays that a Dask array or an xarray variable reads, which neither records."""
    arrays = (getattr(array, "zarr_array", array) for array in stored_arrays(lazy))
    return list({id(a): a for a in arrays if is_a(a, "zarr", "Array")}.values())


def _whole_rows(matrix: Any) -> Any:
    """Give a 2-D array one chunk along the features, keeping its row chunks where they fit."""
    if matrix.numblocks[1] == 1:
        return matrix
    if math.isnan(matrix.shape[0]):
        return matrix.rechunk({1: -1}, method="tasks")
    limit = max(1, 4 * BLOCK_VALUES // matrix.shape[1])
    rows = tuple(piece for length in matrix.chunks[0] for piece in split(length, limit))
    return matrix.rechunk((rows, -1), method="tasks")


def flatten_cubes(cubes: Sequence[Any], n_grid_dims: int) -> Any:
    """Lay arrays side by side as one matrix; their leading axes are the same grid.

    At least one is a Dask array. Dask's own reshape would merge whole trailing axes, or leave
    a block for every line of the grid.
    """
    import dask.array as da

    widths = [math.prod(cube.shape[n_grid_dims:]) for cube in cubes]
    leader = next(cube for cube in cubes if isinstance(cube, da.Array))
    slabs = row_runs(leader.chunks[:n_grid_dims], max(1, BLOCK_VALUES // sum(widths)))
    aligned = []
    for cube in cubes:
        chunks = slabs + (-1,) * (cube.ndim - n_grid_dims)
        if isinstance(cube, da.Array):
            aligned.append(cube.rechunk(chunks, method="tasks"))
        else:
            aligned.append(da.from_array(cube, chunks, name=unique_name("variable")))

    name = unique_name("rows")
    layer = {}
    for number, keys in enumerate(zip(*map(block_keys, aligned), strict=True)):
        blocks = map(TaskRef, keys)
        layer[name, number, 0] = Task((name, number, 0), side_by_side, n_grid_dims, *blocks)
    rows = tuple(math.prod(sides) for sides in itertools.product(*slabs))
    dtype = np.result_type(*(cube.dtype for cube in cubes))
    return array_from_tasks(name, layer, (rows, (sum(widths),)), dtype, aligned)


def side_by_side(n_grid_dims: int, *cubes: np.ndarray) -> np.ndarray:
    """As `flatten_cubes`, for arrays in memory or for one block of each."""
    n_rows = math.prod(cubes[0].shape[:n_grid_dims])
    # They keep the grid's shape until they are joined, as a flat copy of a broadcast one is waste.
    parts = [c.reshape(*c.shape[:n_grid_dims], math.prod(c.shape[n_grid_dims:])) for c in cubes]
    for part in parts if parts[1:] else ():  # before they share a type with floats
        require_exact(unrepeated(part), "A variable")
    join = np.ma.concatenate if any(map(np.ma.isMaskedArray, parts)) else np.concatenate
    whole = join(parts, axis=-1) if parts[1:] else parts[0]
    return whole.reshape(n_rows, whole.shape[-1])


def unrepeated(array: np.ndarray) -> np.ndarray:
    """What the array is a broadcast of: of length 1 along each axis that only repeats."""
    return array[tuple(slice(None if stride else 1) for stride in array.strides)]


def lazily_repeated(array: np.ndarray, chunks: Sequence[Any]) -> Any:
    """A broadcast array in these chunks, which takes no memory until they are used."""
    import dask.array as da

    once = unrepeated(array)
    own = tuple(c if n > 1 else (n,) for c, n in zip(chunks, once.shape, strict=True))
    return da.broadcast_to(
        da.from_array(once, own, name=unique_name("axis")), array.shape, tuple(chunks)
    )


def take_columns(matrix: Any, positions: list[int]) -> Any:
    if positions == list(range(matrix.shape[1])):
        return matrix
    if isinstance(matrix, np.ndarray):
        return matrix[:, positions]
    chunks = (matrix.chunks[0], (len(positions),))
    meta = np.empty((0, 0), matrix.dtype)
    return matrix.map_blocks(_take, positions, matrix.shape[1], chunks=chunks, meta=meta)


def _take(block: np.ndarray, positions: list[int], width: int) -> np.ndarray:
    if block.shape[1:] != (width,):
        raise ValueError(
            f"The input declares {width} columns, but has a chunk of shape {block.shape}. Call "
            "compute_chunk_sizes() on it."
        )
    return block[:, positions]
