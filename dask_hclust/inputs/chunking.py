"""Lazy matrices whose blocks are whole rows, of a size that suits one task."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from dask.task_spec import Task, TaskRef

from dask_hclust.blocks.chunks import BLOCK_VALUES, chunk_shape, row_runs, split, unique_name
from dask_hclust.blocks.dask_private import array_from_tasks, block_keys, stored_arrays
from dask_hclust.inputs.limits import require_exact
from dask_hclust.inputs.points import is_a

_MOST_BLOCKS = 1 << 20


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


def whole_rows(matrix: Any) -> Any:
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
    """The in-memory twin of ``flatten_cubes``, and its task."""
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
