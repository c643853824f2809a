"""New points, read as the fitted ones were, and a model's answers for them.

Rows in memory are answered at once, and lazy ones chunk by chunk.
"""

import itertools
import math
import operator
import pickle
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from dask import config
from dask.delayed import Delayed
from dask.task_spec import Task, TaskRef
from dask.utils import format_bytes, parse_bytes

from dask_hclust.blocks.chunks import BLOCK_VALUES, even_chunks, split, unique_name
from dask_hclust.blocks.dask_private import array_from_tasks, block_keys
from dask_hclust.blocks.scheduler import constant, task
from dask_hclust.inputs.arrays import flatten_cubes, graph_if_lists, side_by_side
from dask_hclust.inputs.checks import (
    check_block,
    checked_distances,
    require_declared,
    require_measurable,
)
from dask_hclust.inputs.geographic import require_same_crs, require_same_units
from dask_hclust.inputs.grouping import find_groups
from dask_hclust.inputs.limits import require_countable
from dask_hclust.inputs.points import FeatureDim, Points, Reading, computed, counted
from dask_hclust.inputs.reading import as_points
from dask_hclust.inputs.sources import Source, open_input, stamps_of
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.system import require_free
from dask_hclust.kernels.spatial.build import build_tree
from dask_hclust.metrics import PRECOMPUTED, Metric, metric_of
from dask_hclust.metrics.apart import Apart
from dask_hclust.query.models import Model
from dask_hclust.query.searches import Links
from dask_hclust.result.backing import as_lazy, has_local_cluster
from dask_hclust.result.build import make_answer

_FEWEST_ROWS = 256  # in a part, since each part searches every cluster anew


class Reader(NamedTuple):
    """How new points are read: as the fitted ones were."""

    metric: Metric
    n_features: int  # after `metric="precomputed"`, the fitted rows
    named: Reading = Reading()  # for points with names
    bare: Reading = Reading()
    crs: Any = None  # of the fitted features
    keys: dict[str, pd.Index] | None = None  # of any groups, which the metric then keeps apart
    has_key_columns: bool = False
    units: tuple[str, ...] = ()  # that the fitted features declare

    def as_plain(self) -> dict[str, Any]:
        crs = self.crs.to_wkt() if hasattr(self.crs, "to_wkt") else self.crs
        readings = {"named": vars(self.named), "bare": vars(self.bare)}
        return self._asdict() | readings | {"metric": self.metric.in_group.attributes(), "crs": crs}

    @classmethod
    def of_plain(cls, plain: Mapping[str, Any]) -> "Reader":
        metric = metric_of(plain["metric"])
        if keys := plain["keys"]:
            metric = Apart.of(metric, plain["n_features"], len(next(iter(keys.values()))))
        readings = {name: Reading(**plain[name]) for name in ("named", "bare")}
        return cls(**{**plain, **readings, "metric": metric})

    def read(self, new: Any, feature_dim: FeatureDim, by: Any, **options: Any) -> Points:
        """Where there are groups, the matrix ends with a column of their numbers."""
        if self.keys is None and by is not None:
            raise ValueError("by has no meaning here, as the fit had no groups. Leave it out.")
        if self.metric.name == PRECOMPUTED:
            return self._distances(new, feature_dim, options)
        new = open_input(new, **options)
        if self.keys is None:
            return self._features(new, feature_dim, self.metric)
        names, within = list(self.keys), self.metric.in_group
        if by is None and self.has_key_columns and (new.has_names or names[0].isdecimal()):
            by = names if names[1:] else names[0]
        points = self._features(new, feature_dim, within, by)
        if points.matrix.shape[0] == 0:
            return with_groups(points, np.empty(0))
        if points.groups is None:
            raise ValueError(
                "The fit had groups, and these points have no column that tells theirs. Pass by=, "
                "with a column's name or a value for each new row."
            )
        if len(keys := points.groups.given) != len(names):
            raise ValueError(f"by has {len(keys)} keys, but the fit had {names}. Pass as many.")
        return with_groups(points, find_groups(keys, list(self.keys.values())))

    def _distances(self, new: Any, feature_dim: FeatureDim, options: dict[str, Any]) -> Points:
        new = graph_if_lists(new, self.n_features)
        points = as_points(new, metric=self.metric, feature_dim=feature_dim, **options)
        if points.n_features != self.n_features:
            raise ValueError(
                f"The distances have {points.n_features} columns, not {self.n_features}. After "
                "metric='precomputed', pass each row's distances to the fitted rows: a matrix, a "
                "graph or neighbour lists."
            )
        return replace(points, matrix=counted(points.matrix))

    def _features(
        self, new: Source, feature_dim: FeatureDim, metric: Metric, by: Any = None
    ) -> Points:
        like = self.named if new.has_names else self.bare
        points = as_points(new, metric=metric, feature_dim=feature_dim, like=like, by=by)
        require_same_crs(self.crs, points.crs, "The fitted and the new points")
        require_same_units(self.units, points)
        if points.matrix.shape[0] == 0:
            return replace(points, matrix=np.empty((0, self.n_features)))
        if points.matrix.shape[1] != self.n_features:
            raise ValueError(
                f"The new points have {points.matrix.shape[1]} features, but the fitted ones have "
                f"{self.n_features}. Pass the same features, in the same order."
            )
        return points


