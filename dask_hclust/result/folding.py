"""One pass over arrays, block by block. Arrays in memory are the case of one block."""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import dask
import numpy as np
from dask.delayed import Delayed

from dask_hclust.blocks.chunks import regions_of, unique_name
from dask_hclust.blocks.dask_private import block_keys, delayed_from_tasks
from dask_hclust.result.backing import with_chunks

T = TypeVar("T")

_FAN_IN = 8


def fold(function: Callable[..., T], combine: Callable[[T, T], T], *arrays: Any) -> T:
    """Combine function(region, *blocks) over the blocks, in their order."""
    outcome = start_fold(function, combine, *arrays)
    return finish_folds([outcome])[0]


def start_fold(function: Callable[..., T], combine: Callable[[T, T], T], *arrays: Any) -> Any:
    """The outcome of `fold` for arrays in memory; for any others, a Delayed of it.

    The blocks are those of the first lazy array. None stands for an array that is absent.
    """
    lazy = [array for array in arrays if is_dask(array)]
    if not lazy:
        return function(tuple(slice(0, size) for size in arrays[0].shape), *arrays)
    from dask.task_spec import DataNode, Task, TaskRef

    chunks, name = lazy[0].chunks, unique_name("hclust-fold")
    inputs = [None if array is None else with_chunks(array, chunks) for array in arrays]
    blocks = [
        itertools.repeat(None) if array is None else map(TaskRef, block_keys(array))
        for array in inputs
    ]
    shared = DataNode(f"function-{name}", function)  # it may hold tables, so is sent only once
    level = [
        Task((name, number), operator.call, shared.ref(), *arguments)
        for number, arguments in enumerate(zip(regions_of(chunks), *blocks, strict=False))
    ]
    tasks = [shared, *level]
    while len(level) > 1:
        groups = [level[at : at + _FAN_IN] for at in range(0, len(level), _FAN_IN)]
        level = [
            Task((f"combine-{name}", number), _combine, combine, *(part.ref() for part in group))
            for number, group in enumerate(groups, len(tasks))
        ]
        tasks += level
    return delayed_from_tasks(tasks, [array for array in inputs if array is not None])


def finish_folds(outcomes: list[Any]) -> list[Any]:
    """Compute those that are Delayed, together, so that they share what they read."""
    if not any(isinstance(outcome, Delayed) for outcome in outcomes):
        return outcomes
    return list(dask.compute(*outcomes, traverse=False, optimize_graph=False))


def least_of(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.minimum(first, second)


def is_dask(array: Any) -> bool:
    return array is not None and not isinstance(array, np.ndarray)


def _combine(combine: Callable[[T, T], T], *outcomes: T) -> T:
    return functools.reduce(combine, outcomes)
