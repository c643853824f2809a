"""Choosing where a fit runs, from its size and the memory that there is."""

import contextlib
import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import dask.config
import numpy as np

from dask_hclust.blocks.runner import Worker, chosen_block_size, longest_block, task_room
from dask_hclust.blocks.scratch import require_scratch
from dask_hclust.fit import memory, reading
from dask_hclust.fit.cells import Cells, Gathered, choose_worker
from dask_hclust.fit.groups import Grouped
from dask_hclust.fit.memory import Size, readable
from dask_hclust.fit.one_node import KdTree
from dask_hclust.fit.pairs import Pairs
from dask_hclust.fit.request import Request
from dask_hclust.fit.run import Run, Space
from dask_hclust.inputs.by_row import with_counts
from dask_hclust.inputs.points import Points
from dask_hclust.kernels.runtime.arrays import MOST_AT_ONCE, index_type
from dask_hclust.kernels.runtime.cache import is_cold
from dask_hclust.kernels.runtime.system import free_bytes
from dask_hclust.metrics import Metric
from dask_hclust.result.schema import PER_EDGE
from dask_hclust.store.scratch import try_scratch_in, use_chosen_scratch

# From here on the cells would all search each other, and one node's threads do better.
_FEWEST_GATHERED_AXES = 12
_SMALLEST_CELL = 1 << 14  # under which the borders are most of a cell
_COPIES_IF_GROUPED = 3  # of the points: as read, as taken for a tree, and with the further axis
# In percent of a fit in few dimensions, in the order in which the phases run.
_ON_ONE_NODE = {
    **{"read": 4, "k-d tree": 12, "core distances": 27, "spanning tree": 36},
    **{"sort": 5, "dendrogram": 7, "clusters": 9, "save": 12},
}
_IN_CELLS = {
    **{"read": 7, "k-d tree": 5, "core distances": 21, "spanning tree": 28, "borders": 3},
    **{"dendrogram": 18, "sort": 20, "clusters": 12, "save": 6},
}


class Placement(NamedTuple):
    wanted: frozenset[str]
    largest_cell: int = 0  # 0 if this process searches all the points itself
    stays_in_cells: bool = False  # otherwise one node spans them, and this process has the result
    worker: Worker | None = None  # that node, unless it is this process
    through_files: bool = False  # whether jobs hand their values on in scratch files


def place(run: Run) -> Space:
    """The space in which the run's points are measured, once they are read and checked."""
    points, phases = run.points, run.phases
    if run.metric.by_pairs or points.sparse is not None:
        return Pairs(run)
    with phases.phase("read"):
        chunks = reading.open_chunks(run)
        found = _choose(run, chunks.n_rows, partial(reading.usable_share, run, chunks))
        phases.expect(_phase_costs(run, found))
        if points.lazy or found.stays_in_cells:
            run.runner.use_files(found.through_files)
            if is_cold():
                phases.explain_compile()  # the workers cannot say so themselves
        read = reading.read_points(run, chunks, found.stays_in_cells, bool(found.largest_cell))
    run.attributes |= read.census.findings.attributes()
    if run.request.spans:
        run.attributes["start"] = read.start
    if found.stays_in_cells and found.through_files and run.runner.root is not None:
        shape = [read.census.beside_digest, read.lengths, sorted(found.wanted), chosen_block_size()]
        found = found._replace(largest_cell=run.keep_journal(shape, found.largest_cell))
    elif run.request.spans:
        run.keep_checkpoints(read.census.beside_digest)
    if found.stays_in_cells:
        return Cells(run, found.wanted, read, found.largest_cell)
    if found.largest_cell:
        return Gathered(run, found.wanted, read, found.largest_cell, found.worker)
    if points.groups is not None:
        return Grouped(run, found.wanted, read, points.groups.numbers)
    return KdTree(run, found.wanted, read)


