"""A model's answers for any input: at once for rows in memory, otherwise chunk by chunk."""

import itertools
import math
import operator
import pickle
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed
from dask.task_spec import Task, TaskRef

from dask_hclust.blocks.chunks import BLOCK_VALUES, chunk_shape, split, unique_name
from dask_hclust.blocks.dask_private import array_from_tasks, block_keys
from dask_hclust.blocks.scheduler import constant, task
from dask_hclust.inputs.checks import check_block, require_measurable
from dask_hclust.inputs.limits import require_countable
from dask_hclust.inputs.points import Points, counted
from dask_hclust.inputs.sources import stamps_of
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.build import build_tree
from dask_hclust.query.fitted import require_room
from dask_hclust.query.models import Model
from dask_hclust.result.backing import as_lazy, has_local_cluster
from dask_hclust.result.build import make_answer

_FEWEST_ROWS = 256  # in a part, since each part searches every cluster anew


def answer_all(pool: Pool, model: Model, points: Points) -> xr.Dataset:
    """The model's outputs on the points' grid; one with a second axis lies along `cluster`."""
    matrix = counted(points.matrix)  # xarray needs lengths
    require_countable(len(matrix))
    grid = points.grid.with_rows(len(matrix))
    if points.lazy:
        arrays = _lazily(model, matrix, points)
        if _row_values(model) > 2:  # in the input's chunks, a wide table could fill the memory
            grid = _in_bounded_chunks(grid, arrays[0].chunks[0])
    else:
        # The answer, the rows as checked, and the part in work.
        values = len(matrix) * (_row_values(model) + matrix.shape[1] + 1)
        needed = 8 * (values + min(values, BLOCK_VALUES))
        require_room(needed, "The answer", "pass the points as a Dask array to get it in chunks")
        arrays = _answer(pool, model, matrix, 0, matrix.shape)
    return make_answer(grid, dict(zip(model.outputs(), arrays, strict=True)), model.metric.name)


def as_chunks(points: Points) -> Points:
    """Points in memory as lazy ones, over a copy that their owner cannot change."""
    values = np.ma.filled(points.matrix.astype(np.float64), np.nan)
    return replace(points, matrix=_shared(values, has_local_cluster()).rechunk({1: -1}))


def _row_values(model: Model) -> int:
    return sum(math.prod(tail) for _, tail in model.outputs().values())


def _in_bounded_chunks(grid: Any, lengths: tuple[int, ...]) -> Any:
    if len(grid.shape) == 1:
        return replace(grid, chunks=(lengths,))
    sides = chunk_shape(grid.shape, max(lengths))
    return replace(grid, chunks=da.core.normalize_chunks(sides, grid.shape))


def _answer(
    pool: Pool, model: Model, block: Any, first_row: int, shape: tuple[int, int]
) -> list[Any]:
    rows, findings = check_block(
        pool, block, first_row, None, metric=model.metric, n_features=shape[1]
    )
    if len(block) != shape[0]:
        raise ValueError(
            f"The input declares a chunk of {shape[0]} rows at row {first_row}, but gave "
            f"{len(block)}. Call compute_chunk_sizes() on it."
        )
    require_measurable(findings, model.metric)
    arrays: list[np.ndarray] = []
    for dtype, tail in model.outputs().values():
        array: np.ndarray = np.empty((len(block), *tail), dtype)
        array[findings.left_out - first_row] = (
            findings.left_out_labels if dtype is np.int32 else np.nan
        )
        arrays.append(array)
    # A model's own table is copied into the answer, so it is made for a part of the rows at a time.
    step = max(BLOCK_VALUES // 4 // _row_values(model), _FEWEST_ROWS)
    for start in range(0, findings.n_usable, step):
        # Close rows share a walk.
        queries = build_tree(pool, rows.points[start : start + step], model.metric.norm)
        places = rows.index[start + queries.index] - first_row
        for array, values in zip(arrays, model.answer(pool, queries), strict=True):
            array[places] = values
        del values
    return arrays


def _answer_chunk(model: Model, block: Any, first_row: int, shape: tuple[int, int]) -> list[Any]:
    return _answer(Pool(), model, block, first_row, shape)


def _lazily(model: Model, matrix: Any, points: Points) -> list[Any]:
    most = max(BLOCK_VALUES // _row_values(model), 1)
    lengths = tuple(piece for length in matrix.chunks[0] for piece in split(length, most))
    if lengths != matrix.chunks[0]:
        matrix = matrix.rechunk({0: lengths}, method="tasks")
    shared, name, answers = _ship(model), unique_name("hclust-answer"), {}
    if points.source:  # each time that the answer is computed, its input must be as it is now
        stamps = partial(stamps_of, points.source, points.stored)
        shared = task(_if_unchanged, shared, constant((stamps, stamps())))
    starts = itertools.accumulate(lengths, initial=0)
    for at, (block, length, start) in enumerate(
        zip(block_keys(matrix), lengths, starts, strict=False)
    ):
        inputs = TaskRef(shared.key), TaskRef(block), start, (length, matrix.shape[1])
        answers[name, at] = Task((name, at), _answer_chunk, *inputs)

    arrays = []
    for which, (output, (dtype, tail)) in enumerate(model.outputs().items()):
        part = unique_name(f"hclust-{output}")
        keys = [(part, at, *(0 for _ in tail)) for at in range(len(lengths))]
        picks = {key: Task(key, operator.getitem, TaskRef((name, key[1])), which) for key in keys}
        chunks = (lengths, *((size,) for size in tail))
        arrays.append(array_from_tasks(part, answers | picks, chunks, dtype, [matrix, shared]))
    return arrays


def _if_unchanged(model: Model, witness: tuple[Callable[[], int], int]) -> Model:
    stamps, then = witness
    if stamps() != then:
        raise ValueError(
            "The input of this lazy answer was rewritten after the call, or a worker sees other "
            "files there. Repeat the call, and compute the answer before you change its input."
        )
    return model


def _ship(model: Model) -> Delayed:
    """The model as a task's result. Scattered, it would die with the cluster."""
    if not has_local_cluster():
        return constant(model)
    pickled = pickle.dumps(model, protocol=5)
    words = np.frombuffer(pickled + bytes(-len(pickled) % 8), np.int64)  # for fewer, larger chunks
    return task(_unpickle, _shared(words, through_files=True))


def _unpickle(words: np.ndarray) -> Model:
    return pickle.loads(words.view(np.uint8).data)


def _shared(array: np.ndarray, through_files: bool) -> da.Array:
    holder = xr.Dataset({"array": xr.DataArray(array)})
    return as_lazy(holder, through_files=through_files)["array"].data
