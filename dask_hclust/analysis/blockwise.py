"""A model's answers for any input: at once for rows in memory, otherwise chunk by chunk."""

import itertools
import math
import operator
import pickle
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from dask_hclust.analysis.models import Model
from dask_hclust.execution.chunks import BLOCK_VALUES, chunk_shape
from dask_hclust.execution.scheduler import constant, task
from dask_hclust.inputs.checks import MAX_ROWS, check_block, require_measurable
from dask_hclust.inputs.chunking import unique_name
from dask_hclust.inputs.convert import Points
from dask_hclust.result.backing import as_lazy
from dask_hclust.result.loading import has_local_cluster
from dask_hclust.runtime.pool import Pool
from dask_hclust.spatial.build import build_tree


def answer_all(pool: Pool, model: Model, points: Points) -> xr.Dataset:
    """The model's outputs on the points' grid; one with a second axis lies along `cluster`."""
    matrix = points.matrix
    if math.isnan(matrix.shape[0]):
        matrix = matrix.copy().compute_chunk_sizes()  # xarray needs lengths
    if len(matrix) > MAX_ROWS:
        raise ValueError(
            f"There are {len(matrix):,} new rows; the limit is {MAX_ROWS:,}. Pass them in parts."
        )
    grid = points.grid.with_rows(len(matrix))
    shape = grid.shape or ()
    arrays: list[Any] = (
        _lazily(model, matrix, shape) if points.lazy else _answer(pool, model, matrix, 0, shape)
    )
    dims = (*grid.dims, "cluster")
    variables = zip(model.outputs(), ((dims[: a.ndim], a) for a in arrays), strict=True)
    return xr.Dataset(dict(variables), grid.coords)


def as_chunks(points: Points) -> Points:
    """Points in memory as lazy ones, over a copy that their owner cannot change."""
    values = np.ma.filled(points.matrix.astype(np.float64), np.nan)
    return replace(points, matrix=_shared(values, has_local_cluster()).rechunk({1: -1}))


def _answer(
    pool: Pool, model: Model, block: Any, first_row: int, shape: tuple[int, ...]
) -> list[np.ndarray]:
    if len(block) != math.prod(shape):
        raise ValueError(
            f"The input declares a chunk of {math.prod(shape)} rows at row {first_row}, but gave "
            f"{len(block)}. Call compute_chunk_sizes() on it."
        )
    rows, findings = check_block(pool, block, first_row, None, metric=model.metric)
    require_measurable(findings, model.metric, block.dtype)
    arrays: list[np.ndarray] = []
    for dtype, tail in model.outputs().values():
        array: np.ndarray = np.empty((len(block), *tail), dtype)
        array[findings.left_out - first_row] = (
            findings.left_out_labels if dtype is np.int32 else np.nan
        )
        arrays.append(array)
    if findings.n_usable:
        queries = build_tree(pool, rows.points, model.metric.norm)  # close rows share a walk
        places = rows.index[queries.index] - first_row
        for array, values in zip(arrays, model.answer(pool, queries), strict=True):
            array[places] = values
    return [array.reshape(shape + array.shape[1:]) for array in arrays]


def _answer_chunk(model: Model, block: Any, first_row: int, shape: tuple[int, ...]) -> list[Any]:
    return _answer(Pool(), model, block, first_row, shape)


def _lazily(model: Model, matrix: da.Array, shape: tuple[int, ...]) -> list[da.Array]:
    widest = max(math.prod(tail) for _, tail in model.outputs().values())
    chunks = _grid_chunks(matrix.chunks[0], shape, max(BLOCK_VALUES // widest, 1))
    places = list(np.ndindex(*map(len, chunks)))
    shapes = list(itertools.product(*chunks))
    matrix = matrix.rechunk({0: tuple(map(math.prod, shapes))}, method="tasks")

    shared, name, layer, first_row = _ship(model), unique_name("hclust-answer"), {}, 0
    for number, sides in enumerate(shapes):
        inputs = TaskRef(shared.key), TaskRef((matrix.name, number, 0))
        layer[name, number] = Task((name, number), _answer_chunk, *inputs, first_row, sides)
        first_row += math.prod(sides)
    answers = HighLevelGraph.from_collections(name, layer, dependencies=[matrix, shared])

    arrays = []
    for which, (output, (dtype, tail)) in enumerate(model.outputs().items()):
        part = unique_name(f"hclust-{output}")
        keys = [(part, *place, *(0 for _ in tail)) for place in places]
        picks = {
            key: Task(key, operator.getitem, TaskRef((name, number)), which)
            for number, key in enumerate(keys)
        }
        graph = HighLevelGraph(
            {**answers.layers, part: picks}, {**answers.dependencies, part: {name}}
        )
        all_chunks = (*chunks, *((size,) for size in tail))
        arrays.append(da.Array(graph, part, all_chunks, meta=np.empty(0, dtype)))
    return arrays


def _grid_chunks(
    lengths: tuple[int, ...], shape: tuple[int, ...], most_rows: int
) -> tuple[tuple[int, ...], ...]:
    """Chunks of the grid that are runs of rows, as near to the input's as they can be."""
    if len(shape) == 1 and max(lengths) <= most_rows:
        return (lengths,)
    sides = chunk_shape(shape, min(max(lengths), most_rows))
    return da.core.normalize_chunks(sides, shape)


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
