"""Lazy matrices whose blocks are whole rows, of a size that suits one task."""

from __future__ import annotations

import itertools
import math
import uuid
from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

BLOCK_VALUES = 2**22  # 32 MiB as float64


def unique_name(prefix: str) -> str:
    """A graph key of its own, so that a rewritten source is never answered from old results."""
    return f"{prefix}-{uuid.uuid4().hex}"


def reading_chunks(shape: Sequence[int], stored: Sequence[int]) -> tuple[int, ...]:
    """Merge small stored chunks, last axis first. None is split, so each is decoded once."""
    chunks = [max(1, min(size, step)) for size, step in zip(shape, stored, strict=True)]
    for axis in reversed(range(len(chunks))):
        factor = max(1, BLOCK_VALUES // math.prod(chunks))
        chunks[axis] = max(1, min(shape[axis], chunks[axis] * factor))
    return tuple(chunks)


def whole_rows(matrix: da.Array) -> da.Array:
    """Give a 2-D array one chunk along the features, keeping its row chunks where they fit."""
    if matrix.numblocks[1] == 1:
        return matrix
    if math.isnan(matrix.shape[0]):
        return matrix.rechunk({1: -1}, method="tasks")
    limit = max(1, 4 * BLOCK_VALUES // matrix.shape[1])
    rows = tuple(piece for length in matrix.chunks[0] for piece in _split(length, limit))
    return matrix.rechunk((rows, -1), method="tasks")


def flatten_cubes(cubes: Sequence[Any], n_grid_dims: int) -> da.Array:
    """Lay arrays side by side as one matrix; their leading axes are the same grid.

    At least one is a Dask array. Dask's own reshape would merge whole trailing axes, or leave
    a block for every line of the grid.
    """
    widths = [math.prod(cube.shape[n_grid_dims:]) for cube in cubes]
    leader = next(cube for cube in cubes if isinstance(cube, da.Array))
    slabs = _slab_chunks(leader.chunks[:n_grid_dims], max(1, BLOCK_VALUES // sum(widths)))
    aligned = []
    for cube in cubes:
        chunks = slabs + (-1,) * (cube.ndim - n_grid_dims)
        if isinstance(cube, da.Array):
            aligned.append(cube.rechunk(chunks, method="tasks"))
        else:
            aligned.append(da.from_array(cube, chunks, name=unique_name("variable")))

    name = unique_name("rows")
    layer = {}
    for number, slab in enumerate(np.ndindex(*map(len, slabs))):
        blocks = [TaskRef((cube.name, *slab, *(0,) * (cube.ndim - len(slab)))) for cube in aligned]
        layer[name, number, 0] = Task((name, number, 0), side_by_side, n_grid_dims, *blocks)
    rows = tuple(math.prod(sides) for sides in itertools.product(*slabs))
    dtype = np.result_type(*(cube.dtype for cube in cubes))
    return matrix_from_tasks(name, layer, aligned, (rows, (sum(widths),)), dtype)


def matrix_from_tasks(
    name: str, layer: dict, inputs: Sequence[Any], chunks: tuple, dtype: np.dtype
) -> da.Array:
    graph = HighLevelGraph.from_collections(name, layer, dependencies=inputs)
    return da.Array(graph, name, chunks, meta=np.empty((0, 0), dtype))


def side_by_side(n_grid_dims: int, *cubes: np.ndarray) -> np.ndarray:
    """The in-memory twin of ``flatten_cubes``, and its task."""
    n_rows = math.prod(cubes[0].shape[:n_grid_dims])
    matrices = [cube.reshape(n_rows, -1) for cube in cubes]
    if len(matrices) == 1:
        return matrices[0]
    if any(np.ma.isMaskedArray(matrix) for matrix in matrices):
        return np.ma.concatenate(matrices, axis=1)
    return np.concatenate(matrices, axis=1)


def _slab_chunks(chunks: Sequence[tuple[int, ...]], max_rows: int) -> tuple[tuple[int, ...], ...]:
    """Chunks that are runs of rows in C order: single steps, then one cut axis, then whole axes."""
    shape = [sum(lengths) for lengths in chunks]
    cut = next(axis for axis in range(len(shape)) if math.prod(shape[axis + 1 :]) <= max_rows)
    limit = max_rows // math.prod(shape[cut + 1 :])
    # Cutting at the source's own borders keeps each slab's inputs few.
    lengths: list[int] = []
    for length in chunks[cut]:
        if lengths and lengths[-1] + length <= limit:
            lengths[-1] += length
        elif length:
            lengths.extend(_split(length, limit))
    before, after = shape[:cut], shape[cut + 1 :]
    return (*((1,) * size for size in before), tuple(lengths), *((size,) for size in after))


def _split(length: int, limit: int) -> list[int]:
    count = max(1, -(-length // limit))
    return [length // count + (piece < length % count) for piece in range(count)]