def sweep_batches(
    request: Request, points: Points, metric: Metric, room: int
) -> list[tuple[Request, Points]]:
    """The values of min_samples that can share a search, with the points as they count them."""
    ks = sorted(request.min_samples, reverse=True)
    counted = with_counts(points, ks[0])
    if not _shares_a_search(request, counted, metric, room):
        batches: list[tuple[int, ...]] = [(k,) for k in ks]
    elif counted.weight_unit is None:
        batches = [tuple(ks)]
    else:  # fractions count in a unit that follows the power of two above min_samples
        batches = [tuple(own) for _, own in itertools.groupby(ks, int.bit_length)]
    return [
        (
            replace(request, min_samples=own),
            counted if counted.weight_unit is None else with_counts(points, own[0]),
        )
        for own in batches
    ]


def _shares_a_search(request: Request, points: Points, metric: Metric, room: int) -> bool:
    """Whether a sweep can hold its points for all its min_samples. If not, each reads them anew."""
    n_rows, limit = points.matrix.shape[0], request.running.memory_limit
    if (
        request.running.mst_on not in ("auto", "client")
        or points.sparse is not None
        or math.isnan(n_rows)
    ):
        return True
    size = Size(n_rows, n_rows, metric.embedded_features(points.n_features))
    labels = min(4 * len(request.min_samples) * len(request.selections) * n_rows, room // 4)
    needs = (
        memory.sweep_bytes(size, len(request.min_samples)) + labels,
        memory.in_memory_bytes(size, 1),
    )
    # Where even one fit is too large for this process, the cells hold the points.
    return memory.has_room(needs[0], limit) or not memory.has_room(needs[1], limit)


def _choose(run: Run, n_rows: int, usable_share: Callable[[], float]) -> Placement:
    """One node if it can hold the fit, and otherwise the cells."""
    request, mst_on = run.request, run.request.running.mst_on
    size = Size(n_rows, n_rows, run.n_axes + (run.points.groups is not None))
    is_far = request.eps is not None and run.points.lazy and not run.runner.is_on_this_host
    attempt = _in_cells if mst_on == "cells" or (mst_on == "auto" and is_far) else _on_one_node
    with contextlib.suppress(MemoryError):
        return attempt(run, size)
    size = size._replace(n_points=round(n_rows * usable_share()))  # much of a grid may be missing
    try:
        return attempt(run, size)
    except MemoryError as error:
        if mst_on != "auto" or not request.method.on_main_path:
            raise
        refusal = str(error)
    try:
        return _in_cells(run, size)
    except (MemoryError, OSError) as error:
        raise MemoryError(f"{refusal} It cannot run in cells either. {error}") from None


def _on_one_node(run: Run, size: Size) -> Placement:
    points, request, limit = run.points, run.request, run.memory_limit
    if index_type(size.n_rows) != np.int32:
        raise MemoryError(
            f"One process takes at most {MOST_AT_ONCE:,} rows, and the input has {size.n_rows:,}. "
            "More need mst_on='cells'."
        )
    here, mst_on = Placement(request.wanted(points.weights is not None)), request.running.mst_on
    is_grouped = points.groups is not None
    as_given = (
        not points.lazy and points.matrix.dtype == np.float64 and points.matrix.flags.c_contiguous
    )
    copies = _COPIES_IF_GROUPED if is_grouped else run.metric.embeds or not as_given
    needed = (memory.in_memory_bytes if request.spans else memory.search_bytes)(size, copies)
    if not points.lazy:
        if mst_on not in ("auto", "client"):
            raise ValueError(
                f"mst_on={mst_on!r} needs Dask or Zarr input, but these points are in this "
                "process's memory. Leave mst_on out, or pass a Dask array."
            )
        memory.require_memory(needed, limit)
        return here

    runner = run.runner
    worker = choose_worker(runner, mst_on) if request.spans else None
    has_disk = runner.scratch.free_bytes() > 2 * memory.scratch_bytes(size, ())
    here = here._replace(
        through_files=runner.client is not None and runner.shares_scratch and has_disk
    )
    if request.eps is not None or (runner.client is None and worker is None):
        memory.require_memory(needed, limit)
        return here
    if _searches_here(run, size, worker, here.through_files) and memory.has_room(needed, limit):
        return here
    needed = 12 * size.n_points + 16 * size.n_rows  # the cells' keys; all by row, twice
    if request.spans:
        spanning = memory.spanning_bytes(size, from_cells=True) if worker is None else 0
        needed = max(memory.result_bytes(size), spanning)
    memory.require_memory(needed, limit)
    if worker is not None:
        memory.admit_worker(size, limit, worker)
    room = task_room(runner, here.through_files, None)
    return here._replace(
        largest_cell=longest_block(room, memory.cell_bytes(size.n_axes)), worker=worker
    )


def _searches_here(run: Run, size: Size, worker: Worker | None, through_files: bool) -> bool:
    """Whether this process finds the core distances sooner than the cluster's cells would."""
    request = run.request
    if run.points.groups is not None or len(request.min_samples) > 1:
        return request.running.mst_on in ("auto", "client")  # they save the most in one process
    if worker is not None or not run.runner.is_on_this_host:
        return False
    # The workers have the very cores of this process, which needs all the points next anyway.
    # Dealing them to cells and back would add a quarter to the fit.
    spans_next = request.spans and through_files and chosen_block_size() is None
    return spans_next or size.n_axes >= _FEWEST_GATHERED_AXES


def _in_cells(run: Run, size: Size) -> Placement:
    runner, request, limit = run.runner, run.request, run.memory_limit
    if not request.method.on_main_path:
        raise ValueError(
            f"mst_on='cells' finds the exact tree with MemoGFK, so it cannot be combined with "
            f"{request.other_method}. Leave one of the two out."
        )
    wanted = request.wanted(run.points.weights is not None, _nearly_fits(run, size))
    use_chosen_scratch(runner)
    if run.store is not None and not runner.shares_scratch:
        try_scratch_in(run.store, runner)
    min_size = min((own.min_cluster_size for own in request.selections), default=math.inf)
    files, on_disk = runner.shares_scratch, memory.scratch_bytes(size, wanted, min_size)
    if files and limit is not None:
        if runner.client is None or dask.config.get("hclust.scratch", None) is not None:
            remedies = ", ask for fewer variables=, or pass memory_limit=None to try anyway"
            require_scratch(on_disk, "The fit", runner.scratch, remedies)
        else:  # without files, the workers' memory and their own disks may hold it
            files = on_disk <= runner.scratch.free_bytes()
    per_point = memory.cell_bytes(size.n_axes, wanted)
    room = task_room(runner, files, limit if isinstance(limit, int) else None)
    least = per_point * min(_SMALLEST_CELL, size.n_points)
    if limit is not None and room < least:
        raise MemoryError(
            f"A cell needs at least {readable(least)}, and each task has room for "
            f"{readable(room)}. Raise memory_limit or the workers' own limits, or lower n_threads."
        )
    largest = longest_block(max(room, least), per_point)
    if request.spans:
        memory.admit_skeleton(
            size.n_axes, limit, memory.expected_items(size, largest, memory.FEWEST_LAYERS)
        )
    return Placement(wanted, largest, stays_in_cells=True, through_files=files)


def _nearly_fits(run: Run, size: Size) -> bool:
    """Whether only the margin under a worker's limit sent the fit to the cells.

    A fit that one worker's whole limit would hold keeps every variable, wherever it runs.
    """
    if run.request.running.mst_on != "auto" or run.memory_limit != "auto":
        return False
    worker = choose_worker(run.runner, "auto") if run.points.lazy else None
    return (
        worker is not None
        and memory.spanning_bytes(size, from_cells=True) <= worker.memory_limit
        and memory.result_bytes(size) <= free_bytes()
    )


def _phase_costs(run: Run, placement: Placement) -> dict[str, float]:
    request = run.request
    runs = {
        "spanning tree": request.spans,
        "borders": request.spans,
        "sort": bool(placement.wanted & PER_EDGE) if placement.stays_in_cells else request.spans,
        "dendrogram": request.orders(placement.wanted),
        "core distances": request.eps is None,
        "clusters": bool(request.selections) or request.eps is not None,
        "save": run.store is not None,
    }
    if request.call == "sweep":  # whose first step also searches
        ks = sorted(request.min_samples, reverse=True)
        return {"read": 4} | {f"min_samples={k}": 110.0 if k == ks[0] else 40.0 for k in ks}
    costs = _IN_CELLS if placement.stays_in_cells else _ON_ONE_NODE
    return {phase: cost for phase, cost in costs.items() if runs.get(phase, True)}
