"""Choosing where each stage of a fit runs, from its size and the memory that there is."""

import contextlib
import errno
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dask_hclust.fit.one_worker import choose_worker
from dask_hclust.blocks.sizing import longest_block, task_room
from dask_hclust.blocks.runner import Worker
from dask_hclust.blocks.scratch import free_scratch_bytes, scratch_root
from dask_hclust.fit import memory
from dask_hclust.fit.memory import Size, readable
from dask_hclust.fit.recipe import Context
from dask_hclust.kernels.runtime.system import free_bytes

# From here on the cells would all search each other, and one node's threads do better.
_FEWEST_GATHERED_AXES = 12
_SMALLEST_CELL = 1 << 14  # under which the borders are most of a cell


class Route(NamedTuple):
    wanted: frozenset[str]
    largest_cell: int = 0  # 0 if this process searches all the points itself
    stays_in_cells: bool = False  # otherwise one node spans them, and this process has the result
    worker: Worker | None = None  # that node, unless it is this process
    through_files: bool = False  # whether jobs hand their values on in scratch files


def choose_route(context: Context, n_rows: int, usable_share: Callable[[], float]) -> Route:
    """One node if it can hold the fit, and otherwise the cells."""
    size, mst_on = Size(n_rows, n_rows, context.n_axes), context.run.mst_on
    is_flat = context.recipe.eps is not None
    if is_flat and mst_on not in ("auto", "client", "cells"):
        raise ValueError(f"dbscan takes mst_on='auto', 'client' or 'cells', not {mst_on!r}.")
    is_far = is_flat and context.points.lazy and not context.runner.is_on_this_host
    attempt = _in_cells if mst_on == "cells" or (mst_on == "auto" and is_far) else _on_one_node
    with contextlib.suppress(MemoryError):
        return attempt(context, size)
    size = size._replace(n_points=round(n_rows * usable_share()))  # much of a grid may be missing
    try:
        return attempt(context, size)
    except MemoryError as error:
        if mst_on != "auto" or not context.recipe.request.on_main_path:
            raise
        refusal = str(error)
    try:
        return _in_cells(context, size)
    except (MemoryError, OSError) as error:
        raise MemoryError(f"{refusal} It cannot run in cells either. {error}") from None


def admit_worker(context: Context, size: Size, worker: Worker) -> None:
    needed = memory.spanning_bytes(size, from_cells=True)
    memory.require_memory(needed, context.run.memory_limit, worker)


def admit_skeleton(context: Context, n_items: int) -> None:
    needed = memory.skeleton_bytes(n_items, context.n_axes)
    try:
        memory.require_memory(needed, context.run.memory_limit, subject="Joining the cells")
    except MemoryError as error:
        raise MemoryError(
            f"{error} The borders of the cells hold {n_items:,} points or more: fewer features, "
            "or more memory for each worker, make them smaller."
        ) from None


def _on_one_node(context: Context, size: Size) -> Route:
    points, recipe, limit = context.points, context.recipe, context.run.memory_limit
    route = Route(recipe.wanted(points.weights is not None, with_edges=True))
    estimate = memory.in_memory_bytes if recipe.spans else memory.search_bytes
    if not points.lazy:
        if context.run.mst_on not in ("auto", "client"):
            raise ValueError(
                f"mst_on={context.run.mst_on!r} needs Dask or Zarr input, but these points are in "
                "this process's memory. Leave mst_on out, or pass a Dask array."
            )
        as_given = points.matrix.dtype == np.float64 and points.matrix.flags.c_contiguous
        memory.require_memory(estimate(size, context.metric.embeds or not as_given), limit)
        return route

    runner = context.runner
    worker = choose_worker(runner, context.run.mst_on) if recipe.spans else None
    has_disk = free_scratch_bytes() > 2 * memory.scratch_bytes(size, ())
    files = runner.client is not None and runner.shares_scratch and has_disk
    route = route._replace(worker=worker, through_files=files)
    if recipe.eps is not None:
        memory.require_memory(estimate(size, 1), limit)
        return route
    if worker is None and runner.is_on_this_host:
        gathers = runner.client is None or size.n_axes >= _FEWEST_GATHERED_AXES
        with contextlib.suppress(MemoryError) if runner.client else contextlib.nullcontext():
            if gathers:
                memory.require_memory(estimate(size, 1), limit)
                return route
    needed = 12 * size.n_points + 16 * size.n_rows  # the cells' keys; all by row, twice
    if recipe.spans:
        spanning = memory.spanning_bytes(size, from_cells=True) if worker is None else 0
        needed = max(memory.result_bytes(size), spanning)
    memory.require_memory(needed, limit)
    if worker is not None:
        admit_worker(context, size, worker)
    room = task_room(runner, files, None)
    return route._replace(largest_cell=longest_block(room, memory.cell_bytes(size.n_axes)))


def _in_cells(context: Context, size: Size) -> Route:
    runner, recipe, limit = context.runner, context.recipe, context.run.memory_limit
    if not recipe.request.on_main_path:
        raise ValueError(
            f"mst_on='cells' finds the exact tree with MemoGFK, so it cannot be combined with "
            f"{recipe.other_method}. Leave one of the two out."
        )
    wanted = recipe.wanted(context.points.weights is not None, _nearly_fits(context, size))
    files, on_disk = runner.shares_scratch, memory.scratch_bytes(size, wanted)
    if files and limit is not None and on_disk > (free := free_scratch_bytes()):
        if runner.client is None:
            raise OSError(
                errno.ENOSPC,
                f"The fit needs about {readable(on_disk)} of scratch disk, and {scratch_root()} "
                f"has {readable(free)} free. Set Dask's 'temporary-directory' to a larger disk, "
                "ask for fewer variables=, or pass memory_limit=None to try anyway.",
            )
        files = False  # the workers' memory, and their own disks, may hold it
    per_point = memory.cell_bytes(size.n_axes)
    room = task_room(runner, files, limit if isinstance(limit, int) else None)
    least = per_point * min(_SMALLEST_CELL, size.n_points)
    if limit is not None and room < least:
        raise MemoryError(
            f"A cell needs at least {readable(least)}, and each task has room for "
            f"{readable(room)}. Raise memory_limit or the workers' own limits, or lower n_threads."
        )
    largest = longest_block(max(room, least), per_point)
    if recipe.spans:
        admit_skeleton(context, memory.expected_items(size, largest, memory.FEWEST_LAYERS))
    return Route(wanted, largest, stays_in_cells=True, through_files=files)


def _nearly_fits(context: Context, size: Size) -> bool:
    """Whether only the margin under a worker's limit sent the fit to the cells.

    A fit that one worker's whole limit would hold keeps every variable, wherever it runs.
    """
    if context.run.mst_on != "auto" or context.run.memory_limit != "auto":
        return False
    worker = choose_worker(context.runner, "auto") if context.points.lazy else None
    return (
        worker is not None
        and memory.spanning_bytes(size, from_cells=True) <= worker.memory_limit
        and memory.result_bytes(size) <= free_bytes()
    )