def with_groups(points: Points, numbers: Any) -> Points:
    matrix = counted(points.matrix)
    if len(numbers) != len(matrix):
        raise ValueError(f"by has {len(numbers)} values for {len(matrix)} rows; pass one for each.")
    if points.lazy:
        return replace(points, matrix=flatten_cubes([matrix, numbers], 1))
    return replace(points, matrix=side_by_side(1, matrix, computed(numbers)))


def answer_all(pool: Pool, model: Model, points: Points, are_fitted: bool = False) -> xr.Dataset:
    """The model's outputs on the points' grid; one with a second axis lies along `cluster`."""
    matrix = counted(points.matrix)  # xarray needs lengths
    require_countable(len(matrix))
    grid, n_values = points.grid.with_rows(len(matrix)), _row_values(model)
    if model.metric.name == PRECOMPUTED:
        _require_room_for_answer(len(matrix) * n_values, "ask about fewer rows at a time")
        arrays = _empty_answers(model, len(matrix))
        for first, links in _links(points, are_fitted):
            for array, values in zip(arrays, model.answer(pool, links), strict=True):
                array[first : first + links.n_rows] = values
    elif points.lazy:
        arrays = _lazily(model, matrix, points)
        if n_values > 2:  # in the input's chunks, a wide table could fill the memory
            lengths = arrays[0].chunks[0]
            is_flat = len(grid.shape or ()) == 1
            chunks = (lengths,) if is_flat else even_chunks(grid.shape or (), max(lengths))
            grid = replace(grid, chunks=chunks)
    else:
        remedy = "pass the points as a Dask array to get it in chunks"
        _require_room_for_answer(len(matrix) * (n_values + matrix.shape[1] + 1), remedy)
        arrays = _answer(pool, model, matrix, 0, matrix.shape)
    return make_answer(grid, dict(zip(model.outputs(), arrays, strict=True)), model.metric.name)


def require_room(needed: int, subject: str, remedy: str) -> None:
    if (limit := config.get("hclust.query-memory", None)) is None:
        require_free(needed, subject, f"or {remedy}")
    elif needed > (allowed := parse_bytes(limit)):
        raise MemoryError(
            f"{subject} needs about {format_bytes(needed)}, and 'hclust.query-memory' allows "
            f"{format_bytes(allowed)}. Raise that, or {remedy}."
        )


def _require_room_for_answer(n_values: int, remedy: str) -> None:
    """Beside the values that are held, a part of them is in work."""
    require_room(8 * (n_values + min(n_values, BLOCK_VALUES)), "The answer", remedy)


def as_chunks(points: Points) -> Points:
    """Points in memory as lazy ones, over a copy that their owner cannot change."""
    values = np.ma.filled(points.matrix.astype(np.float64), np.nan)
    return replace(points, matrix=_shared(values, has_local_cluster()).rechunk({1: -1}))


def _row_values(model: Model) -> int:
    return sum(math.prod(tail) for _, tail in model.outputs().values())


def _empty_answers(model: Model, n_rows: int) -> list[Any]:
    return [np.empty((n_rows, *tail), dtype) for dtype, tail in model.outputs().values()]


def _links(points: Points, are_fitted: bool) -> Iterator[tuple[int, Links]]:
    """A graph at once, and a matrix some rows at a time, each part with its first row.

    Among the fitted rows one direction serves both, as in the fit.
    """
    if (graph := points.sparse) is not None:
        u, v = graph.row, graph.col
        distances = checked_distances(graph.data, lambda at: (u[at], v[at]))
        links = Links(graph.shape[0], u, v, distances)
        if are_fitted:
            links = Links(graph.shape[0], np.r_[u, v], np.r_[v, u], np.tile(distances, 2), 0)
        yield 0, links.take(links.distances < np.inf)
        return
    matrix = points.matrix
    step = max(BLOCK_VALUES // 16 // (width := matrix.shape[1]), 1)
    for first in range(0, len(matrix), step):

        def pair_at(at: int, first: int = first) -> tuple[int, int]:
            return first + at // width, at % width

        block = checked_distances(computed(matrix[first : first + step]), pair_at)
        if are_fitted:
            block = np.fmin(block, computed(matrix[:, first : first + step]).T).clip(0)
        u, v = np.nonzero(block < np.inf)
        yield first, Links(len(block), u, v, block[u, v], first if are_fitted else None)


def _answer(
    pool: Pool, model: Model, block: Any, first_row: int, shape: tuple[int, int]
) -> list[Any]:
    rows, findings = check_block(
        pool, block, first_row, None, metric=model.metric, n_features=shape[1]
    )
    require_declared(block, shape[0], first_row)
    require_measurable(findings, model.metric)
    arrays = _empty_answers(model, len(block))
    for array in arrays if len(findings.left_out) else ():
        codes = findings.left_out_labels if array.dtype == np.int32 else np.nan
        array[findings.left_out - first_row] = codes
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


def _shared(array: np.ndarray, through_files: bool) -> Any:
    holder = xr.Dataset({"array": xr.DataArray(array)})
    return as_lazy(holder, through_files=through_files)["array"].data
